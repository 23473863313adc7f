"""netdmpc against OSQP, PIQP and Clarabel, all stopped at the same true error."""

import os
from collections.abc import Callable, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

import netdmpc
from benchmarks.harness import apart, print_table
from benchmarks.solvers import Clarabel, Osqp, Ours, Piqp, Sample
from benchmarks.stacked import Stacked
from netdmpc import examples

ERROR = 1e-4
HEADER = (
    "solver",
    "set-up (s)",
    "solve (ms)",
    "iterations",
    "true error",
    "memory (MB)",
    "against the fastest peer",
)


class Task:
    """A network to solve from cold, and its optimum. That the peers reach it is its check."""

    def __init__(self, network: netdmpc.Network) -> None:
        self.network, self.sample, self.qp = network, Sample(network.x0), Stacked(network)
        self.optimum = Ours(network, self.qp, tolerance=1e-8).solve(self.sample, warm=False)[0]

    def attempt(self, solver: Any, tolerance: float | None = None) -> dict[str, float]:
        if tolerance:
            solver.accuracy(tolerance)
        plan, seconds, iterations = solver.solve(self.sample, warm=False)
        error = self.qp.error(plan, self.optimum)
        return {"tolerance": tolerance, "seconds": seconds, "iterations": iterations, "error": error}

    def ours(self, threads: str = "", **settings: Any) -> dict[str, Any]:
        """With default settings."""
        os.environ["NETDMPC_THREADS"] = threads
        solver = Ours(self.network, self.qp, **settings)
        # The first solve also touches its memory for the first time, as a peer's search for a tolerance does.
        result = [self.attempt(solver) for _ in range(2)][-1]
        assert result["error"] <= ERROR
        return result | {"setup": solver.setup_seconds}

    def _relax(self, solver: Osqp, tolerance: float, alphas: set[float]) -> float:
        """Leaves the solver at its best α. Returns the tolerance to go on with."""
        trials = []
        for alpha in sorted(alphas, reverse=True):
            solver.relax(alpha)
            result = self.attempt(solver, tolerance)
            # The iterations that it would take to the wanted error, converging linearly.
            needed = result["iterations"] * np.log(ERROR) / np.log(min(result["error"], 0.5))
            trials.append((needed, alpha, result["error"]))
            if len(trials) > 1 and needed > trials[-2][0]:
                break
        _, alpha, error = min(trials)
        solver.relax(alpha)
        return tolerance * np.clip(0.8 * ERROR / error, 0.1, 10)

    def measure(
        self, make: Callable[..., Any], tolerance: float, tries: int, alphas: Sequence[float] = ()
    ) -> dict[str, Any]:
        """The quickest of a few tolerances that reaches the error."""
        solver, passed = make(self.network, self.qp), []
        if alphas:
            tolerance = self._relax(solver, tolerance, {*alphas, solver.alpha})
        for count in range(tries + 4):
            result = self.attempt(solver, tolerance)
            passed += [result] * bool(result["error"] <= ERROR)
            if passed and count + 1 >= tries:
                return min(passed, key=lambda result: result["seconds"]) | {"setup": solver.setup_seconds}
            tolerance = min(tolerance * np.clip(0.8 * ERROR / max(result["error"], 1e-300), 0.1, 2), 0.1)
        return {"seconds": np.inf, "iterations": np.inf, "tolerance": tolerance}


def tuned_osqp(task: Task) -> tuple[Callable[..., Osqp], float]:
    """OSQP's best scaling, ρ and α on a small task of the same kind, and a tolerance to begin with."""

    def trial(scaled: bool, rho: float, alpha: float) -> tuple[float, Callable[..., Osqp], float]:
        make = partial(
            Osqp,
            scaled=scaled,
            rho=rho,
            alpha=alpha,
            adaptive_rho=False,
            scaling=0 if scaled else 10,
            check_termination=1,
        )
        result = task.measure(partial(make, max_iter=400), 1e-4, 1)
        return result["iterations"], make, result["tolerance"]

    coarse = [trial(scaled, rho, 1.6) for scaled, rho in product((True, False), (0.01, 0.1, 1.0, 10.0))]
    best = min(coarse, key=lambda entry: entry[0])[1].keywords
    fine = [
        trial(best["scaled"], best["rho"] * factor, alpha)
        for factor, alpha in product((0.3, 1, 3), (1.0, 1.3, 1.8))
    ]
    return min(coarse + fine, key=lambda entry: entry[0])[1:]


def compare(title: str, task: Task, small: Task, patience: float, parallel: bool) -> None:
    """The interior-point solvers get `patience` seconds for set-up and one solve."""
    osqp, tolerance = tuned_osqp(small)
    # The best α changes with the size, and costs no factorisation, so it is chosen on the task itself.
    peers = {"OSQP": (partial(task.measure, osqp, tolerance, 1, alphas=(1.3, 1.6)), None)}
    for name, kind in (("PIQP", Piqp), ("Clarabel", Clarabel)):
        # Apart as well: once Clarabel has started its threads, it hangs in a forked process.
        make = partial(kind, scaled=True)
        start = apart(partial(small.measure, make, 1e-3, 4))["tolerance"]
        peers[name] = partial(task.measure, make, start, 1), patience
    ours = {"netdmpc": task.ours, "netdmpc, one thread": partial(task.ours, threads="1")}
    ours |= {"netdmpc, Algorithm 4": partial(task.ours, algorithm="parallel")} if parallel else {}
    results = {name: apart(run) for name, run in ours.items()} | {
        name: apart(*run) for name, run in peers.items()
    }
    fastest = min(results[name]["seconds"] for name in peers if results[name])
    rows = [
        (
            name,
            r["setup"],
            1000 * r["seconds"],
            r["iterations"],
            r["error"],
            round(r["added_mb"]),
            f"{fastest / r['seconds']:.2g}×",
        )
        if r and "setup" in r
        else (
            name,
            None,
            f"over {patience:g} s with set-up" if not r else "missed the error",
            None,
            None,
            None,
            None,
        )
        for name, r in results.items()
    ]
    print_table(title, HEADER, rows)


def random_networks(size: int, patience: float) -> None:
    for bounds, title in ((1.0, "the paper's recipe"), (0.03, "input bounds cut to 3 %")):
        networks = (examples.random_network(count, input_bounds=bounds) for count in (size, min(size, 16)))
        large, small = (Task(network) for network in networks)
        compare(f"{size} random subsystems, {title}, from cold", large, small, patience, parallel=bounds == 1)
