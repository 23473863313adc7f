"""A network's MPC problem as one sparse QP, for the solvers that we compare with.

min Σ ½·h·(y − target)² + price·y  subject to  A y = b,  low ≤ y ≤ high. A bound with a `penalty` is soft.
Only diagonal weights, linear penalties, and l1 costs on inputs that are never negative.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from scipy import sparse

import netdmpc
from netdmpc._arrays import Floats


class Stacked:
    """Each subsystem's variables are (u(t), x(t + 1)) for t = 0…N−1, one stage after another.

    With rate limits, Δu(t) follows them, and a row for each follows the dynamics.
    """

    def __init__(self, network: netdmpc.Network) -> None:
        project, horizon = network._project, network.horizon
        self.names, parts = list(network.names), project.subsystems
        # Inputs, states and rates.
        sizes = [(len(p.inputs), len(p.states), p.rated * len(p.inputs)) for p in parts.values()]
        ends = np.cumsum(
            [(0, 0, 0)] + [(horizon * (m + n + r), horizon * (n + r), m + n + r) for m, n, r in sizes], axis=0
        )
        self.columns, self.rows, given = (
            [slice(*pair) for pair in pairwise(axis.tolist())] for axis in ends.T
        )
        index, dynamics, initial = {name: k for k, name in enumerate(self.names)}, [], []
        self.known = np.zeros(ends[-1, 1])
        for i, name in enumerate(self.names):
            model, (_, n, rates) = project.discrete(name, parts), sizes[i]
            for other, a in model.A.items():
                j = index[other]
                m = sizes[j][0]
                now, before = np.zeros((2, n + rates, sum(sizes[j])))
                now[:n, :m], before[:n, m : m + sizes[j][1]] = -model.B[other], a
                if i == j:
                    now[:, m:] = np.eye(n + rates)
                    now[n:, :rates] = before[n:, :rates] = -np.eye(rates)
                block = np.kron(np.eye(horizon), now) - np.kron(np.eye(horizon, k=-1), before)
                dynamics.append(_entries(block, self.rows[i], self.columns[j]))
                initial.append(_entries(before, self.rows[i], given[j]))
                pushed = model.E[other] @ parts[other].signals["disturbance"].at(0)
                self.known[self.rows[i]] += np.tile(np.pad(pushed, (0, rates)), horizon)
        self.A = _matrix(dynamics, (ends[-1, 1], ends[-1, 0]))
        self.initial = _matrix(initial, (ends[-1, 1], ends[-1, 2]))

        def per_variable(for_u, for_x, for_du) -> Floats:
            stages = ([for_u(p), for_x(p), for_du(p) if p.rated else []] for p in parts.values())
            return np.concatenate([np.tile(np.concatenate(stage), horizon) for stage in stages])

        def signal(key: str):
            return lambda p: p.signals[key].at(0) if key in p.signals else 0 * p.u_op

        self.h = per_variable(lambda p: p.R.diagonal(), lambda p: p.Q.diagonal(), lambda p: p.R_du.diagonal())
        # A positive yardstick for each variable's weight.
        self.scale = per_variable(
            lambda p: p.R.diagonal(), lambda p: p.Q.diagonal(), lambda p: (p.R + p.R_du).diagonal()
        )
        self.is_input = per_variable(lambda p: p.u_op + 1, lambda p: p.x_op, lambda p: p.u_op) > 0
        self.target, self.low, self.high = (
            per_variable(signal(f"u_{key}"), signal(f"x_{key}"), signal(f"du_{key}"))
            for key in ("ref", "min", "max")
        )
        self.is_rate = per_variable(lambda p: p.u_op, lambda p: p.x_op, lambda p: p.u_op + 1) > 0
        self.stage = np.concatenate([np.repeat(np.arange(horizon), sum(size)) for size in sizes])
        self.penalty = per_variable(
            lambda p: p.u_op, lambda p: p.x_soft.linear if p.x_soft else p.x_op, lambda p: p.u_op
        )
        prices = {n: c.weights["l1"] @ row for c in project.coupled.values() for n, row in c.u.items()}
        self.price = per_variable(lambda p: prices.get(p.name, p.u_op), lambda p: p.x_op, lambda p: p.u_op)
        self._horizon, self._sizes = horizon, dict(zip(self.names, sizes, strict=True))

    def given(self, states: Mapping[str, Floats], u_prev: Mapping[str, Floats] | None = None) -> Floats:
        """The variables of stage −1."""
        given = [
            part
            for name, (m, _, rates) in self._sizes.items()
            for part in (u_prev[name] if u_prev else np.zeros(m), states[name], np.zeros(rates))
        ]
        return np.concatenate(given)

    def b(self, states: Mapping[str, Floats], u_prev: Mapping[str, Floats] | None = None) -> Floats:
        return self.known + self.initial @ self.given(states, u_prev)

    def plan(self, result: netdmpc.Result) -> Floats:
        """Without the rates."""
        return np.concatenate(
            [np.hstack([result.inputs[n], result.states[n][1:]]).ravel() for n in self.names]
        )

    def first_inputs(self, y: Floats) -> dict[str, Floats]:
        return {
            name: y[span][: self._sizes[name][0]] for name, span in zip(self.names, self.columns, strict=True)
        }

    def shift(self, spans: list[slice]) -> np.ndarray:
        """Indices that move variables or rows one stage on, and repeat the last."""
        later = np.minimum(np.arange(self._horizon) + 1, self._horizon - 1)
        return np.concatenate(
            [np.arange(s.start, s.stop).reshape(self._horizon, -1)[later].ravel() for s in spans]
        )

    def error(self, y: Floats, optimum: Floats) -> float:
        """The relative 2-norm error of the planned inputs or of the whole plan, whichever is larger.

        Plans are without the rates.
        """
        u = self.is_input[~self.is_rate]
        return max(
            np.linalg.norm((y - optimum)[u]) / np.linalg.norm(optimum[u]),
            np.linalg.norm(y - optimum) / np.linalg.norm(optimum),
        )


def _entries(block: Floats, rows: slice, columns: slice) -> tuple:
    row, column = np.nonzero(block)
    return block[row, column], row + rows.start, column + columns.start


def _matrix(entries: list[tuple], shape: tuple[int, int]) -> sparse.csr_matrix:
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_matrix((values, (rows, columns)), shape=shape)
