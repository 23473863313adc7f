"""Closed loops at three sizes: netdmpc with default settings against central solvers."""

import argparse
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

import netdmpc
from benchmarks import plants
from benchmarks.harness import apart
from benchmarks.rounds import disturbed
from benchmarks.solvers import Daqp, Hpipm, Osqp, Ours, Piqp, Sample
from benchmarks.stacked import Stacked
from netdmpc import examples

ERROR, STEPS, TURNS = 1e-3, 12, 3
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

    def __init__(self, project: dict, steps: int = STEPS) -> None:
        self.network = netdmpc.Network.from_dict(project)
        self.qp, rng = Stacked(self.network), np.random.default_rng(0)
        exact = netdmpc.Controller(self.network, tolerance=1e-7)
        parts = self.network._project.subsystems
        self.samples, self.optima = [Sample(self.network.x0, {n: p.u_prev for n, p in parts.items()})], []
        for _ in range(steps + 1):
            result = exact.step(self.samples[-1].x)
            assert result.status == "solved", result.message
            self.optima.append(self.qp.plan(result))
            self.samples.append(Sample(disturbed(result, rng), result.u))

    def times(self, solver: Any, most: float = np.inf) -> list[float] | None:
        """Of the warm steps. None if a plan is off; cut short once they have taken `most` seconds."""
        times: list[float] = []
        for step, (sample, optimum) in enumerate(zip(self.samples, self.optima, strict=False)):
            plan, seconds, _ = solver.solve(sample, step > 0)
            if not self.qp.error(plan, optimum) <= ERROR:
                return None
            times += [seconds] * (step > 0)
            if sum(times) > most:
                break
        return times

    def ours(self) -> dict[str, Any]:
        solver = Ours(self.network, self.qp)
        metric = solver.controller._planner.islands[0].shard.choice.metric
        return self._best_of(solver, self.times(solver)) | {"metric": metric, "setup": solver.setup_seconds}

    def peer(self, make: Callable[..., Any], start: int, most: float) -> dict[str, Any]:
        """At the loosest tolerance, from the `start`-th on, that keeps every plan within the error."""
        solver = make(self.network, self.qp)
        for index in range(start, len(TOLERANCES)):
            solver.accuracy(TOLERANCES[index])
            if times := self.times(solver, most):
                return self._best_of(solver, times) | {"index": index}
        return {"mean": np.inf}

    def _best_of(self, solver: Any, times: list[float] | None) -> dict[str, Any]:
        """A quick loop runs again, and each step keeps its best time."""
        assert times, "a plan is off"
        turns, start = [times], time.perf_counter()
        while len(times) == len(self.optima) - 1 and sum(times) < 0.5 and len(turns) < TURNS:
            turns += filter(None, [self.times(solver)])
            if time.perf_counter() - start > 5:
                break
        best = np.min(turns, axis=0)
        return {"mean": best.mean(), "worst": best.max(), "steps": len(best)}


def compare(
    name: str, sizes: Sequence[int], peers: Sequence[str], patience: float
) -> Iterator[dict[str, Any]]:
    """Settings that are far behind at one size are not tried at the next."""
    entrants = {peer: [(make, 0) for make in PEERS[peer][0]] for peer in peers}
    for size in sizes:
        loop = Loop(PLANTS[name](size))
        found = {"plant": name, "size": size, "netdmpc": apart(loop.ours)}
        for peer in (peer for peer in peers if size <= PEERS[peer][1]):
            results: list[tuple[dict[str, Any], Any]] = []
            for make, start in entrants[peer]:
                most = min([patience / 4, *(1.5 * STEPS * result["mean"] for result, _ in results)])
                result = apart(partial(loop.peer, make, start, most), patience)
                results += [(result, make)] if result and result["mean"] < np.inf else []
            results.sort(key=lambda pair: pair[0]["mean"])
            found[peer] = results[0][0] if results else None
            near = [pair for pair in results if pair[0]["mean"] < 1.5 * results[0][0]["mean"]]
            entrants[peer] = [
                (make, max(r["index"] - 1, 0)) for r, make in near[: 3 if size < 100 else 1]
            ] or entrants[peer][:1]
        yield found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--plants", nargs="+", choices=PLANTS, default=list(PLANTS))
    parser.add_argument("--sizes", nargs="+", type=int, default=[10, 100, 1000])
    parser.add_argument("--peers", nargs="*", choices=PEERS, default=list(PEERS))
    parser.add_argument("--patience", type=float, default=40.0, help="seconds for each setting of a peer")
    options = parser.parse_args()
    for name in options.plants:
        for found in compare(name, options.sizes, options.peers, options.patience):
            print(
                found["plant"],
                found["size"],
                found["netdmpc"]["metric"],
                *(
                    f"{k} {1000 * v['mean']:.3g}/{1000 * v['worst']:.3g} ({v['steps']},{v.get('index')})"
                    if v
                    else f"{k} none"
                    for k, v in list(found.items())[2:]
                ),
                sep="  ",
                flush=True,
            )


if __name__ == "__main__":
    main()
