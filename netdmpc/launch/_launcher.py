"""Starting a whole system on this machine, and leaving nothing behind."""

import logging
import os
import select
import signal
import subprocess
import sys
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
from netdmpc.net._messages import BROKER, GATEWAY, node_name, shard_name
from netdmpc.operator._operator import Operator
from netdmpc.process._lifecycle import GRACE_SECONDS, LIFELINE, Stop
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

    def broker_endpoint(self, stop: Stop) -> str:
        """Wait until the broker listens."""
        output = self.children[BROKER].stdout
        assert output is not None
        while not select.select([output], [], [], 0.1)[0]:
            if stop:
                raise KeyboardInterrupt
        if line := output.readline().decode().strip():
            endpoint = Endpoint.parse(line.rpartition(" ")[2], BROKER)
            return str(Endpoint("127.0.0.1", endpoint.port) if endpoint.host in WILDCARDS else endpoint)
        raise self.failure(BROKER)

    def failure(self, name: str) -> Exception:
        code = self.children[name].wait()
        return (InputError if code == 2 else RunError)(f"{name} ended with the exit status {code}")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        # The gateway first, so that the broker records all that happened.
        first = [child for name, child in self.children.items() if name == GATEWAY]
        for group in (first, list(self.children.values())):
            for child in group:
                child.terminate()
                child.send_signal(signal.SIGCONT)
            end = time.monotonic() + GRACE_SECONDS
            for child in group:
                self.reap(child, end - time.monotonic())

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
            f"{project.source}: a process for each of {count} subsystems would take about {count // 7} GB; "
            "give --processes, or --in-process"
        )
    if processes is None or processes >= count:
        return {node_name(name): [f"--subsystem={name}"] for name in project.subsystems}
    partition(project, processes)
    return {shard_name(k, processes): [f"--shard={k}/{processes}"] for k in range(processes)}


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
        endpoint = launcher.broker_endpoint(stop)
        common.append(f"--broker={endpoint}")
        for name, arguments in nodes.items():
            launcher.start(name, ["node", *common, *arguments])
        flags = ["--realtime"] * realtime + ["--shadow"] * project.plant.shadow
        launcher.start(GATEWAY, ["plant", *common, f"--steps={steps}", *flags])
        listening(endpoint, len(launcher.children))
        with Operator(endpoint, keys, timeout=1.0) as operator:
            _supervise(launcher, operator, stop, progress)


def _supervise(launcher: Launcher, operator: Operator, stop: Stop, progress: Callable[[int], None]) -> None:
    children, done, dead = launcher.children, 0, set()
    while not stop:
        with suppress(subprocess.TimeoutExpired):
            children[GATEWAY].wait(0.1)
        failed = [name for name, child in children.items() if name not in dead and child.poll()]
        if children[GATEWAY].returncode is None:
            with suppress(RunError):
                progress(done := operator.status()["step"] + 1)
        for name in failed:
            if name == GATEWAY or (not done and children[GATEWAY].returncode is None):
                raise launcher.failure(name)
            log.warning("%s; the rest go on", launcher.failure(name))
            dead.add(name)
        if children[GATEWAY].returncode == 0:
            with suppress(subprocess.TimeoutExpired):
                children[BROKER].wait(GRACE_SECONDS)
            if children[BROKER].returncode:
                raise launcher.failure(BROKER)
            return
