"""What an exchange costs over ZeroMQ, beside a bare lock-step loop on the same chain."""

import os
import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import psutil

import netdmpc
from benchmarks.bare import BareChain
from benchmarks.harness import COMMAND, print_table
from netdmpc.gateway._plants import build_plant
from netdmpc.model._scenario import Scenario

# Nodes, steps, and whether with CURVE.
SETTINGS = ((4, 600, False), (4, 600, True), (20, 100, False), (20, 100, True))


def chain(count: int) -> netdmpc.Network:
    """Masses and springs, kept moving by noise so that every step has work to do."""
    spring = {"A": [[0, 0], [1, 0]]}
    mass = {"A": [[0, 1], [-2, 0]], "B": [0, 1], "Q": 1, "R": 1, "u_min": -0.5, "u_max": 0.5}
    parts = {
        f"m{k:02}": mass | {"from": {f"m{j:02}": spring for j in (k - 1, k + 1) if 0 <= j < count}}
        for k in range(count)
    }
    timing = {"sample_time": 0.2, "horizon": 15, "time": "continuous"}
    return netdmpc.Network.from_dict(
        timing | {"subsystems": parts, "plant": {"process_noise": 0.15}, "network": {"timeout": 10.0}}
    )


class TakingTurns:
    """The chain's plant. Now and then it lets the bare loop run, so that both meet the same machine."""

    def __init__(self, count: int, curve: bool, log: str) -> None:
        self._plant, self._bare = build_plant(Scenario(chain(count)._project)), BareChain(count, curve)
        self._count, self._log, self._seconds = count, Path(log), []
        self.measure = self._plant.measure

    def apply(self, inputs: dict, disturbances: dict) -> None:
        self._plant.apply(inputs, disturbances)
        if self._plant.step % (60 // self._count) == 0:
            self._seconds.append(self._bare.seconds_per_exchange(8000 // self._count))

    def close(self) -> None:
        self._bare.close()
        np.save(self._log, self._seconds)


def networked(count: int, steps: int, curve: bool, **tables: dict) -> tuple[netdmpc.Run, float]:
    """The run, and the most memory that a node held, in MB."""
    with tempfile.TemporaryDirectory() as scratch:
        file, out, keys = (Path(scratch) / name for name in ("chain.json", "run", "keys"))
        netdmpc.Network.from_dict(chain(count).to_dict() | tables).save(file)
        subprocess.run([*COMMAND, "keys", file, "--out", keys], check=True, capture_output=True)
        command = [*COMMAND, "run", file, "--steps", str(steps), "--out", out, *["--keys", keys] * curve]
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[1])}
        with subprocess.Popen(
            command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True, env=environment
        ) as launcher:
            lines = (line for line in launcher.stderr if line.startswith("step "))
            next(lines)
            nodes = [child for child in psutil.Process(launcher.pid).children() if "node" in child.cmdline()]
            memory = max(node.memory_info().rss for node in nodes) / 2**20
            list(lines)
        run = netdmpc.load_run(out)
    assert len(nodes) == count and run.summary["solved_steps"] == steps
    return run, memory


def exchange_costs(settings: Sequence[tuple[int, int, bool]] = SETTINGS) -> None:
    def row(count: int, steps: int, curve: bool) -> tuple:
        with tempfile.NamedTemporaryFile(suffix=".npy") as log:
            options = {"count": count, "curve": curve, "log": log.name}
            plant = {"type": "python", "source": f"{__name__}:TakingTurns", "options": options}
            run, memory = networked(count, steps, curve, plant=plant)
            bare = 1e6 * np.load(log.name).mean()
        latency, exchanges = np.max(list(run.latency_ms.values()), axis=0), run.exchanges["m00"]
        ours = 1000 * latency.sum() / exchanges.sum()
        spread = np.percentile(latency, [50, 99, 100]).tolist()
        return (
            count,
            "CURVE" if curve else "none",
            bare,
            ours,
            f"{ours / bare:.2f}",
            exchanges.mean(),
            *spread,
            round(memory),
        )

    header = (
        "nodes",
        "keys",
        "bare (µs)",
        "netdmpc (µs)",
        "ratio",
        "exchanges a step",
        "p50 (ms)",
        "p99",
        "max",
        "node (MB)",
    )
    print_table("One exchange, and the latency of a step", header, (row(*setting) for setting in settings))


def footprint() -> None:
    start = time.perf_counter()
    memory = networked(50, 10, False)[1]
    took, times = time.perf_counter() - start, []
    for _ in range(7):
        start = time.perf_counter()
        subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
        times.append(time.perf_counter() - start)
    rows = [("50 nodes: start, 10 solved steps and exit (s)", took), ("largest of them (MB)", round(memory))]
    print_table("Footprint", ("", "measured"), [*rows, ("`netdmpc --help` (s)", float(np.median(times)))])
