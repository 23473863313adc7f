"""A long drill with seeded faults that overlap: no hang, no wrong `solved`, and flat memory."""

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
from netdmpc.drill._judge import optimal_steps
from netdmpc.drill._script import load_drill

AREAS = ["area1", "area2", "area3", "area4"]
# Its node is never killed, so that one process's memory can be followed through the whole run.
SURVIVOR = "area2"


SITES = {"west": ["area1"], "middle": ["area2", "area3"], "east": ["area4"]}
# Steps after a repair that are not checked against the central optimum, since a link may still be cut.
SETTLING = 3


def faults(steps: int, every: int, sites: bool, rng: random.Random) -> list[dict]:
    """In threes that overlap: one of the broker, one of a gateway, and one of a node or a link."""
    drawn = []
    for start in range(every // 4, steps - every, every):
        area, first = rng.choice([name for name in AREAS if name != SURVIVOR]), rng.randrange(3)
        gateway = {"site": rng.choice(["west", "east"])} if sites else {"process": "gateway"}
        of_broker = [{"kind": kind, "process": "broker"} for kind in ("kill", "kill", "freeze")]
        of_gateway = [{"kind": kind, **gateway} for kind in ("kill", "freeze", *["cut_off"] * sites)]
        others = [
            *({"kind": kind, "subsystem": area} for kind in ("kill", "kill", "freeze", "nan_measurement")),
            *(
                {"kind": kind, "subsystems": AREAS[first : first + 2]}
                for kind in ("cut", "partition", "isolate")
            ),
            {"kind": "cut", "subsystems": AREAS[first : first + 2], "one_way": True},
            *({"kind": kind, "rate": 0.05} for kind in ("lose", "repeat", "stale")),
            {"kind": "delay", "rate": 0.05, "seconds": 0.01},
            {"kind": "freeze", "subsystem": SURVIVOR},
        ]
        for choices in ([*of_broker, {"kind": "disk_full"}], of_gateway, others):
            step = start + rng.randrange(10)
            drawn.append(rng.choice(choices) | {"step": step, "until": step + rng.randrange(3, 20)})
    return drawn


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--every", type=int, default=1000, help="steps between the threes of faults")
    parser.add_argument("--sites", action="store_true")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--period", type=float, help="real seconds per step; without it the plant waits")
    parser.add_argument("--out", type=Path, help="keep the drill and its run folder here")
    options = parser.parse_args()
    drawn = faults(options.steps, options.every, options.sites, random.Random(options.seed))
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
            "timeout": 0.6,
            "sites": SITES if options.sites else {},
        } | ({"period": options.period} if options.period else {"realtime": False, "period": 0.05})
        (folder / "soak.toml").write_text(tomlkit.dumps(drill | {"faults": drawn}))
        command = [*COMMAND, "drill", folder / "soak.toml", "--out", folder / "run"]
        with subprocess.Popen([*command, *["--patient"] * bool(options.period)]) as director:
            while director.poll() is None:
                with suppress(psutil.Error, IndexError, subprocess.TimeoutExpired):
                    for child in psutil.Process(director.pid).children():
                        seen.add(child)
                        if child.status() != psutil.STATUS_ZOMBIE:
                            memory[child.cmdline()[5], child.pid].append(child.memory_info().rss / 2**20)
                    director.wait(1.0)
        run = netdmpc.load_run(folder / "run")
        optimal = optimal_steps(load_drill(str(folder / "soak.toml")), run)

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
    whole, repairs = solved.copy(), []
    for three in zip(*[iter(drawn)] * 3, strict=True):
        repairs.append(max(fault["until"] for fault in three))
        back = repairs[-1] + int(np.argmax(solved[repairs[-1] :]))
        whole[
            min(fault["step"] for fault in three) - 1 : back
            + (SETTLING if options.period else options.every // 2)
        ] = False
    recoveries, wrong = [int(np.argmax(solved[step:])) for step in repairs], int((whole & ~optimal).sum())
    print(
        f"\n{len(run.time)} steps in {time.perf_counter() - start:.0f} s, "
        f"{solved.sum()} of them solved by all nodes"
    )
    print(f"{len(drawn)} faults: {dict(Counter(fault['kind'] for fault in drawn))}")
    print(
        f"all nodes solving again {np.median(recoveries):g} steps "
        f"after the last repair of a three, and {max(recoveries)} at most"
    )
    print(f"{wrong} of the {whole.sum()} solved steps between faults are not the central optimum")
    left = [child for child in seen if child.is_running()]
    print(f"{len(seen)} processes started, {len(left)} left over")
    raise SystemExit(director.returncode or bool(left or wrong))


if __name__ == "__main__":
    main()
