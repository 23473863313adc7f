"""netdmpc and the central solvers behind one interface: set up once, then solve for each state.

The peers keep their factorisations. Their time leaves out the building of matrices and, but for the
condensed problem, of the vectors; ours is all of `Controller.step`.
"""

import time
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

import netdmpc
from benchmarks.central_qp import CentralQp
from benchmarks.stacked import Stacked
from netdmpc._arrays import Floats

States = Mapping[str, Floats]


class Sample(NamedTuple):
    x: States
    u_prev: States | None = None


class Ours:
    def __init__(self, network: netdmpc.Network, qp: Stacked, **settings) -> None:
        self._qp, start = qp, time.perf_counter()
        self.controller = netdmpc.Controller(network, **settings)
        self.setup_seconds = time.perf_counter() - start

    def start_from(self, sample: Sample) -> None:
        self.solve(sample, warm=False)

    def solve(self, sample: Sample, warm: bool) -> tuple[Floats, float, int]:
        """The plan, the seconds until the inputs were at hand, and the iterations."""
        if not warm:
            self.controller.reset()
        start = time.perf_counter()
        result = self.controller.step(sample.x, None if warm else sample.u_prev)
        assert result.u and result.status == "solved", result.message
        seconds = time.perf_counter() - start
        return self._qp.plan(result), seconds, result.iterations


class Peer:
    """With `scaled`, it gets unit weights and unit rows."""

    def __init__(self, _network: netdmpc.Network, stacked: Stacked, scaled: bool = False, **options) -> None:
        self._stacked, self.qp = stacked, (qp := CentralQp(stacked))
        self.unit = 1 / np.sqrt(np.where((qp.weight > 0) & scaled, qp.weight, 1.0))
        unit = sparse.diags(self.unit)
        self.row = 1 / sparse.linalg.norm(qp.A @ unit, axis=1) if scaled else np.ones(qp.A.shape[0])
        self.P, self.G = sparse.triu(unit @ qp.P @ unit, format="csc"), (qp.G @ unit).tocsc()
        self.A = (sparse.diags(self.row) @ qp.A @ unit).tocsc()
        self.w_low, self.w_high = qp.w_low / self.unit, qp.w_high / self.unit
        self.bounded = np.flatnonzero(np.isfinite(qp.w_low) | np.isfinite(qp.w_high))
        self.box = sparse.identity(len(self.unit), format="csr")[self.bounded]
        self.q_varies = bool(qp.q.matrix.count_nonzero())
        start = time.perf_counter()
        self.set_up(**options)
        self.setup_seconds = time.perf_counter() - start

    def vectors(self, given: Floats | None = None) -> tuple:
        """q, b, and the bounds on G w."""
        qp = self.qp
        given = np.zeros(qp.b.matrix.shape[1]) if given is None else given
        return self.unit * qp.q(given), self.row * qp.b(given), qp.low - qp.g(given), qp.high - qp.g(given)

    def start_from(self, sample: Sample) -> None:
        """Before a closed loop, for those that start warm."""

    def plan(self, w: Floats) -> Floats:
        return (self.unit * w)[self.qp.plan]

    def solve(self, sample: Sample, warm: bool) -> tuple[Floats, float, int]:
        vectors = self.vectors(self._stacked.given(*sample))
        start = time.perf_counter()
        w, iterations = self.run(*vectors, warm)
        seconds = time.perf_counter() - start
        return self.plan(w), seconds, iterations


class Osqp(Peer):
    """Warm-started from its last solution, shifted."""

    def set_up(self, **options) -> None:
        import osqp

        self._solver = osqp.OSQP()
        settings = {"verbose": False, "check_termination": 5, "check_dualgap": False, "max_iter": 20_000}
        q, low, high = self.vectors()
        rows = sparse.vstack([self.A, self.G, self.box], "csc")
        self._solver.setup(self.P, q, rows, low, high, **settings | options)
        self._later = (
            self.qp.later(len(q)),
            self.qp.later(self.A.shape[0], self.G.shape[0], len(self.bounded)),
        )
        self._last, self._first = (np.zeros(len(q)), np.zeros(len(low))), None
        self.alpha, self._tolerance = options.get("alpha", 1.6), 1.0

    def vectors(self, given: Floats | None = None) -> tuple:
        q, b, *limits = super().vectors(given)
        boxes = self.w_low[self.bounded], self.w_high[self.bounded]
        return q, *(np.concatenate([b, *pair]) for pair in zip(limits, boxes, strict=True))

    def start_from(self, sample: Sample) -> None:
        if self._first is None:
            self.solve(sample, warm=False)
            self._first = self._last
        self._last = self._first

    def relax(self, alpha: float) -> None:
        self._solver.update_settings(alpha=alpha)

    def accuracy(self, tolerance: float) -> None:
        # A first step that is within 1e-4 is as good a warm start as any.
        self._first, self._tolerance = None if self._tolerance > 1e-4 else self._first, tolerance
        self._solver.update_settings(eps_abs=tolerance / 100, eps_rel=tolerance)

    def run(self, q: Floats, low: Floats, high: Floats, warm: bool) -> tuple[Floats, int]:
        self._solver.update(q=q if self.q_varies else None, l=low, u=high)
        x, y = (warm * last[later] for last, later in zip(self._last, self._later, strict=True))
        self._solver.warm_start(x=x, y=y)
        result = self._solver.solve(raise_error=False)
        self._last = result.x, result.y
        return result.x, result.info.iter


class Piqp(Peer):
    def set_up(self, kkt_solver: str = "sparse_ldlt") -> None:
        import piqp

        self._solver = piqp.SparseSolver()
        self._rows = np.flatnonzero(np.isfinite(self.qp.low) | np.isfinite(self.qp.high))
        self._solver.settings.check_duality_gap = False
        self._solver.settings.kkt_solver = getattr(piqp.KKTSolver, kkt_solver)
        q, b, low, high = self.vectors()
        self._solver.setup(self.P, q, self.A, b, self.G[self._rows], low, high, self.w_low, self.w_high)

    def vectors(self, given: Floats | None = None) -> tuple:
        q, b, low, high = super().vectors(given)
        return q, b, low[self._rows], high[self._rows]

    def accuracy(self, tolerance: float) -> None:
        self._solver.settings.eps_abs, self._solver.settings.eps_rel = tolerance / 100, tolerance

    def run(self, q: Floats, b: Floats, low: Floats, high: Floats, _warm: bool) -> tuple[Floats, int]:
        self._solver.update(c=q, b=b, h_l=low, h_u=high)
        self._solver.solve()
        return self._solver.result.x, self._solver.result.info.iter


class Clarabel(Peer):
    def set_up(self) -> None:
        import clarabel

        self._settings = clarabel.DefaultSettings()
        self._settings.verbose = self._settings.presolve_enable = False
        self._settings.iterative_refinement_enable = False
        rows, qp = sparse.vstack([self.G, self.box], "csr"), self.qp
        self._finite = np.isfinite(np.r_[qp.high, qp.w_high[self.bounded], qp.low, qp.w_low[self.bounded]])
        matrix = sparse.vstack([self.A, sparse.vstack([rows, -rows], "csr")[self._finite]], "csc")
        cones = [clarabel.ZeroConeT(self.A.shape[0]), clarabel.NonnegativeConeT(self._finite.sum())]
        q, b = self.vectors()
        self._solver = clarabel.DefaultSolver(self.P, q, matrix, b, cones, self._settings)

    def vectors(self, given: Floats | None = None) -> tuple:
        q, b, low, high = super().vectors(given)
        limits = np.concatenate([high, self.w_high[self.bounded], -low, -self.w_low[self.bounded]])
        return q, np.concatenate([b, limits[self._finite]])

    def accuracy(self, tolerance: float) -> None:
        self._settings.tol_feas = self._settings.tol_gap_abs = self._settings.tol_gap_rel = tolerance
        self._solver.update(settings=self._settings)

    def run(self, q: Floats, b: Floats, _warm: bool) -> tuple[Floats, int]:
        self._solver.update(q=q, b=b)
        solution = self._solver.solve()
        return np.array(solution.x), solution.iterations


class Daqp(Peer):
    """The states are eliminated. It starts from its last active set, as it stands or `shifted`."""

    def set_up(self, shifted: bool = False) -> None:
        import daqp

        qp, self._shifted = self.qp, shifted
        free, states = np.flatnonzero(~qp.is_state), splu(qp.A[:, qp.is_state].tocsc())
        # w = spread·v + given_part·(given, 1).
        self._spread = np.zeros((len(qp.stage), len(free)))
        self._spread[free, np.arange(len(free))] = 1.0
        self._spread[qp.is_state] = -states.solve(qp.A[:, free].toarray())
        self._given_part = np.zeros((len(qp.stage), qp.b.matrix.shape[1] + 1))
        b, q, g = (np.column_stack([part.matrix.toarray(), part.constant]) for part in (qp.b, qp.q, qp.g))
        self._given_part[qp.is_state] = states.solve(b)

        bounded = self.bounded[qp.is_state[self.bounded]]
        self._f = self._spread.T @ (qp.P @ self._given_part + q)
        self._offsets = np.vstack([self._given_part[bounded], qp.G @ self._given_part + g])
        self._limits = [
            np.clip(np.concatenate([own[free], own[bounded], rows]), -1e30, 1e30)
            for own, rows in ((qp.w_high, qp.high), (qp.w_low, qp.low))
        ]
        self._later, self._pull = qp.later(len(free), len(bounded), len(g)), np.zeros(len(self._limits[0]))
        self._solver = daqp.Model()
        self._solver.settings = {"iter_limit": 100_000}
        hessian, rows = (
            self._spread.T @ (qp.P @ self._spread),
            np.vstack([self._spread[bounded], qp.G @ self._spread]),
        )
        self._solver.setup(hessian, self._f[:, -1].copy(), rows, *(side.copy() for side in self._limits))

    def vectors(self, given: Floats | None = None) -> tuple:
        self._given = np.append(given, 1.0)
        return (self._given,)

    def start_from(self, sample: Sample) -> None:
        self.solve(sample, warm=False)

    def plan(self, v: Floats) -> Floats:
        return super().plan(self._spread @ v + self._given_part @ self._given)

    def accuracy(self, tolerance: float) -> None:
        self._solver.settings = {"primal_tol": tolerance, "eta_prox": tolerance}

    def run(self, given: Floats, warm: bool) -> tuple[Floats, int]:
        offsets, sense = np.concatenate([np.zeros(len(self._f)), self._offsets @ given]), None
        if self._shifted or not warm:
            pull = warm * self._pull[self._later]
            # One marks an active constraint, and two its lower side.
            sense = ((pull != 0) + 2 * (pull < 0)).astype(np.intc)
        self._data = self._f @ given, self._limits[0] - offsets, self._limits[1] - offsets
        self._solver.update(f=self._data[0], bupper=self._data[1], blower=self._data[2], sense=sense)
        v, _, _, info = self._solver.solve()
        self._pull = info["lam"]
        return v, info["iterations"]


class Hpipm(Peer):
    """Through CasADi. Its state is what a stage takes from the one before, and its input the rest of w."""

    def set_up(self) -> None:
        import casadi

        qp, horizon = self.qp, self.qp.horizon
        width, rows = len(qp.stage) // horizon, qp.G.shape[0] // horizon
        is_state, a, g = qp.is_state[:width], qp.A[: qp.A.shape[0] // horizon * 2], qp.G[: 2 * rows]
        (a_before, a_now), (g_before, g_now) = (
            np.hsplit(matrix[matrix.shape[0] // 2 :, : 2 * width].toarray(), 2) for matrix in (a, g)
        )
        carried = is_state | g_before.any(axis=0)
        n, m = int(carried.sum()), int((~is_state).sum())
        # A stage of w, and of G w, from the state and the input; b comes on top.
        stage = np.zeros((width, n + m))
        stage[~is_state, n:] = np.eye(m)
        stage[is_state] = -np.hstack([a_before[:, carried], a_now[:, ~is_state]])
        signals = g_now @ stage + np.pad(g_before[:, carried], ((0, 0), (0, m)))

        def over_horizon(block: Floats) -> sparse.csr_matrix:
            repeated = sparse.kron(sparse.identity(horizon), block)
            return sparse.hstack([repeated, sparse.csr_matrix((repeated.shape[0], n))], "csr")

        self._w, self._signals = over_horizon(stage), over_horizon(signals)
        self._g_now, self._carried = sparse.kron(sparse.identity(horizon), g_now, "csr"), carried
        matrix = over_horizon(np.vstack([stage[carried], signals]))
        gaps = sparse.kron(
            sparse.identity(horizon), np.eye(n + rows, n + m, m) * (np.arange(n + rows) < n)[:, None]
        )
        matrix -= sparse.hstack([sparse.csr_matrix((matrix.shape[0], n)), gaps])
        hessian = self._w.T @ sparse.diags(qp.weight) @ self._w
        hessian += self._signals.T @ sparse.diags(qp.row_weight) @ self._signals
        matrix.eliminate_zeros()
        self._matrices = {
            k: casadi.DM(sparse.csc_matrix(m).sorted_indices()) for k, m in (("h", hessian), ("a", matrix))
        }
        self._shape = {
            "N": horizon,
            "nx": [n] * (horizon + 1),
            "nu": [m] * horizon + [0],
            "ng": [rows] * horizon + [0],
        }
        for key, side, none in (("lbx", qp.w_low, -np.inf), ("ubx", qp.w_high, np.inf)):
            stages = side.reshape(horizon, width)
            own = np.hstack([stages[:, ~is_state], np.where(is_state, stages, none)[:, carried]])
            self._matrices[key] = casadi.DM(np.concatenate([np.zeros(n), own.ravel()]))
        self._conic = casadi.conic

    def vectors(self, given: Floats | None = None) -> tuple:
        qp, self._offset = self.qp, np.zeros(len(self.qp.stage))
        self._offset[qp.is_state] = qp.b(given)
        signals = self._g_now @ self._offset + qp.g(given)
        linear = self._w.T @ (qp.weight * self._offset + qp.linear) + self._signals.T @ (
            qp.row_weight * signals
        )
        gaps = -self._offset.reshape(qp.horizon, -1)[:, self._carried]
        return linear, *(
            np.hstack([gaps, (side - signals).reshape(qp.horizon, -1)]).ravel() for side in (qp.low, qp.high)
        )

    def plan(self, z: Floats) -> Floats:
        return super().plan(self._w @ np.array(z).ravel() + self._offset)

    def accuracy(self, tolerance: float) -> None:
        limits = dict.fromkeys(("res_g_max", "res_b_max", "res_d_max", "res_m_max"), tolerance)
        options = self._shape | {
            "hpipm": limits | {"mode": "speed", "iter_max": 100},
            "error_on_fail": False,
            "inf": 1e4,
        }
        self._solver = self._conic("qp", "hpipm", {k: self._matrices[k].sparsity() for k in "ha"}, options)

    def run(self, linear: Floats, low: Floats, high: Floats, _warm: bool) -> tuple[Floats, int]:
        return self._solver(g=linear, lba=low, uba=high, **self._matrices)["x"], 0
