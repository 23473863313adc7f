"""Starting a whole system on this machine, and leaving nothing behind."""

import logging
import os
import select
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from netdmpc._errors import InputError, RunError
from netdmpc.model._partition import partition
from netdmpc.model._project import Project
from netdmpc.native._cores import available_threads
from netdmpc.net._endpoints import WILDCARDS, Endpoint
from netdmpc.net._messages import BROKER, SIMULATOR, gateway_name, is_gateway, node_name, shard_name
from netdmpc.operator._operator import Operator
from netdmpc.process._hosts import needs_simulator
from netdmpc.process._lifecycle import GRACE_SECONDS, LIFELINE, Stop
from netdmpc.process._local_state import STATE_FOLDER
from netdmpc.runs._opening import check_free

log = logging.getLogger("netdmpc")
# More than this many nodes are started only when --processes asks for them.
MAX_DEFAULT_PROCESSES = 64
CHANNEL = "NETDMPC_CHANNEL"


class Launcher:
    """Owns child processes by name. They also end by themselves if this process is killed."""

    def __init__(self, module: str = "netdmpc", threads: int = 1, stderr: Any = None) -> None:
        self._module, self._stderr = module, stderr
        self._environment = os.environ | {LIFELINE: "1", "NETDMPC_THREADS": str(threads)}
        # Keys from the environment belong to some deployed system, not to this one.
        self._environment.pop("NETDMPC_KEYS", None)
        self._state = tempfile.TemporaryDirectory()
        self._environment[STATE_FOLDER] = self._state.name
        self.children: dict[str, subprocess.Popen[bytes]] = {}

    def start(
        self, name: str, arguments: Sequence[str], channel: int | None = None, listens: bool = False
    ) -> None:
        """`channel` is a file descriptor that the child inherits, and finds in its environment."""
        inherited = () if channel is None else (channel,)
        self.children[name] = subprocess.Popen(
            # -P: a netdmpc folder in the current directory must not shadow this installation.
            [sys.executable, "-P", "-m", self._module, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE if listens else None,
            stderr=self._stderr,
            env=self._environment | ({CHANNEL: str(channel)} if inherited else {}),
            pass_fds=inherited,
            # Its own group: Ctrl-C reaches only the launcher, which stops the others in order.
            process_group=0,
        )

    def endpoint_of(self, name: str, stop: Stop) -> str:
        """Wait until it listens."""
        output = self.children[name].stdout
        assert output is not None
        while not select.select([output], [], [], 0.1)[0]:
            if stop:
                raise KeyboardInterrupt
        if line := output.readline().decode().strip():
            endpoint = Endpoint.parse(line.rpartition(" ")[2], name)
            return str(Endpoint("127.0.0.1", endpoint.port) if endpoint.host in WILDCARDS else endpoint)
        raise self.failure(name)

    def failure(self, name: str) -> Exception:
        code = self.children[name].wait()
        return (InputError if code == 2 else RunError)(f"{name} ended with the exit status {code}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # The gateways first, so that the broker records all that happened.
        first = [child for name, child in self.children.items() if is_gateway(name)]
        for group in (first, list(self.children.values())):
            for child in group:
                child.terminate()
                child.send_signal(signal.SIGCONT)
            end = time.monotonic() + GRACE_SECONDS
            for child in group:
                self.reap(child, end - time.monotonic())
        self._state.cleanup()

    @staticmethod
    def reap(child: subprocess.Popen[bytes], patience: float) -> None:
        with suppress(subprocess.TimeoutExpired):
            child.wait(max(patience, 0.0))
        child.kill()
        child.wait()
        for pipe in (child.stdin, child.stdout):
            if pipe:
                pipe.close()


def node_arguments(project: Project, processes: int | None) -> dict[str, list[str]]:
    """Process name -> what tells its node which subsystems it has."""
    count = len(project.subsystems)
    if processes is None and count > MAX_DEFAULT_PROCESSES:
        raise InputError(
            f"{project.source}: a process for each of {count} subsystems would take about {count // 13} GB; "
            "give --processes, or --in-process"
        )
    if processes is None or processes >= count:
        return {node_name(name): [f"--subsystem={name}"] for name in project.subsystems}
    if project.sites:
        raise InputError(f"--processes: with sites each subsystem has its own node, which makes {count}")
    partition(project, processes)
    return {shard_name(k, processes): [f"--shard={k}/{processes}"] for k in range(processes)}


def gateway_arguments(project: Project, simulator: str | None) -> dict[str, list[str]]:
    """Process name -> what tells its gateway which plant it has."""
    return {
        gateway_name(site): [
            f"--site={site}",
            *[f"--simulator={simulator}"] * bool(simulator and table.shares_plant),
        ]
        for site, table in project.sites.items()
    } or {gateway_name(None): []}


def run_networked(
    project: Project,
    steps: int,
    folder: Path,
    overwrite: bool,
    stop: Stop,
    *,
    realtime: bool = False,
    processes: int | None = None,
    bind: str = "tcp://127.0.0.1:*",
    keys: Path | None = None,
    listening: Callable[[str, int], None] = lambda endpoint, processes: None,
    progress: Callable[[int], None] = lambda done: None,
) -> None:
    project.require_models(project.subsystems)
    check_free(folder, overwrite)
    nodes, file = node_arguments(project, processes), os.path.abspath(project.source)
    common = [file, "--quiet", *([f"--keys={keys}"] if keys else [])]
    with Launcher(threads=max(1, available_threads() // len(nodes))) as launcher:
        broker = ["broker", *common, f"--bind={bind}", f"--out={folder}", *["--overwrite"] * overwrite]
        launcher.start(BROKER, broker, listens=True)
        if needs_simulator(project):
            launcher.start(SIMULATOR, ["simulator", *common], listens=True)
        endpoint = launcher.endpoint_of(BROKER, stop)
        common.append(f"--broker={endpoint}")
        for name, arguments in nodes.items():
            launcher.start(name, ["node", *common, *arguments])
        flags = ["--realtime"] * realtime + ["--shadow"] * project.plant.shadow
        simulator = launcher.endpoint_of(SIMULATOR, stop) if needs_simulator(project) else None
        for name, arguments in gateway_arguments(project, simulator).items():
            launcher.start(name, ["plant", *common, *arguments, f"--steps={steps}", *flags])
        listening(endpoint, len(launcher.children))
        with Operator(endpoint, keys, timeout=1.0) as operator:
            _supervise(launcher, operator, stop, progress)


def _supervise(launcher: Launcher, operator: Operator, stop: Stop, progress: Callable[[int], None]) -> None:
    children, done, dead = launcher.children, 0, set()
    gateways = [child for name, child in children.items() if is_gateway(name)]
    while not stop:
        with suppress(subprocess.TimeoutExpired):
            next((child for child in gateways if child.returncode is None), gateways[0]).wait(0.1)
        failed = [name for name, child in children.items() if name not in dead and child.poll()]
        if running := any(child.returncode is None for child in gateways):
            with suppress(RunError):
                progress(done := operator.status()["step"] + 1)
        for name in failed:
            if name == SIMULATOR or (not done if running else is_gateway(name)):
                raise launcher.failure(name)
            log.warning("%s; the rest go on", launcher.failure(name))
            dead.add(name)
        if not running:
            if lost := sorted(filter(is_gateway, dead)):
                raise launcher.failure(lost[0])
            with suppress(subprocess.TimeoutExpired):
                children[BROKER].wait(GRACE_SECONDS)
            if children[BROKER].returncode:
                raise launcher.failure(BROKER)
            return
