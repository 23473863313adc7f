"""Running a drill: starting the processes, and sending the signals at the right steps."""

import json
import os
import select
import signal
import socket
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import IO

from netdmpc._errors import RunError
from netdmpc.drill._injection import STEP
from netdmpc.drill._judge import Verdict, judge
from netdmpc.drill._script import Fault, Script
from netdmpc.launch._launcher import Launcher, node_arguments
from netdmpc.net._messages import BROKER, GATEWAY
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
) -> list[Verdict]:
    check_free(folder, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    table = script.table
    orders = {
        "seed": table.seed,
        "network": script.project.network.model_dump(),
        "faults": [fault.model_dump(exclude_unset=True) for fault in table.faults],
    }
    with ExitStack() as stack:
        board = stack.enter_context(tempfile.NamedTemporaryFile(buffering=0))
        board.write(STEP.pack(-1) + json.dumps(orders).encode())
        launcher = Launcher("netdmpc.cli._drilled", stderr=stack.enter_context((folder / LOG).open("wb")))
        director = _Director(script, folder, board, launcher, stack, stop)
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
        self.deeds: list[tuple[int, str, Fault]] = []
        self.rivals_refused: list[bool] = []

    def run(self, overwrite: bool, progress: Callable[[int], None]) -> None:
        table, children = self._table, self._launcher.children
        file = os.path.abspath(self._project.source)
        broker = ["broker", file, f"--out={self._folder}"]
        self._commands[BROKER] = [*broker, "--bind=tcp://127.0.0.1:*", *["--overwrite"] * overwrite]
        self._spawn(BROKER, BROKER)
        self._release(BROKER)
        endpoint = self._launcher.endpoint_of(BROKER, self._stop)
        common = [file, f"--broker={endpoint}"]
        others = {
            name: ["node", *common, *rest] for name, rest in node_arguments(self._project, None).items()
        }
        others[GATEWAY] = ["plant", *common, f"--steps={table.steps}", *["--realtime"] * table.realtime]
        self._commands = {BROKER: [*broker, f"--bind={endpoint}"], **others}
        for name in others:
            self._spawn(name, name)
        self._prepare(0)
        # Spares finish loading before the first step, so that they do not disturb its timing.
        for name in self._channels.keys() - {BROKER, *others}:
            self._await(name)
        for name in others:
            self._release(name)

        while (step := self._await(GATEWAY, may_end=True)) is not None:
            gateway = children[GATEWAY]
            if step > self._step:
                self._reach(step)
                progress(step)
            if gateway is children[GATEWAY]:
                self._channels[GATEWAY].send(b".")
        for name in (GATEWAY, BROKER):
            if children[name].wait(self._patience):
                raise self._failure(name)
        self.rivals_refused = [children[name].poll() == 2 for name in self._rivals]

    def _failure(self, name: str) -> RunError:
        return RunError(f"{self._launcher.failure(name)}; see {self._folder / LOG}")

    def _spawn(self, name: str, process: str) -> None:
        near, far = socket.socketpair()
        with far:
            self._launcher.start(
                name, [self._board.name, process, *self._commands[process]], far.fileno(), process == BROKER
            )
        self._channels[name] = self._stack.enter_context(near)

    def _await(self, name: str, may_end: bool = False) -> int | None:
        """Wait until a process reports, which leaves it waiting for a byte."""
        if name in self._at_gate:
            return None
        end = time.monotonic() + self._patience + self._project.network.step_timeout
        while not select.select([self._channels[name]], [], [], 0.1)[0]:
            if self._stop:
                raise KeyboardInterrupt
            if time.monotonic() > end:
                raise RunError(f"{name} hangs; see {self._folder / LOG}")
        if data := self._channels[name].recv(STEP.size, socket.MSG_WAITALL):
            if name != GATEWAY:
                self._at_gate.add(name)
            return int(STEP.unpack(data)[0])
        if may_end:
            return None
        raise self._failure(name)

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
        if fault.process == GATEWAY and fault.until is not None:
            # Steps do not pass without the gateway, so it is away for as long as they would take.
            end = (
                time.monotonic()
                + (fault.until - fault.step) * self._project.sample_time / self._project.network.speed
            )
            while not self._stop and (left := end - time.monotonic()) > 0:
                time.sleep(min(left, 0.1))
            self._repair(index, fault)

    def _repair(self, index: int, fault: Fault) -> None:
        children = self._launcher.children
        if fault.kind == "freeze":
            children[fault.target].send_signal(signal.SIGCONT)
        elif fault.kind == "kill":
            self._release(spare := f"spare {index}")
            self._channels[fault.target].close()
            children[fault.target], self._channels[fault.target] = children.pop(spare), self._channels[spare]
