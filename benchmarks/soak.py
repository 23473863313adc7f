"""A long drill with seeded random faults: no hang, no process left over, and flat memory."""

import argparse
import random
import subprocess
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import tomlkit

import netdmpc
from benchmarks.harness import COMMAND, print_table
from netdmpc import examples

AREAS = ["area1", "area2", "area3", "area4"]
# Its node is never killed, so that one process's memory can be followed through the whole run.
SURVIVOR = "area2"


def faults(steps: int, rng: random.Random) -> list[dict]:
    drawn = []
    for step in range(100, steps - 250, 200):
        area, first = rng.choice([name for name in AREAS if name != SURVIVOR]), rng.randrange(3)
        choices = [
            *(
                {"kind": kind, "subsystem": area}
                for kind in ("kill", "freeze", "nan_measurement", "missing_measurement")
            ),
            *(
                {"kind": kind, "process": process}
                for kind in ("kill", "freeze")
                for process in ("broker", "gateway")
            ),
            *(
                {"kind": kind, "subsystems": AREAS[first : first + 2]}
                for kind in ("cut", "partition", "isolate")
            ),
            *({"kind": kind, "rate": 0.05} for kind in ("lose", "repeat", "stale")),
            {"kind": "delay", "rate": 0.05, "seconds": 0.01},
            {"kind": "freeze", "subsystem": SURVIVOR},
            {"kind": "disk_full"},
        ]
        if len(drawn) % len(choices) == 0:
            order = rng.sample(range(len(choices)), len(choices))
        drawn.append(
            choices[order[len(drawn) % len(choices)]] | {"step": step, "until": step + rng.randrange(5, 90)}
        )
    return drawn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--period", type=float, default=0.04, help="real seconds per step")
    parser.add_argument("--out", type=Path, help="keep the drill and its run folder here")
    options = parser.parse_args()
    drawn = faults(options.steps, random.Random(options.seed))
    memory, seen, start = defaultdict(list), set(), time.perf_counter()
    with tempfile.TemporaryDirectory() as scratch:
        folder = options.out or Path(scratch)
        folder.mkdir(exist_ok=True)
        project = netdmpc.load(examples.path("power")).to_dict() | {"plant": {"process_noise": 1e-5}}
        netdmpc.Network.from_dict(project).save(folder / "power.toml")
        drill = {
            "project": "power.toml",
            "steps": options.steps,
            "seed": options.seed,
            "period": options.period,
            "timeout": 0.4,
        }
        (folder / "soak.toml").write_text(tomlkit.dumps(drill | {"faults": drawn}))
        with subprocess.Popen([*COMMAND, "drill", folder / "soak.toml", "--out", folder / "run"]) as director:
            while director.poll() is None:
                with suppress(psutil.Error, subprocess.TimeoutExpired):
                    for child in psutil.Process(director.pid).children():
                        seen.add(child)
                        if child.status() != psutil.STATUS_ZOMBIE:
                            memory[child.cmdline()[5], child.pid].append(child.memory_info().rss / 2**20)
                    director.wait(1.0)
        run = netdmpc.load_run(folder / "run")

    longest = {name: samples for (name, _), samples in sorted(memory.items(), key=lambda item: len(item[1]))}
    rows = [
        (name, len(s), *(float(np.median(part)) for part in np.array_split(s, 4)[1::2]))
        for name, s in sorted(longest.items())
    ]
    print_table(
        "Memory of each role's longest life",
        ("process", "seconds", "second quarter (MB)", "last quarter (MB)"),
        rows,
    )
    solved = np.all([status == "solved" for status in run.status.values()], axis=0)
    recoveries = [int(np.argmax(solved[fault["until"] :])) for fault in drawn]
    print(
        f"\n{len(run.time)} steps in {time.perf_counter() - start:.0f} s, "
        f"{solved.sum()} of them solved by all nodes"
    )
    print(f"{len(drawn)} faults: {dict(Counter(fault['kind'] for fault in drawn))}")
    print(
        f"all nodes solving again {np.median(recoveries):g} steps "
        f"after a repair, and {max(recoveries)} at most"
    )
    left = [child for child in seen if child.is_running()]
    print(f"{len(seen)} processes started, {len(left)} left over")
    raise SystemExit(director.returncode or bool(left))


if __name__ == "__main__":
    main()
