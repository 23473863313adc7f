"""Time and memory from 500 to 8,000 subsystems, and how near the kernels come to the machine's limits."""

import os
import subprocess
import tempfile
import time
import timeit
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from pathlib import Path

import numpy as np
import psutil

import netdmpc
from benchmarks.harness import COMMAND, apart, print_table, svg
from netdmpc import examples
from netdmpc.native._program import fuse

PLOT = Path(__file__).parents[1] / "docs" / "scaling.svg"
Series = dict[str, list[tuple[int, float, float]]]


def in_process(size: int, metric: str) -> dict:
    network, start = examples.random_network(size), time.perf_counter()
    controller = netdmpc.Controller(network, metric=metric)
    ready = time.perf_counter()
    result = controller.step(network.x0)
    solved = time.perf_counter()
    assert result.status == "solved"
    # Apart from the solve, whose time also holds any new factorisations. It pauses once an iteration.
    seconds: list[float] = []
    while sum(seconds) < 3.0:
        controller.reset()
        pauses = [time.perf_counter() for _ in islice(controller._planner.islands[0].step({}), 41)]
        seconds += np.diff(pauses).tolist()
    return {
        "setup": ready - start,
        "solve": solved - ready,
        "iteration": float(np.median(seconds)),
        "iterations": result.iterations,
        "exchanges": result.exchanges,
        "u": np.concatenate(list(result.u.values())).tolist(),
    }


def in_shards(size: int) -> dict:
    """Two node processes with a broker and a gateway. Memory is the sum over the nodes."""
    project = examples.random_network(size).to_dict() | {
        "network": {"timeout": 60.0, "join_timeout": 900.0, "step_timeout": 900.0}
    }
    with tempfile.TemporaryDirectory() as scratch:
        file, out, memory = Path(scratch) / "large.json", Path(scratch) / "run", {}
        netdmpc.Network.from_dict(project).save(file)
        command = [*COMMAND, "run", file, "--steps", "1", "--processes", "2", "--out", out]
        with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as launcher:
            while launcher.poll() is None:
                with suppress(psutil.Error, subprocess.TimeoutExpired):
                    for child in psutil.Process(launcher.pid).children():
                        if "node" in child.cmdline():
                            memory[child.pid] = max(memory.get(child.pid, 0), child.memory_info().rss / 2**20)
                    launcher.wait(0.5)
        run = netdmpc.load_run(out)
    assert run.summary["solved_steps"] == 1
    return {
        "solve": run.summary["max_latency_ms"] / 1000,
        "iterations": run.summary["max_iterations"],
        "iteration": run.summary["max_latency_ms"] / 1000 / run.summary["max_iterations"],
        "nodes_mb": sum(memory.values()),
        "u": np.concatenate([u[0] for u in run.u.values()]).tolist(),
    }


def scaling(sizes: Sequence[int]) -> None:
    series: Series = {}

    def rows():
        inputs = {}
        for name in ("overlap", "block", "overlap, two shards"):
            for size in sizes[: 2 if name == "block" else None]:
                found = apart(
                    partial(in_shards, size) if "shards" in name else partial(in_process, size, name)
                )
                if name != "block":
                    assert inputs.setdefault(size, found["u"]) == found["u"], "shards must give the same bits"
                each, memory = (
                    1000 * found["iteration"],
                    found.get("nodes_mb", found["peak_mb"]),
                )
                series.setdefault(name, []).append((size, each, memory))
                timing = found.get("setup"), found["solve"], found["iterations"], found.get("exchanges")
                # From the size before, since a process takes memory that no subsystem accounts for.
                before = series[name][-2:][0]
                growth = round(1024 * (memory - before[2]) / (size - before[0])) if size > before[0] else None
                yield name, size, *timing, each, 1000 * each / size, round(memory), growth

    header = (
        "",
        "subsystems",
        "set-up (s)",
        "solve (s)",
        "iterations",
        "exchanges",
        "iteration (ms)",
        "per subsystem (µs)",
        "peak memory (MB)",
        "per further subsystem (kB)",
    )
    print_table("The paper's random network, from cold, at default settings", header, rows())
    PLOT.write_text(_plot(series), encoding="utf-8")


def _plot(series: Series) -> str:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, 3.4), layout="constrained")
    for column, (axes, label) in enumerate(
        zip(figure.subplots(1, 2), ("time per iteration (ms)", "peak memory (MB)"), strict=True), 1
    ):
        for name, points in series.items():
            axes.loglog([point[0] for point in points], [point[column] for point in points], "o-", label=name)
        sizes, last = [point[0] for point in series["overlap"]], series["overlap"][-1]
        axes.loglog(
            sizes, [last[column] * size / last[0] for size in sizes], ":", color="grey", label="linear"
        )
        axes.set(xlabel="subsystems", ylabel=label, xticks=sizes, xticklabels=[f"{size:,}" for size in sizes])
        axes.xaxis.minorticks_off()
    axes.legend()
    return svg(figure)


def roofline(size: int) -> None:
    """One thread. The machine's limits are those of a long dot product and a large matrix product."""

    def seconds(step, number: int = 5) -> float:
        return min(timeit.repeat(step, number=number, repeat=3)) / number

    def measure() -> dict:
        os.environ["NETDMPC_THREADS"] = "1"
        network = examples.random_network(size)
        controller = netdmpc.Controller(network)
        controller.step(network.x0)
        shard = controller._planner.islands[0].shard
        factors = shard.method.metric.factors.values()
        entries = sum(
            np.count_nonzero(link) for block in shard.blocks.values() for link in block.links.values()
        )
        work = {
            "patch solves (single)": (
                fuse(*shard.method.metric.steps),
                sum(f.numbers.nbytes for f in factors),
                sum(2 * (4 * f.stages - 3) * f.rows**2 for f in factors),
                np.float32,
            ),
            "product with A (double)": (
                fuse(shard.workspace.multiply),
                12 * entries,
                2 * entries * network.horizon,
                np.float64,
            ),
        }
        stream, rows = np.ones(2**26), []
        bandwidth = stream.nbytes / seconds(lambda: stream @ stream) / 1e9
        for name, (step, moved, operations, dtype) in work.items():
            square, took = np.ones((1000, 1000), dtype), seconds(step)
            peak = 2 / seconds(partial(np.matmul, square, square))
            rows.append((name, 1000 * took, moved / took / 1e9, bandwidth, operations / took / 1e9, peak))
        return {"rows": rows}

    print_table(
        f"Kernels on one core, {size:,} subsystems",
        ("", "ms", "GB/s", "machine", "GFLOP/s", "machine"),
        apart(measure)["rows"],
    )
