"""Running a drill: starting the processes, and sending the signals at the right steps."""

import json
import os
import select
import signal
import socket
import tempfile
import time
from collections.abc import Callable, Collection
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from netdmpc._errors import InputError, RunError
from netdmpc.drill._injection import HEAD, STEP
from netdmpc.drill._judge import Verdict, judge
from netdmpc.drill._patient_clock import PatientClock
from netdmpc.drill._script import Fault, Script
from netdmpc.launch._launcher import Launcher, gateway_arguments, node_arguments
from netdmpc.net._messages import BROKER, GATEWAY, SIMULATOR, is_gateway
from netdmpc.process._hosts import needs_simulator
from netdmpc.process._lifecycle import Stop
from netdmpc.report._run import load_run
from netdmpc.runs._format import EVENTS
from netdmpc.runs._opening import check_free

LOG = "drill.log"
# A spare process is started this many steps before it is needed.
LEAD_STEPS = 200


def perform(
    script: Script,
    folder: Path,
    overwrite: bool,
    stop: Stop,
    progress: Callable[[int], None] = lambda step: None,
    patient: bool = False,
) -> list[Verdict]:
    if patient and not os.path.exists("/proc/self/schedstat"):
        raise InputError("--patient: needs /proc/self/schedstat, which this system lacks; try --slower")
    check_free(folder, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    table = script.table
    orders = {
        "seed": table.seed,
        "network": script.project.network.model_dump(),
        "period": script.project.sample_time / script.project.network.speed,
        "sites": {site: given.subsystems for site, given in script.project.sites.items()},
        "start": (time.monotonic(), time.time()) if patient else None,
        "faults": [fault.model_dump(exclude_unset=True) for fault in table.faults],
    }
    with ExitStack() as stack:
        board = stack.enter_context(tempfile.NamedTemporaryFile(buffering=0))
        board.write(HEAD.pack(-1, 0.0) + json.dumps(orders).encode())
        launcher = Launcher("netdmpc.cli._drilled", stderr=stack.enter_context((folder / LOG).open("wb")))
        director = _Director(script, folder, board, launcher, stack, stop)
        if patient:
            clock = PatientClock(
                lambda: [child.pid for child in list(launcher.children.values())],
                lambda seconds: os.pwrite(board.fileno(), HEAD.pack(0, seconds)[STEP.size :], STEP.size),
            )
            stack.callback(clock.close)
            director.now = lambda: clock.seconds
        stack.enter_context(launcher)
        with suppress(KeyboardInterrupt):
            director.run(overwrite, progress)
    if stop:
        return []
    verdicts = judge(script, load_run(folder), director.rivals_refused)
    events = [
        {"step": step, "event": event, **fault.model_dump(exclude_unset=True, exclude={"step", "until"})}
        for step, event, fault in director.deeds
    ]
    events += [{"step": table.steps, "event": "verdict", **vars(verdict)} for verdict in verdicts]
    with (folder / EVENTS).open("a", encoding="utf-8") as file:
        file.writelines(f"{json.dumps(event)}\n" for event in events)
    return verdicts


class _Director:
    def __init__(
        self, script: Script, folder: Path, board: IO[bytes], launcher: Launcher, stack: ExitStack, stop: Stop
    ) -> None:
        self._table, self._project, self._folder = script.table, script.project, folder
        self._board, self._launcher, self._stack, self._stop = board, launcher, stack, stop
        self._patience = script.project.network.join_timeout
        self._channels: dict[str, socket.socket] = {}
        self._commands: dict[str, list[str]] = {}
        self._rivals: list[str] = []
        self._at_gate: set[str] = set()
        self._step = -1
        self._period = script.project.sample_time / script.project.network.speed
        # The gateways that are neither killed, frozen nor done.
        self._running: set[str] = set()
        self.now: Callable[[], float] = time.monotonic
        self.deeds: list[tuple[int, str, Fault]] = []
        self.rivals_refused: list[bool] = []

    def run(self, overwrite: bool, progress: Callable[[int], None]) -> None:
        table, children = self._table, self._launcher.children
        file = os.path.abspath(self._project.source)
        broker = ["broker", file, f"--out={self._folder}"]
        self._commands[BROKER] = [*broker, "--bind=tcp://127.0.0.1:*", *["--overwrite"] * overwrite]
        self._commands[SIMULATOR] = ["simulator", file]
        servers = [BROKER, *[SIMULATOR] * needs_simulator(self._project)]
        for name in servers:
            self._spawn(name, name)
        for name in servers:
            self._release(name)
        simulator = self._launcher.endpoint_of(SIMULATOR, self._stop) if SIMULATOR in servers else None
        endpoint = self._launcher.endpoint_of(BROKER, self._stop)
        common = [file, f"--broker={endpoint}"]
        others = {
            name: ["node", *common, *rest] for name, rest in node_arguments(self._project, None).items()
        }
        flags = [f"--steps={table.steps}", *["--realtime"] * table.realtime]
        gateways = gateway_arguments(self._project, simulator)
        others |= {name: ["plant", *common, *rest, *flags] for name, rest in gateways.items()}
        self._commands = {BROKER: [*broker, f"--bind={endpoint}"], **others}
        for name in others:
            self._spawn(name, name)
        self._prepare(0)
        # Spares finish loading before the first step, so that they do not disturb its timing.
        for name in self._channels.keys() - {*servers, *others}:
            self._await(name)
        for name in others:
            self._release(name)

        self._running = set(gateways)
        while (reported := self._next_report()) is not None:
            name, step = reported
            channel = self._channels.get(name)
            while self._step < step:
                self._reach(self._step + 1)
                progress(self._step)
            # It may have been killed just now.
            with suppress(OSError):
                if channel:
                    channel.send(b".")
        for name in (*gateways, BROKER):
            if children[name].wait(self._patience):
                raise self._failure(name)
        self.rivals_refused = [children[name].poll() == 2 for name in self._rivals]

    def _failure(self, name: str) -> RunError:
        return RunError(f"{self._launcher.failure(name)}; see {self._folder / LOG}")

    def _spawn(self, name: str, process: str) -> None:
        near, far = socket.socketpair()
        with far:
            self._launcher.start(
                name,
                [self._board.name, process, *self._commands[process]],
                far.fileno(),
                process in (BROKER, SIMULATOR),
            )
        self._channels[name] = self._stack.enter_context(near)

    def _readable(self, names: Collection[str]) -> str:
        end = time.monotonic() + self._patience + self._project.network.step_timeout
        channels = {self._channels[name]: name for name in sorted(names)}
        while not (ready := select.select(list(channels), [], [], 0.1)[0]):
            if self._stop:
                raise KeyboardInterrupt
            if time.monotonic() > end:
                raise RunError(f"{min(names)} hangs; see {self._folder / LOG}")
        return channels[ready[0]]

    def _await(self, name: str) -> None:
        """Wait until a process is loaded, which leaves it waiting for a byte."""
        if name not in self._at_gate:
            if not self._channels[self._readable([name])].recv(STEP.size, socket.MSG_WAITALL):
                raise self._failure(name)
            self._at_gate.add(name)

    def _next_report(self) -> tuple[str, int] | None:
        """A gateway that waits to begin a step, and that step. None once all are done."""
        while self._running:
            name = self._readable(self._running)
            if data := self._channels[name].recv(STEP.size, socket.MSG_WAITALL):
                return name, int(STEP.unpack(data)[0])
            self._running.remove(name)
        if any(
            is_gateway(f.target) and f.kind != "skew" and f.holds_at(self._step) for f in self._table.faults
        ):
            self._pause(1)
            return "", self._step + 1
        return None

    def _pause(self, steps: int) -> None:
        end = self.now() + steps * self._period
        while not self._stop and (left := end - self.now()) > 0:
            time.sleep(min(left, 0.02))

    def _release(self, name: str) -> None:
        self._await(name)
        self._at_gate.discard(name)
        self._channels[name].send(b".")

    def _prepare(self, step: int) -> None:
        for index, fault in enumerate(self._table.faults):
            needed = (
                fault.step if fault.kind == "duplicate" else fault.until if fault.kind == "kill" else None
            )
            if (
                needed is not None
                and step == max(needed - LEAD_STEPS, 0)
                and f"spare {index}" not in self._channels
            ):
                self._spawn(f"spare {index}", fault.target)

    def _reach(self, step: int) -> None:
        self._step = step
        self._prepare(step)
        os.pwrite(self._board.fileno(), STEP.pack(step), 0)
        faults = list(enumerate(self._table.faults))
        for index, fault in faults:
            if fault.until == step:
                self.deeds.append((step, "repair", fault))
                if fault.process != GATEWAY:
                    self._repair(index, fault)
        for index, fault in sorted(faults, key=lambda item: item[1].process == GATEWAY):
            if fault.step == step:
                self.deeds.append((step, "fault", fault))
                self._cause(index, fault)

    def _cause(self, index: int, fault: Fault) -> None:
        if fault.kind == "duplicate":
            self._rivals.append(f"spare {index}")
            self._release(f"spare {index}")
        elif fault.kind == "kill":
            self._launcher.reap(self._launcher.children[fault.target], 0.0)
        elif fault.kind == "freeze":
            self._launcher.children[fault.target].send_signal(signal.SIGSTOP)
        if fault.kind in ("kill", "freeze"):
            self._running.discard(fault.target)
        if fault.process == GATEWAY and fault.until is not None:
            # Steps do not pass without the only gateway, so it is away for as long as they would take.
            self._pause(fault.until - fault.step)
            self._repair(index, fault)

    def _repair(self, index: int, fault: Fault) -> None:
        children = self._launcher.children
        if fault.kind == "freeze":
            children[fault.target].send_signal(signal.SIGCONT)
        elif fault.kind == "kill":
            self._release(spare := f"spare {index}")
            self._channels[fault.target].close()
            children[fault.target], self._channels[fault.target] = children.pop(spare), self._channels[spare]
        if fault.kind in ("kill", "freeze") and is_gateway(fault.target):
            self._running.add(fault.target)
