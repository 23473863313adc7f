"""The paper's table, with our methods added. Every method stops at the same true error."""

import argparse
import os
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain

import numpy as np

import netdmpc
from benchmarks.baselines import Admm, DualGradient, Iterates, NewtonCg
from benchmarks.harness import figure, print_table
from benchmarks.solvers import Ours, Sample, States
from benchmarks.stacked import Stacked
from netdmpc import examples

ERROR, ROUGH_ERROR = 1e-4, 1e-2
# Name -> settings, and the paper's mean iterations at 500 subsystems.
OURS = {
    "Algorithm 4": ({"algorithm": "parallel", "restart": False}, 16.2),
    "`trace`": ({"metric": "trace", "restart": False}, 523.7),
    "`norm2`": ({"metric": "norm2", "restart": False}, 6114.7),
    "`norm1`": ({"metric": "norm1", "restart": False}, 9923.2),
    "`trace`, restart": ({"metric": "trace"}, None),
    "`block`, restart": ({"metric": "block"}, None),
    "`overlap`, restart": ({}, None),
}


class Stepped:
    """Our solver, one iteration at a time."""

    def __init__(self, network: netdmpc.Network, **settings) -> None:
        self._controller = netdmpc.Controller(network, tolerance=1e-6, max_iterations=10**8, **settings)
        (self._island,) = self._controller._planner.islands
        workspace, self._parallel = self._island.shard.workspace, settings.get("algorithm") == "parallel"
        slots = np.arange(len(workspace.primal.y))
        self._plan = np.concatenate(
            [workspace.variables.view(slots, name)[:, 1:].T.ravel() for name in network.names]
        )

    def iterates(self, states: States) -> Iterates:
        planner, shard = self._controller._planner, self._island.shard
        planner.cool()
        planner.begin(np.concatenate(list(states.values())), planner.memory.u_prev)
        # Without peers, a solve pauses before each iteration, and ends after the last.
        for k, _ in enumerate(chain(self._island.step({}), [None])):
            if k:
                rounds = (2 * k, 2 * k) if self._parallel else (int(shard.workspace.state["exchanges"]), 0)
                yield shard.workspace.primal.y[self._plan], k, *rounds


def follow(
    iterates: Iterates, qp: Stacked, optimum: np.ndarray, seconds: float, most: float = np.inf
) -> list[float]:
    """Iterations, local and global rounds, seconds, iterations to a rough plan, and error, at the end."""
    spent, start, checked, rough = 0.0, time.perf_counter(), None, np.inf
    for plan, *counts in iterates:
        spent += time.perf_counter() - start
        # Late in a long run a few iterations matter little, and the check is as dear as one.
        if plan is not checked and counts[0] % (1 + counts[0] // 500) == 0:
            error, checked = qp.error(plan, optimum), plan
        if error <= ROUGH_ERROR:
            rough = min(rough, counts[0])
        if error <= ERROR or spent > seconds or counts[0] >= most:
            break
        start = time.perf_counter()
    return [*counts, spent, rough, error]


def best_admm(qp: Stacked, states: States, optimum: np.ndarray, seconds: float) -> Admm:
    """Walks along powers of two while that helps, then tries the half steps."""
    admm, tried = Admm(qp), {}

    def needs(power: float) -> tuple[float, float]:
        if power not in tried:
            admm.rho = 2.0**power
            result = follow(
                admm.iterates(qp.b(states)), qp, optimum, seconds, min(tried.values(), default=[np.inf])[0]
            )
            tried[power] = result[0] if result[-1] <= ERROR else np.inf, result[-1]
        return tried[power]

    power = 2.0
    for stride in (1.0, 0.5):
        while (better := min((power, power + stride, power - stride), key=needs)) != power:
            power = better
    admm.rho = 2.0**power
    return admm


def rows(network: netdmpc.Network, count: int, seconds: float, metrics: list[str]) -> Iterator[list]:
    qp, states = Stacked(network), [examples.random_state(network, seed) for seed in range(count)]
    exact = Ours(network, qp, tolerance=1e-8)
    optima = [exact.solve(Sample(x), warm=False)[0] for x in states]

    def row(name: str, iterates, published: float | None = None) -> list:
        results = []
        for x, optimum in zip(states, optima, strict=True):
            results.append(follow(iterates(x), qp, optimum, seconds))
            if (error := results[-1][-1]) > ERROR:
                return [
                    name,
                    published,
                    f"over {results[-1][0]:,}, at an error of {error:.0e}",
                    *[None] * 4,
                    f"over {seconds:g}",
                    None,
                ]
        mean, most = np.mean(results, axis=0).tolist(), np.max(results, axis=0).astype(int).tolist()
        return [name, published, mean[0], mean[1], most[1], mean[2] or None, most[2] or None, *mean[3:5]]

    for name, (settings, published) in OURS.items():
        if not metrics or settings.get("metric") in metrics:
            yield row(name, Stepped(network, **settings).iterates, published and f"{published:,}")
    if metrics:
        return
    controller, results = netdmpc.Controller(network), []
    for x in states:
        controller.reset()
        results.append(controller.step(x))
    exchanges = [result.exchanges for result in results]
    iterations = float(np.mean([result.iterations for result in results]))
    yield [
        "the same, to its own stopping rule",
        None,
        iterations,
        float(np.mean(exchanges)),
        max(exchanges),
        *[None] * 4,
    ]
    admm = best_admm(qp, states[0], optima[0], seconds)
    for name, make in (
        (f"ADMM, ρ = {figure(admm.rho)}", lambda _: admm),
        ("dual Newton-CG", NewtonCg),
        ("dual gradient", DualGradient),
    ):
        yield row(name, partial(lambda method, x: method.iterates(qp.b(x)), make(qp)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--subsystems", type=int, default=500)
    parser.add_argument("--states", type=int, default=3, help="how many initial states")
    parser.add_argument("--input-bounds", type=float, default=1.0, help="a factor on the input bounds")
    parser.add_argument("--seconds", type=float, default=300.0, help="the longest that one solve may take")
    parser.add_argument("--only", nargs="+", default=[], metavar="METRIC", help="just these metrics' rows")
    options = parser.parse_args()
    network = examples.random_network(options.subsystems, input_bounds=options.input_bounds)
    header = (
        "method",
        "paper's iterations",
        "iterations",
        "local rounds",
        "max",
        "global rounds",
        "max",
        "time (s)",
        f"iterations to {ROUGH_ERROR:g}",
    )
    with tempfile.TemporaryDirectory() as cache:
        netdmpc.Controller(examples.random_network(1))
        os.environ["NETDMPC_CACHE"], start = cache, time.perf_counter()
        if not options.only or "trace" in options.only:
            netdmpc.Controller(network, metric="trace")
            print(
                f"Computing `trace` takes {(time.perf_counter() - start) / options.subsystems:.3f} s a node."
            )
        title = (
            f"{options.subsystems} subsystems, {options.states} initial states, to a true error of {ERROR:g}"
        )
        print_table(title, header, rows(network, options.states, options.seconds, options.only))


if __name__ == "__main__":
    main()
