"""A running system of the first release is upgraded one process at a time. The plant notes each input."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

import netdmpc
from tests.processes import System, example, until, write

RELEASE = "8615cc5"
# Longer than a process takes to start.
PERIOD = 4
PLANT = """
import time

class Plant:
    def __init__(self, file, names):
        self.file, self.names = file, names

    def measure(self):
        return {name: [0.01, 0, 0, 0] for name in self.names}

    def apply(self, inputs, disturbances):
        with open(self.file, "a") as file:
            print(time.time(), *(inputs[name][0] for name in self.names), file=file)
"""


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch, System(Path(scratch)) as system:
        folder, old = system.folder, system.folder / "old"
        old.mkdir()
        archive = subprocess.run(["git", "archive", RELEASE], check=True, capture_output=True).stdout
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        (folder / "plant.py").write_text(PLANT)
        (noted := folder / "inputs.txt").touch()
        names = list(example("power")["subsystems"])
        plant = {
            "type": "python",
            "source": "plant.py:Plant",
            "options": {"file": str(noted), "names": names},
        }
        file = write(folder / "power.toml", example("power", plant=plant, network={"speed": 1 / PERIOD}))

        def start(arguments: list, released: bool) -> subprocess.Popen:
            environment = os.environ | {"PYTHONPATH": str(old if released else Path.cwd())}
            return system.spawn([sys.executable, "-P", "-m", "netdmpc", *arguments], env=environment)

        def steps(more: int) -> None:
            count = len(noted.read_text().splitlines()) + more
            until(lambda: len(noted.read_text().splitlines()) >= count, 180)

        processes = {
            "broker": start(["broker", file, "--out", system.out, "--bind", "tcp://127.0.0.1:*"], True)
        }
        endpoint = processes["broker"].stdout.readline().split()[-1]
        commands = {"broker": ["broker", file, "--out", system.out, "--bind", endpoint]}
        commands |= {name: ["node", file, "--subsystem", name, "--broker", endpoint] for name in names[:2]}
        commands["gateway"] = ["plant", file, "--realtime", "--broker", endpoint]
        commands |= {name: ["node", file, "--subsystem", name, "--broker", endpoint] for name in names[2:]}
        processes |= {
            name: start(arguments, True) for name, arguments in commands.items() if name != "broker"
        }
        steps(2)
        for name, arguments in commands.items():
            processes[name].terminate()
            processes[name].wait()
            processes[name] = start(arguments, False)
            steps(2)
        system.finishes(start(["stop", "--broker", endpoint], True), *processes.values())
        rows, run = np.loadtxt(noted), netdmpc.load_run(system.out)

    gap = np.diff(rows[:, 0]).max() / PERIOD
    unsolved = sum(int((status != "solved").sum()) for status in run.status.values())
    differing = sum(event["event"] == "solvers_differ" for event in run.events)
    print(f"{len(rows)} steps, at most {gap:.2f} periods apart, with {unsolved} inputs not solved")
    print(f"{differing} links were cut between nodes of different releases")
    raise SystemExit(not (gap < 1.5 and np.isfinite(rows).all()))


if __name__ == "__main__":
    main()
