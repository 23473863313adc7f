"""What a drill puts between a process and the world, by wrapping methods of the ordinary classes.

The director shares one file with all processes: the current step and time, then the project and the faults.
"""

import importlib
import json
import mmap
import os
import random
import resource
import struct
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._plant_settings import SiteTable
from netdmpc.drill._script import Fault
from netdmpc.launch._launcher import CHANNEL
from netdmpc.native._library import load_kernels
from netdmpc.net._codec import decode
from netdmpc.net._dealer import Dealer
from netdmpc.net._mesh import Mesh
from netdmpc.net._messages import node_name
from netdmpc.project import _loading
from plant_sim import WriteError

STEP = struct.Struct("<q")
# The step, and the seconds of the patient clock.
HEAD = struct.Struct("<qd")
# What a child tells the director before it waits for a byte: a step's number, or this.
AT_THE_GATE = -1
STALE_MESSAGES = 400
TIMED = ("ping", "probe", "echo", "hello")
SENSOR_FAULTS = ("nan_measurement", "missing_measurement", "wrong_measurement", "stuck_measurement")


def _wrap(owner: Any, name: str) -> Callable[[Callable[..., Any]], None]:
    """Replace a method by a function that gets the original as its first argument."""

    def replace(wrapper: Callable[..., Any]) -> None:
        original = getattr(owner, name)
        setattr(owner, name, wraps(original)(lambda *args, **kwargs: wrapper(original, *args, **kwargs)))

    return replace


class Injector:
    def __init__(self, board: Path, process: str) -> None:
        with board.open("rb") as file:
            self._board = mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ)
        orders = json.loads(self._board[HEAD.size :])
        self._faults = [Fault(**fault) for fault in orders["faults"]]
        self._network, self._me, self._start = orders["network"], process, orders["start"]
        self._sites: dict[str, list[str]] = orders["sites"]
        self._period: float = orders["period"]
        self._random = random.Random(f"{orders['seed']} {process}")
        self._channel = int(os.environ[CHANNEL])
        self._holding: tuple[int, list[Fault]] = (-2, [])

    def install(self, role: str) -> None:
        # The project comes from its own file, so that the files beside it are found.
        @_wrap(_loading, "load_project")
        def _(load: Any, path: Path) -> Any:
            project = load(path).with_settings("network", **self._network)
            sites = {
                site: SiteTable.model_validate({"subsystems": names}) for site, names in self._sites.items()
            }
            plants = {
                site: table
                for site, table in project.sites.items()
                if table.subsystems == self._sites.get(site)
            }
            return replace(project, sites=sites | plants)

        self._clocks()
        if role == "broker":
            self._disk()
        elif role != "simulator":
            self._links()
        if role == "plant":
            self._plant()
        for module in (
            "netdmpc.{0}._{0}".format("gateway" if role == "plant" else role),
            "scipy.linalg",
            "scipy.sparse",
        ):
            importlib.import_module(module)
        if role == "node":
            load_kernels()
        # Loaded and ready: a restart that the director releases now costs no start-up time.
        self._report(AT_THE_GATE)

    def _clocks(self) -> None:
        if self._start is not None:
            monotonic, wall = self._start
            time.monotonic = lambda: monotonic + HEAD.unpack_from(self._board)[1]
            time.time = lambda: wall + HEAD.unpack_from(self._board)[1]
        for fault in self._faults:
            if fault.kind == "skew" and fault.target == self._me:
                _wrap(time, "time")(lambda now, ahead=fault.share * self._period: now() + ahead)

    def _report(self, number: int) -> None:
        try:
            os.write(self._channel, STEP.pack(number))
            if os.read(self._channel, 1):
                return
        except OSError:
            pass
        raise SystemExit(1)

    def _active(self, *kinds: str) -> Iterator[Fault]:
        step = STEP.unpack_from(self._board)[0]
        if step != self._holding[0]:
            self._holding = step, [fault for fault in self._faults if fault.holds_at(step)]
        return (fault for fault in self._holding[1] if fault.kind in kinds)

    def _severed(self, peer: str) -> bool:
        for fault in self._active("cut_off"):
            site = {fault.target, *map(node_name, self._sites[fault.site or ""])}
            if (self._me in site) != (peer in site):
                return True
        for fault in self._active("cut", "partition", "isolate"):
            if fault.one_way and self._me != node_name(fault.subsystems[0]):
                continue
            inside = sum(end in map(node_name, fault.subsystems) for end in (self._me, peer))
            nodes = all(end.startswith("node:") for end in (self._me, peer))
            if inside == 2 if fault.kind == "cut" else inside == 1 and (nodes or fault.kind == "isolate"):
                return True
        return False

    def _links(self) -> None:
        late: list[tuple[float, str, bytes]] = []
        past: deque[tuple[str, bytes]] = deque(maxlen=STALE_MESSAGES)
        send = Mesh.publish

        @_wrap(Mesh, "publish")
        def _(publish: Any, mesh: Mesh, peer: str, frame: bytes) -> None:
            if self._severed(peer):
                return
            past.append((peer, frame))
            for fault in self._active("lose", "repeat", "stale", "delay"):
                # Pings and probes are spared, since their timing would use up the seeded draws.
                if (fault.subsystem and fault.target != self._me) or decode(frame).kind in TIMED:
                    continue
                if self._random.random() >= fault.rate:
                    continue
                if fault.kind == "delay":
                    late.append((time.monotonic() + fault.seconds, peer, frame))
                if fault.kind in ("lose", "delay"):
                    return
                publish(mesh, *((peer, frame) if fault.kind == "repeat" else self._random.choice(past)))
            publish(mesh, peer, frame)

        @_wrap(Mesh, "tend")
        def _(tend: Any, mesh: Mesh, now: float) -> None:
            for entry in [entry for entry in late if entry[0] <= now]:
                late.remove(entry)
                send(mesh, *entry[1:])
            tend(mesh, now)

        @_wrap(Dealer, "send")
        def _(send: Any, dealer: Dealer, frame: bytes) -> Any:
            return self._severed("broker") or send(dealer, frame)

        @_wrap(Dealer, "wait")
        def _(wait: Any, *arguments: Any) -> Any:
            frames, connected = wait(*arguments)
            return [] if self._severed("broker") else frames, connected

    def _plant(self) -> None:
        from netdmpc.gateway._gateway import Gateway

        @_wrap(Gateway, "step")
        def _(step: Any, gateway: Gateway) -> None:
            self._report(gateway.side.step)
            step(gateway)

        @_wrap(Gateway, "_build")
        def _(build: Any, gateway: Gateway, placement: Any, scenario: Any) -> Any:
            plant = build(gateway, placement, scenario)

            last: dict[str | None, Any] = {}
            in_force = {name: part.u_prev for name, part in scenario.base.subsystems.items()}

            @_wrap(plant, "measure")
            def _(measure: Any) -> Any:
                measured = dict(measure())
                for fault in self._active(*SENSOR_FAULTS):
                    x = measured.pop(fault.subsystem, None)
                    if fault.kind != "missing_measurement" and x is not None:
                        first = {"nan_measurement": np.nan, "wrong_measurement": fault.value}
                        stuck = np.ravel(last.get(fault.subsystem, x))[0]
                        measured[fault.subsystem] = np.append(first.get(fault.kind, stuck), np.ravel(x)[1:])
                last.update(measured)
                return measured

            @_wrap(plant, "apply")
            def _(apply: Any, inputs: Any, disturbances: Any) -> None:
                refused = {fault.subsystem or "" for fault in self._active("refused_write")}
                in_force.update({name: u for name, u in inputs.items() if name not in refused})
                apply({name: in_force[name] for name in inputs}, disturbances)
                if refused:
                    raise WriteError("the drill refuses the write", refused)

            return plant

    def _disk(self) -> None:
        from netdmpc.runs._disk import Batch, Disk
        from netdmpc.runs._format import TRAJECTORY

        room: dict[Path, int] = {}
        limits = resource.getrlimit(resource.RLIMIT_FSIZE)
        # The limit is the whole process's, and each site's records have a thread.
        alone = threading.Lock()

        # A limit on file sizes makes the kernel refuse writes as a full disk does, in mid-line too.
        @_wrap(Disk, "write")
        def _(write: Any, disk: Disk, batch: Batch) -> None:
            with alone:
                if any(self._active("disk_full")):
                    size = room.setdefault(disk.folder, (disk.folder / TRAJECTORY).stat().st_size + 30)
                    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
                else:
                    room.clear()
                try:
                    write(disk, batch)
                finally:
                    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
