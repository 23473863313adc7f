"""Each tool gets the same states, those of the optimal closed loop, with all its agents in one process."""

import argparse
import logging
import os
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import partial
from importlib import import_module
from importlib.metadata import version
from pathlib import Path
from typing import Any
from unittest.mock import patch

import numpy as np

from benchmarks.frameworks import plant
from benchmarks.harness import apart, print_table

# AgentLib's ADMM runs a set number of iterations. Of the penalties 1, 2, 4 and 10, this one ends nearest to
# the optimum, and OSQP is as quick as any of its solvers here.
OSQP = {"name": "osqp", "options": {"osqp": {"eps_abs": 1e-5, "eps_rel": 1e-5, "verbose": False}}}
TUNED = {"solver": OSQP, "penalty_factor": 2, "max_iterations": 30}


def netdmpc_traffic(control: Any, states: np.ndarray) -> tuple[float, float]:
    """The same steps with a shard for each mass. A message goes to one neighbour."""
    from tests.shards import Shards

    network, traffic = control.network, Counter()
    shards = Shards(network, {name: name for name in network.names}, traffic)
    traffic.clear()
    rounds = [shards.step(dict(zip(network.names, x, strict=True)))[2] for x in states]
    return np.mean(rounds), traffic.total() / len(states)


def agentlib_traffic(control: Any, states: np.ndarray) -> tuple[float, float]:
    """Of one more step, since all are alike. A message is published once, for up to two other agents."""
    admm = type(control.modules[0])
    send = admm.send_coupling_variable
    with patch.object(admm, "send_coupling_variable", autospec=True, side_effect=send) as sent:
        control.step(states[-1])
    return sent.call_count / sum(len(module.config.couplings) for module in control.modules), sent.call_count


def measure(script: str, settings: dict, traffic: Callable | None, steps: int) -> dict[str, Any]:
    # Banners and notices would break up the table. This process ends with the measurement.
    os.dup2(2, 1)
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    module = import_module(f"{__package__}.{script}")
    states, optima = plant.closed_loop(steps)
    control, seconds, inputs = module.Control(**settings), [], []
    for x in states:
        start = time.process_time()
        inputs.append(control.step(x))
        seconds.append(time.process_time() - start)
    lines = [line for line in Path(module.__file__).read_text().splitlines() if line.strip()]
    times = 1000 * np.percentile(seconds, [50, 100])
    counts = traffic(control, states) if traffic else (None, None)
    return {"row": [len(lines), *times, *counts, np.abs(inputs - optima).max()]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=30)
    steps = parser.parse_args().steps
    agentlib = f"AgentLib-MPC {version('agentlib-mpc')}"
    tools = {
        "netdmpc": ("with_netdmpc", {}, netdmpc_traffic),
        f"do-mpc {version('do-mpc')}, central": ("with_do_mpc", {}, None),
        f"{agentlib}, defaults": ("with_agentlib", {"solver": {"name": "ipopt"}}, agentlib_traffic),
        f"{agentlib}, tuned": ("with_agentlib", TUNED, agentlib_traffic),
    }

    def row(name: str) -> list:
        # Apart, since AgentLib's broker is one for the process, and would go on serving the earlier agents.
        if (figures := apart(partial(measure, *tools[name], steps))) is None:
            raise SystemExit(f"{name} failed")
        return [name, *figures["row"]]

    active = np.mean(np.abs(plant.closed_loop(steps)[1]) > plant.MOST_FORCE - 1e-9)
    print_table(
        f"{plant.COUNT} masses over {steps} steps, {active:.0%} of the inputs at a bound; processor time",
        ("", "lines", "median step (ms)", "worst", "rounds a step", "messages a step", "largest input error"),
        map(row, tools),
    )


if __name__ == "__main__":
    main()
