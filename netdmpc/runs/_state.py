"""state.msgpack: what a restarted broker or gateway needs to go on."""

import zlib
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from netdmpc.net._codec import Malformed, pack, unpack
from netdmpc.net._messages import Body, Checkpoint, Command
from netdmpc.runs import _format as names
from netdmpc.runs._totals import Totals


class Shared(Body):
    """What the broker keeps for all sites."""

    # The Unix time of step 0.
    origin: float | None = None
    # The newest step of any site.
    reached: int = -1
    # The operator's stop, until every site has carried it out.
    stop: Command | None = None
    # Site -> `finished` or `stopped`.
    ended: dict[str, str] = {}


@dataclass
class State:
    checkpoint: Checkpoint | None = None
    additions: list[dict[str, Any]] = field(default_factory=list)
    # Commands that the gateway has accepted for a step that is not recorded yet.
    pending: list[tuple[int, Command]] = field(default_factory=list)
    epoch: int = 0
    totals: Totals = field(default_factory=Totals)
    # The project's identity, for when run.json is lost.
    project: str | None = None
    # The first step of the segment being written, and the sizes of its files when this was read.
    segment: int = 0
    sizes: dict[str, int] | None = None
    shared: Shared = field(default_factory=Shared)

    @property
    def step(self) -> int:
        """The newest that is recorded, here or in a site's folder; -1 before the first."""
        return max(-1 if self.checkpoint is None else self.checkpoint.step, self.shared.reached)

    def packed(self) -> bytes:
        """Still to be `sealed`."""
        checkpoint = self.checkpoint
        later = ("tunings", "history", "schedules", "manual", "stopping", "origin")
        newer = (
            self.pending or self.segment or (checkpoint and any(getattr(checkpoint, key) for key in later))
        )
        sites: dict[str, Any] = {"spells": self.totals.spells} if self.totals.spells else {}
        if self.shared != Shared():
            sites["shared"] = self.shared
        return pack(
            {
                "format": names.FORMAT if newer or sites else 1,
                "project": self.project,
                "segment": self.segment,
                "pending": self.pending,
                "checkpoint": checkpoint,
                "additions": self.additions,
                "epoch": self.epoch,
                "totals": dict(self.totals.sums),
                "statuses": dict(self.totals.statuses),
            }
            | sites
        )


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(data).to_bytes(4)


def sealed(packed: bytes, sizes: dict[str, int]) -> bytes:
    """With the files' sizes and a checksum, since zeros in an array are valid msgpack."""
    more = {"sizes": sizes, "checksum": bytes(4)}
    # The first byte of a small map counts its entries.
    data = bytes([packed[0] + len(more)]) + packed[1:] + pack(more)[1:-4]
    return data + _checksum(data)


def read_state(folder: Path) -> tuple[State | None, list[str]]:
    """From the first copy that is whole. Also the copies that were not."""
    damaged = list[str]()
    for name in names.copies(names.STATE):
        try:
            return _read(folder / name), damaged
        except (OSError, Malformed, KeyError, TypeError, AttributeError):
            damaged.append(name)
    return None, damaged


def _read(path: Path) -> State:
    data = path.read_bytes()
    state = unpack(data)
    # Release 0.1 wrote neither key.
    if state.keys() & {"checksum", "segment"} and _checksum(data[:-4]) != data[-4:]:
        raise Malformed("the checksum is wrong")
    names.check_format(path, state["format"])
    return State(
        checkpoint=state["checkpoint"] and Checkpoint.read(state["checkpoint"]),
        additions=list(state["additions"]),
        pending=[(entry[0], Command.read(entry[1])) for entry in state.get("pending", ())],
        epoch=state["epoch"],
        totals=Totals(Counter(state["totals"]), Counter(state["statuses"]), state.get("spells", {})),
        shared=Shared.read(state.get("shared", {})),
        project=state.get("project"),
        segment=state.get("segment", 0),
        sizes=dict(state["sizes"]),
    )
