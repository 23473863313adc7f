"""From a measurement to the input, with a process per subsystem and a delay on every link."""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import netdmpc
from benchmarks.harness import print_table
from benchmarks.relay import FAR, NEAR, Relay
from benchmarks.rounds import NOISE, WARM_STEPS
from tests.networks import case
from tests.processes import System, until, write

PLANTS = ("platoon12", "water14", "zones14")
VARIANTS = {"default": {}, "shortcuts": {"shortcuts": True}, "not-ahead": {"solve_ahead": False}}
STEPS = 1 + WARM_STEPS


def noisy(project: dict) -> dict:
    """With process noise of a share of each state's mean move, over the transient that is measured."""
    calm = netdmpc.simulate(netdmpc.Network.from_dict(project), STEPS)
    noise = {name: (NOISE * np.abs(np.diff(x, axis=0)).mean(axis=0)).tolist() for name, x in calm.x.items()}
    return project | {"plant": {"process_noise": noise}}


def measure(plant: str, variant: str, delay_ms: float) -> tuple:
    project = noisy(case(plant) | {"network": {"timeout": 10.0} | VARIANTS[variant]})
    alone = netdmpc.simulate(netdmpc.Network.from_dict(project), STEPS)
    period = 2 + 1.5e-3 * delay_ms * max(counts[1:].max() for counts in alone.exchanges.values())
    project["network"]["speed"] = project["sample_time"] / period
    with tempfile.TemporaryDirectory() as scratch, System(Path(scratch)) as system:
        relay = Relay(len(alone.x) + 1)
        system.callback(relay.close)
        places = (("--bind", f"tcp://{NEAR}:{port}", "--advertise", FAR) for port in relay.ports)
        file = write(system.folder / "project.json", project)
        others = [system.broker(file), *(system.node(file, name, *next(places)) for name in alone.x)]
        gateway = system.plant(file, "--steps", STEPS, "--realtime", *next(places))
        # With a delay, the cold first step would need a far longer period.
        trajectory = system.out / "trajectory.csv"
        until(lambda: trajectory.exists() and "\n0," in trajectory.read_text(), 120)
        relay.delay(delay_ms / 1000)
        gateway.wait(60 + STEPS * period)
        system.finishes(gateway, *others)
        round_trip = 1000 * np.median(relay.round_trips())
        run = netdmpc.load_run(system.out)
    assert run.summary["solved_steps"] == STEPS, run.summary
    ours, theirs = (np.hstack(list(one.u.values())) for one in (run, alone))
    latency, after, total = (
        np.max(list(values.values()), axis=0)[1:]
        for values in (run.latency_ms, run.exchanges_after, run.exchanges)
    )
    assert latency.min() > 4 * delay_ms, "the delay came too late"
    figures = np.median(latency), latency.max(), np.median(after), np.median(total)
    return f"`{plant}`", variant, round_trip, *figures, np.abs(ours - theirs).max() / np.abs(theirs).max()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=PLANTS)
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    parser.add_argument("--delay", type=float, default=5.0, help="one way, in milliseconds")
    options = parser.parse_args()
    header = ("Plant", "Settings", "Round trip (ms)", "Median (ms)", "Worst (ms)")
    header += ("Exchanges after the measurement", "in all", "Inputs, beside one process")
    rows = (
        measure(plant, variant, options.delay) for plant in options.plants for variant in options.variants
    )
    print_table(f"The {WARM_STEPS} steps after the first, with {options.delay:g} ms one way", header, rows)


if __name__ == "__main__":
    main()
