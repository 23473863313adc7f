"""A network's MPC problem as one sparse QP, for the solvers that we compare with.

min ½ Σ h·(y − target)²  subject to  A y = b,  low ≤ y ≤ high. Only diagonal weights and boxes.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
from scipy import sparse

import netdmpc
from netdmpc._arrays import Floats


class Stacked:
    """Each subsystem's variables are (u(t), x(t + 1)) for t = 0…N−1, one stage after another."""

    def __init__(self, network: netdmpc.Network) -> None:
        project, horizon = network._project, network.horizon
        self.names, parts = list(network.names), project.subsystems
        sizes = [(len(parts[name].inputs), len(parts[name].states)) for name in self.names]
        ends = np.cumsum([(0, 0, 0)] + [(horizon * (m + n), horizon * n, n) for m, n in sizes], axis=0)
        self.columns, self.rows, states = (
            [slice(*pair) for pair in pairwise(axis.tolist())] for axis in ends.T
        )
        index, dynamics, initial = {name: k for k, name in enumerate(self.names)}, [], []
        self._known = np.zeros(ends[-1, 1])
        for i, name in enumerate(self.names):
            model = project.discrete(name, parts)
            for other, a in model.A.items():
                b, j = model.B[other], index[other]
                now = np.hstack([-b, np.eye(len(a)) if i == j else 0 * a])
                block = np.kron(np.eye(horizon), now) - np.kron(np.eye(horizon, k=-1), np.hstack([0 * b, a]))
                dynamics.append(_entries(block, self.rows[i], self.columns[j]))
                initial.append(_entries(a, self.rows[i], states[j]))
                self._known[self.rows[i]] += np.tile(
                    model.E[other] @ parts[other].signals["disturbance"].at(0), horizon
                )
        self.A = _matrix(dynamics, (ends[-1, 1], ends[-1, 0]))
        self._initial = _matrix(initial, (ends[-1, 1], ends[-1, 2]))

        def per_variable(for_u, for_x) -> Floats:
            return np.concatenate(
                [np.tile(np.concatenate([for_u(p), for_x(p)]), horizon) for p in parts.values()]
            )

        self.h = per_variable(lambda p: p.R.diagonal(), lambda p: p.Q.diagonal())
        self.is_input = per_variable(lambda p: p.u_op + 1, lambda p: p.x_op) > 0
        self.target, self.low, self.high = (
            per_variable(
                lambda p, k=key: p.signals[f"u_{k}"].at(0), lambda p, k=key: p.signals[f"x_{k}"].at(0)
            )
            for key in ("ref", "min", "max")
        )
        self._horizon = horizon

    def b(self, states: Mapping[str, Floats]) -> Floats:
        return self._known + self._initial @ np.concatenate([states[name] for name in self.names])

    def plan(self, result: netdmpc.Result) -> Floats:
        return np.concatenate(
            [np.hstack([result.inputs[n], result.states[n][1:]]).ravel() for n in self.names]
        )

    def shift(self, spans: list[slice]) -> np.ndarray:
        """Indices that move variables or rows one stage on, and repeat the last."""
        later = np.minimum(np.arange(self._horizon) + 1, self._horizon - 1)
        return np.concatenate(
            [np.arange(s.start, s.stop).reshape(self._horizon, -1)[later].ravel() for s in spans]
        )

    def error(self, y: Floats, optimum: Floats) -> float:
        """The relative 2-norm error of the planned inputs or of the whole plan, whichever is larger."""
        u = self.is_input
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
