"""A simulated year of the building: its schedule, the memory of the loop, and the last day's report."""

import subprocess
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

import netdmpc
from benchmarks.harness import COMMAND
from netdmpc import examples

STEPS = 365 * 96


def main() -> None:
    project = netdmpc.load(examples.path("building")).to_dict()
    project |= {"start": "2027-01-01T00:00:00", "timezone": "Europe/Berlin"}
    with tempfile.TemporaryDirectory() as scratch:
        file, out, memory = Path(scratch) / "building.toml", Path(scratch) / "run", []
        netdmpc.Network.from_dict(project).save(file)
        with subprocess.Popen(
            [*COMMAND, "run", file, "--steps", str(STEPS), "--in-process", "--out", out]
        ) as loop:
            while loop.poll() is None:
                with suppress(psutil.Error, subprocess.TimeoutExpired):
                    memory.append(psutil.Process(loop.pid).memory_info().rss / 2**20)
                    loop.wait(0.5)
        began = time.perf_counter()
        subprocess.run([*COMMAND, "report", out, "--last", "24h"], check=True)
        seconds, run = time.perf_counter() - began, netdmpc.load_run(out)
    table = run.to_dataframe()
    least, air = run.setting("north", "x_min")[:, 0], table["north", "air"].to_numpy()
    rises = table.index[1:][np.diff(least) > 0]
    print(
        f"{len(rises)} mornings, at {set(rises.strftime('%H:%M'))} local time, in {set(rises.strftime('%Z'))}"
    )
    print(f"the air is below its bound by at most {(least - air)[96:].max():.2g} K after the first day")
    quarters = [float(np.median(part)) for part in np.array_split(memory, 4)]
    print(f"memory {quarters[1]:.1f} MB in the second quarter and {quarters[3]:.1f} MB in the last")
    print(f"the last day's report takes {seconds:.1f} s")


if __name__ == "__main__":
    main()
