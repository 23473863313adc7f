"""Step records on their way from the gateway to the broker, kept until it has them."""

import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from itertools import islice

from netdmpc.net._codec import Malformed, pack, unpack
from netdmpc.net._messages import Ack, Checkpoint, Record
from netdmpc.net._uplink import Uplink

log = logging.getLogger("netdmpc")
MAX_BYTES = 256 * 2**20
IN_FLIGHT = 100


def _applied(checkpoint: Checkpoint) -> dict[str, bytes]:
    return {name: u.tobytes() for name, u in checkpoint.applied.items()}


class Backlog:
    """`keep(records, replace)` puts them on the gateway's own disk, after the last that the broker has."""

    def __init__(self, uplink: Uplink, patience: float, keep: Callable[[list[bytes], bool], None]) -> None:
        self._uplink, self._patience, self._keep = uplink, patience, keep
        self._dropped: list[bytes] = []
        self._kept = 0
        self._records: deque[tuple[int, bytes]] = deque()
        self._bytes = self._sent = 0
        self._broker = -1
        self._progress = 0.0
        self._overflowed = False

    def __len__(self) -> int:
        return len(self._records)

    def restore(self, kept: list[bytes], theirs: Checkpoint | None) -> Checkpoint | None:
        """Take up the records from before a restart, unless the broker has another run. Returns their end."""
        records: list[tuple[int, bytes]] = []
        last, same_run = None, theirs is None
        with suppress(Malformed):
            for packed in kept:
                last = Record.read(unpack(packed)).checkpoint
                records.append((last.step, packed))
                if theirs and last.step == theirs.step:
                    same_run = _applied(last) == _applied(theirs)
        if same_run:
            self._records.extend(records)
            self._bytes = sum(len(packed) for _, packed in records)
        self._rewrite()
        return last if same_run else None

    def add(self, record: Record, now: float) -> None:
        if not self._records:
            self._progress = now
        self._records.append((record.step, pack(record)))
        self._bytes += len(self._records[-1][1])
        while self._bytes > MAX_BYTES and len(self._records) > 1:
            if not self._overflowed:
                log.error(
                    "the broker has been away too long: the oldest steps will be missing from the run folder"
                )
            self._overflowed = True
            self._drop_oldest()
        if self._kept > 2 * len(self._records) + IN_FLIGHT:
            self._rewrite()
        else:
            self._keep([self._records[-1][1]], False)
            self._kept += 1
        self._send()

    def acknowledge(self, ack: Ack, now: float) -> None:
        while self._records and self._records[0][0] <= ack.recorded:
            self._drop_oldest()
            self._progress, self._overflowed = now, False
        if ack.incarnation != self._broker or now - self._progress > self._patience:
            self._broker, self._progress, self._sent = ack.incarnation, now, 0
        self._send()

    def _rewrite(self) -> None:
        self._keep([*self._dropped, *(packed for _, packed in self._records)], True)
        self._kept = len(self._records)

    def _drop_oldest(self) -> None:
        self._dropped = [self._records.popleft()[1]]
        self._bytes -= len(self._dropped[0])
        self._sent = max(self._sent - 1, 0)

    def _send(self) -> None:
        for _, packed in islice(self._records, self._sent, IN_FLIGHT):
            self._uplink.send("record", (self._records[0][0], packed))
            self._sent += 1
