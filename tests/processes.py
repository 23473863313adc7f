"""Running the product as its users do: as commands, in real processes."""

import json
import subprocess
import sys
import time
from contextlib import ExitStack

import numpy as np

import netdmpc
import netdmpc.examples

COMMAND = [sys.executable, "-m", "netdmpc"]
PATIENCE = 60


def cli(*arguments, expect=0, timeout=PATIENCE, **options):
    done = subprocess.run(
        [*COMMAND, *map(str, arguments)], capture_output=True, text=True, timeout=timeout, **options
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert expect in (None, done.returncode), done.stdout + done.stderr
    return done


def until(condition, patience=PATIENCE):
    """The condition's first true value. Only for what offers no event to block on."""
    end = time.monotonic() + patience
    while not (value := condition()):
        assert time.monotonic() < end, "it never happened"
        time.sleep(0.02)
    return value


def example(name, **tables):
    return netdmpc.load(netdmpc.examples.path(name)).to_dict() | tables


def write(path, project):
    netdmpc.Network.from_dict(project).save(path)
    return path


def assert_same_trajectory(one, other, steps=None):
    assert one.x.keys() == other.x.keys()
    for name in one.x:
        np.testing.assert_allclose(one.x[name][:steps], other.x[name][:steps], rtol=0, atol=1e-9)
        np.testing.assert_allclose(one.u[name][:steps], other.u[name][:steps], rtol=0, atol=1e-9)
        np.testing.assert_array_equal(one.status[name][:steps], other.status[name][:steps])


class System(ExitStack):
    """Processes started by hand, which all end with the test."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.out = folder, folder / "run"
        self.common, self.keys, self._logs = [], None, {}

    def spawn(self, command, **options):
        log = self.folder / f"process-{len(self._logs)}.log"
        errors = self.enter_context(log.open("w"))
        process = subprocess.Popen(
            [*map(str, command)], stdout=subprocess.PIPE, stderr=errors, text=True, **options
        )
        self.enter_context(process)
        self.callback(process.kill)
        self._logs[process] = log
        return process

    def start(self, *arguments, **options):
        return self.spawn([*COMMAND, *arguments], **options)

    def log(self, process):
        return self._logs[process].read_text()

    def secure(self, file):
        self.keys = self.folder / "keys"
        cli("keys", file, "--out", self.keys)
        self.common = ["--keys", self.keys]

    def broker(self, file, *more, bind="tcp://127.0.0.1:*"):
        process = self.start("broker", file, "--bind", bind, "--out", self.out, *self.common, *more)
        line = process.stdout.readline()
        assert line.startswith("listening on"), self.log(process)
        self.endpoint = line.split()[-1]
        self.operator = self.enter_context(netdmpc.Operator(self.endpoint, self.keys, timeout=30))
        return process

    def node(self, file, name, *more):
        return self.start("node", file, "--subsystem", name, "--broker", self.endpoint, *self.common, *more)

    def plant(self, file, *more):
        return self.start("plant", file, "--broker", self.endpoint, *self.common, *more)

    def finishes(self, *processes, status=0):
        for process in processes:
            assert process.wait(PATIENCE) == status, self.log(process)
            assert "Traceback" not in self.log(process), self.log(process)

    def status_when(self, condition):
        return until(lambda: status if condition(status := self.operator.status()) else None)

    def solving(self, names, after=0):
        """Wait for a step later than `after` at which these subsystems are all solved."""
        return self.status_when(
            lambda s: (
                s["step"] > after
                and all(s["subsystems"].get(name, {}).get("status") == "solved" for name in names)
            )
        )

    def _lines(self, name):
        return (self.out / name).read_text().split("\n")[:-1] if (self.out / name).exists() else []

    def events(self, kind):
        return [event for event in map(json.loads, self._lines("events.jsonl")) if event["event"] == kind]

    def state(self):
        return json.loads((self.out / "run.json").read_text())["state"]

    def recorded_steps(self):
        rows = self._lines("steps.csv")[1:]
        return int(rows[-1].partition(",")[0]) if rows else 0
