"""Closed loops at three sizes: netdmpc with default settings against central solvers."""

import argparse
import ctypes
import gc
import logging
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np

import netdmpc
from benchmarks import plants
from benchmarks.harness import apart, figure, print_table
from benchmarks.rounds import disturbed
from benchmarks.solvers import Daqp, Hpipm, Osqp, Ours, Piqp, Sample
from benchmarks.stacked import Stacked
from netdmpc import examples

ERROR, STEPS, TURNS = 1e-3, 12, 5
# A slower loop is cut short. The quicker ones take turns for as long again.
MOST_SECONDS = 6.0
SPARSE = ("OSQP", "PIQP")
TOLERANCES = 10 ** -np.arange(1, 10, 0.5)
PLANTS: dict[str, Callable[[int], Any]] = {
    "power areas": lambda count: examples.power_grid(count).to_dict(),
    "grid": partial(plants.grid, planar=True),
    "masses": plants.masses,
    "platoon": plants.platoon,
    "lattice": plants.lattice,
    "zones": partial(plants.zones, planar=True),
    "water": plants.water,
}
# Each peer's settings, of which the quickest counts; and the most subsystems that its dense algebra is given.
PEERS: dict[str, tuple[list[Callable[..., Any]], int]] = {
    "OSQP": (
        [
            Osqp,
            partial(Osqp, scaled=True, scaling=0),
            *(partial(Osqp, rho=rho, adaptive_rho=False) for rho in (0.1, 1.0, 10.0)),
            *(partial(Osqp, rho=rho, adaptive_rho=False, scaled=True, scaling=0) for rho in (0.1, 1.0, 10.0)),
        ],
        10**6,
    ),
    "PIQP": ([Piqp, partial(Piqp, kkt_solver="sparse_multistage")], 10**6),
    "DAQP": ([Daqp, partial(Daqp, shifted=True)], 300),
    "HPIPM": ([Hpipm], 300),
}


class Loop:
    """The samples of a closed loop from its first step, and their optima. The peers check those."""

    def __init__(self, project: dict) -> None:
        self.network = netdmpc.Network.from_dict(project)
        self.qp, rng = Stacked(self.network), np.random.default_rng(0)
        exact = netdmpc.Controller(self.network, metric="tree", tolerance=1e-7)
        parts = self.network._project.subsystems
        self.samples, self.optima = [Sample(self.network.x0, {n: p.u_prev for n, p in parts.items()})], []
        for _ in range(STEPS + 1):
            result = exact.step(self.samples[-1].x)
            assert result.status == "solved", result.message
            self.optima.append(self.qp.plan(result))
            self.samples.append(Sample(disturbed(result, rng), result.u))
        self.active = np.mean([*map(self._active, self.samples[1:], self.optima[1:])]) / len(parts)

    def _active(self, sample: Sample, plan: np.ndarray) -> int:
        qp, y = self.qp, np.zeros(len(self.qp.h))
        y[~qp.is_rate] = plan
        y[qp.is_rate] = (qp.b(*sample) - qp.A @ y)[qp.is_rate[~qp.is_input]]
        return np.count_nonzero((y <= qp.low + 1e-9) | (y >= qp.high - 1e-9))

    def ours(self, **settings: Any) -> dict[str, Any]:
        solver = Ours(self.network, self.qp, **settings)
        times = self._times(solver, np.inf)
        assert times, "a plan is off"
        metric = solver.controller._planner.islands[0].shard.choice.metric
        return {"times": times, "metric": metric, "setup": solver.setup_seconds}

    def peer(self, make: Callable[..., Any], start: int, most: float) -> dict[str, Any] | None:
        """At the loosest tolerance, from the `start`-th on, that keeps every plan within the error."""
        solver = make(self.network, self.qp)
        for index in range(start, len(TOLERANCES)):
            solver.accuracy(TOLERANCES[index])
            if times := self._times(solver, most):
                return {"times": self._best(solver, times), "index": index}
        return None

    def race(self, peers: dict[str, tuple[Callable[..., Any], int]], **settings: Any) -> dict[str, Any]:
        """By turns, so that all meet the same machine, whose speed drifts. Each step keeps its best time."""
        solvers = {"netdmpc": Ours(self.network, self.qp, **settings)}
        for name, (make, index) in peers.items():
            solvers[name] = make(self.network, self.qp)
            solvers[name].accuracy(TOLERANCES[index])
        turns: dict[str, list] = {name: [] for name in solvers}
        end = time.monotonic() + MOST_SECONDS
        while time.monotonic() < end or len(turns["netdmpc"]) < 2:
            for name, solver in solvers.items():
                turns[name].append(self._times(solver, np.inf))
        whole = {name: [*filter(None, times)] for name, times in turns.items()}
        return {"times": {name: np.min(times, axis=0).tolist() for name, times in whole.items() if times}}

    def _times(self, solver: Any, most: float) -> list[float] | None:
        """Of the warm steps. None if a plan is off; cut short once they have taken `most` seconds."""
        solver.start_from(self.samples[0])
        times: list[float] = []
        for sample, optimum in zip(self.samples[1:], self.optima[1:], strict=False):
            plan, seconds, _ = solver.solve(sample, warm=True)
            if not self.qp.error(plan, optimum) <= ERROR:
                return None
            times.append(seconds)
            if sum(times) > most:
                break
        return times

    def _best(self, solver: Any, times: list[float]) -> list[float]:
        """A quick loop runs again, so that luck does not choose the setting."""
        turns = [times]
        for _ in range(min(TURNS, int(1 / sum(times))) if len(times) == STEPS else 0):
            turns += filter(None, [self._times(solver, np.inf)])
        return np.min(turns, axis=0).tolist()


def behind(result: dict[str, Any], other: dict[str, Any]) -> float:
    """How many times as long the first took, on the steps that both did."""
    steps = min(len(result["times"]), len(other["times"]))
    return sum(result["times"][:steps]) / sum(other["times"][:steps])


def compare(name: str, options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """Settings that are far behind at one size are not tried at the next, nor is a peer that is."""
    entrants = {peer: [(make, 0) for make in PEERS[peer][0]] for peer in options.peers}
    for size in options.sizes:
        loop = Loop(PLANTS[name](size))
        # Or a solver would seem to add nothing, by using memory that the reference has left free.
        gc.collect()
        ctypes.CDLL(None).malloc_trim(0)
        ours = apart(partial(loop.ours, metric=options.metric))
        found = {"plant": name, "size": size, "active": float(loop.active), "netdmpc": ours}
        finalists = {}
        for peer in (peer for peer in entrants if size <= PEERS[peer][1]):
            results: list[tuple[float, dict[str, Any], Any]] = []
            for make, start in entrants[peer]:
                most = min([MOST_SECONDS, *(2 * sum(result["times"]) for _, result, _ in results)])
                if result := apart(partial(loop.peer, make, start, most), options.patience):
                    results.append((behind(result, ours), result, make))
            results.sort(key=itemgetter(0))
            # A loop that was cut short may have met its tolerance by luck, so a whole one counts first.
            _, found[peer], make = max(results, key=lambda r: len(r[1]["times"]), default=(None,) * 3)
            if found[peer] and len(found[peer]["times"]) == STEPS:
                finalists[peer] = make, found[peer]["index"]
            near = [(make, max(r["index"] - 1, 0)) for lag, r, make in results if lag < 2.5 * results[0][0]]
            entrants[peer] = near[: 4 if size < 100 else 2]
        if sum(ours["times"]) < MOST_SECONDS:
            for solver, times in apart(partial(loop.race, finalists, metric=options.metric))["times"].items():
                found[solver]["times"] = times
        lags = {peer: behind(found[peer], ours) for peer in SPARSE if found.get(peer)}
        entrants = {
            p: e
            for p, e in entrants.items()
            if size < 100 or lags.get(p, 0) < 5 * min([*lags.values(), np.inf])
        }
        yield found | {"lead": min(lags.values(), default=None)}


def _cell(found: dict[str, Any], solver: str) -> str:
    if not (result := found.get(solver)):
        return "too slow" * (solver in found)
    times = 1000 * np.array(result["times"])
    return f"{figure(float(times.mean()))} / {figure(float(times.max()))}{'*' * (len(times) < STEPS)}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[10, 100, 1000])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--metric", default="auto")
    parser.add_argument("--patience", type=float, default=60.0, help="seconds for each setting of a peer")
    options, everything = parser.parse_args(), []
    logging.getLogger("netdmpc").setLevel(logging.ERROR)

    def rows() -> Iterator[list]:
        for found in (found for name in options.plants for found in compare(name, options)):
            everything.append(found)
            dense = behind(found["DAQP"], found["netdmpc"]) if found.get("DAQP") else None
            cells = (_cell(found, solver) for solver in ("netdmpc", *options.peers))
            yield [found["plant"], found["size"], found["active"], *cells, found["lead"], dense]

    header = (
        "Plant",
        "Size",
        "Active bounds a subsystem",
        "netdmpc",
        *options.peers,
        "Lead on OSQP and PIQP",
        "On DAQP",
    )
    print_table("Milliseconds a warm step, mean / worst (* the first steps only)", header, rows())
    if leads := [found["lead"] for found in everything if found["lead"]]:
        print(f"\nLead in the geometric mean: {np.exp(np.log(leads).mean()):.2f}")
    growth = []
    for before, found in pairwise([None, *everything]):
        ours, smaller = (
            found["netdmpc"],
            before["netdmpc"] if before and before["size"] < found["size"] else None,
        )
        ratios = [behind(ours, smaller), ours["added_mb"] / smaller["added_mb"]] if smaller else [None] * 2
        growth.append(
            [found["plant"], found["size"], ours["metric"], ours["setup"], ours["added_mb"], *ratios]
        )
    header = ("Plant", "Size", "Metric", "Set-up (s)", "Memory (MB)", "Growth of time", "Of memory")
    print_table("From one size to the next", header, growth)


if __name__ == "__main__":
    main()
