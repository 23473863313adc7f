"""netdmpc and the central solvers behind one interface: set up once, then solve for each state.

The peers get the problem scaled to unit weights and unit rows, which is their best case here, and
keep their factorisations. Their time excludes that scaling and the building of the matrices.
"""

import time
from collections.abc import Mapping

import numpy as np
from scipy import sparse

import netdmpc
from benchmarks.stacked import Stacked
from netdmpc._arrays import Floats

States = Mapping[str, Floats]


class Ours:
    def __init__(self, network: netdmpc.Network, qp: Stacked, **settings) -> None:
        self._qp, start = qp, time.perf_counter()
        self._controller = netdmpc.Controller(network, **settings)
        self.setup_seconds = time.perf_counter() - start

    def accuracy(self, tolerance: float) -> None:
        for island in self._controller._planner.islands:
            island.shard.method._initial["tolerance"] = tolerance

    def solve(self, states: States, warm: bool) -> tuple[Floats, float, int]:
        """The plan, the seconds until the inputs were at hand, and the iterations."""
        if not warm:
            self._controller.reset()
        start = time.perf_counter()
        result = self._controller.step(states)
        assert result.u and result.status == "solved"
        seconds = time.perf_counter() - start
        return self._qp.plan(result), seconds, result.iterations


class Peer:
    def __init__(self, _network: netdmpc.Network, qp: Stacked, scaled: bool = True, **options) -> None:
        self._qp = qp
        self.unit = 1 / np.sqrt(qp.h) if scaled else np.ones(len(qp.h))
        a = qp.A @ sparse.diags(self.unit)
        self.row = 1 / sparse.linalg.norm(a, axis=1) if scaled else np.ones(a.shape[0])
        # The size of a typical weight is taken out, so that absolute tolerances mean something.
        size = np.sqrt(qp.h.mean())
        self.unit, self.row = (self.unit * size, self.row / size) if scaled else (self.unit, self.row)
        weights = qp.h * self.unit**2 / size**2
        self.P, self.q = sparse.diags(weights, format="csc"), -weights * qp.target / self.unit
        self.A = (sparse.diags(self.row) @ qp.A @ sparse.diags(self.unit)).tocsc()
        self.low, self.high = qp.low / self.unit, qp.high / self.unit
        self.bounded = np.flatnonzero(np.isfinite(qp.low) | np.isfinite(qp.high))
        self.box = sparse.identity(len(qp.h), format="csr")[self.bounded]
        start = time.perf_counter()
        self.set_up(**options)
        self.setup_seconds = time.perf_counter() - start

    def solve(self, states: States, warm: bool) -> tuple[Floats, float, int]:
        start = time.perf_counter()
        x, iterations = self.run(self.row * self._qp.b(states), warm)
        return self.unit * x, time.perf_counter() - start, iterations


class Osqp(Peer):
    def set_up(self, **options) -> None:
        import osqp

        rows, qp = np.zeros(self.A.shape[0]), self._qp
        self._limits = [np.concatenate([rows, side[self.bounded]]) for side in (self.low, self.high)]
        self._solver = osqp.OSQP()
        settings = {
            "verbose": False,
            "check_termination": 1,
            "check_dualgap": False,
            "max_iter": 3000,
        } | options
        self._solver.setup(
            self.P, self.q, sparse.vstack([self.A, self.box], "csc"), *self._limits, **settings
        )
        self.alpha = options["alpha"]
        self._later = qp.shift(qp.columns)
        self._later_rows = np.concatenate(
            [qp.shift(qp.rows), len(rows) + np.searchsorted(self.bounded, self._later[self.bounded])]
        )
        self._last = np.zeros(len(self.q)), np.zeros(len(self._later_rows))

    def relax(self, alpha: float) -> None:
        self._solver.update_settings(alpha=alpha)

    def accuracy(self, tolerance: float) -> None:
        self._solver.update_settings(eps_abs=tolerance / 100, eps_rel=tolerance)

    def run(self, b: Floats, warm: bool) -> tuple[Floats, int]:
        for side in self._limits:
            side[: len(b)] = b
        self._solver.update(l=self._limits[0], u=self._limits[1])
        self._solver.warm_start(x=warm * self._last[0][self._later], y=warm * self._last[1][self._later_rows])
        result = self._solver.solve(raise_error=False)
        self._last = result.x, result.y
        return result.x, result.info.iter


class Piqp(Peer):
    def set_up(self) -> None:
        import piqp

        self._solver = piqp.SparseSolver()
        self._solver.settings.check_duality_gap = False
        self._solver.setup(self.P, self.q, self.A, np.zeros(self.A.shape[0]), x_l=self.low, x_u=self.high)

    def accuracy(self, tolerance: float) -> None:
        self._solver.settings.eps_abs, self._solver.settings.eps_rel = tolerance / 100, tolerance

    def run(self, b: Floats, _warm: bool) -> tuple[Floats, int]:
        self._solver.update(b=b)
        self._solver.solve()
        return self._solver.result.x, self._solver.result.info.iter


class Clarabel(Peer):
    def set_up(self) -> None:
        import clarabel

        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = self._settings.presolve_enable = (
            self._settings.iterative_refinement_enable
        ) = False
        self._limits = np.concatenate([self.high[self.bounded], -self.low[self.bounded]])
        cones = [clarabel.ZeroConeT(self.A.shape[0]), clarabel.NonnegativeConeT(len(self._limits))]
        matrix, b = (
            sparse.vstack([self.A, self.box, -self.box], "csc"),
            np.concatenate([0 * self.row, self._limits]),
        )
        self._solver = clarabel.DefaultSolver(self.P, self.q, matrix, b, cones, self._settings)

    def accuracy(self, tolerance: float) -> None:
        self._settings.tol_feas = self._settings.tol_gap_abs = self._settings.tol_gap_rel = tolerance
        self._solver.update(settings=self._settings)

    def run(self, b: Floats, _warm: bool) -> tuple[Floats, int]:
        self._solver.update(b=np.concatenate([b, self._limits]))
        solution = self._solver.solve()
        return np.array(solution.x), solution.iterations
