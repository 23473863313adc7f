"""The stacked problem as a user of a central solver would write it, with no variable that it can spare."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.stacked import Stacked
from netdmpc._arrays import Floats


class Affine(NamedTuple):
    """A vector that depends on the variables of stage −1."""

    matrix: sparse.csr_matrix
    constant: Floats

    def __call__(self, given: Floats) -> Floats:
        return self.matrix @ given + self.constant


class CentralQp:
    """min ½ wᵀPw + qᵀw  subject to  A w = b,  w_low ≤ w ≤ w_high,  low ≤ G w + g ≤ high.

    Variables and rows go stage by stage. w holds inputs, states, and a slack for each soft bound.
    G gives the rates, which have the weights `row_weight`, and each side of the soft bounds.
    """

    def __init__(self, qp: Stacked) -> None:
        kept, rates = np.flatnonzero(~qp.is_rate), np.flatnonzero(qp.is_rate)
        soft = np.flatnonzero((qp.penalty[kept] > 0) & (np.isfinite(qp.low) | np.isfinite(qp.high))[kept])
        defines_rate, row_stage = qp.is_rate[~qp.is_input], qp.stage[~qp.is_input]
        slacks, never = np.zeros(len(soft)), np.full(len(soft), np.inf)

        self.stage = np.concatenate([qp.stage[kept], qp.stage[kept[soft]]])
        columns = np.argsort(self.stage, kind="stable")
        self.stage, self.plan = self.stage[columns], np.argsort(columns)[: len(kept)]

        def by_column(values: Floats, for_slacks: Floats) -> Floats:
            return np.concatenate([values[kept], for_slacks])[columns]

        # The size of a typical weight is taken out, so that absolute tolerances mean something.
        size = qp.h[qp.h > 0].mean()
        self.weight = by_column(qp.h, slacks) / size
        hard = qp.penalty == 0
        self.w_low = by_column(np.where(hard, qp.low, -np.inf), slacks)
        self.w_high = by_column(np.where(hard, qp.high, np.inf), never)
        self.is_state = by_column(~qp.is_input, slacks) > 0

        rows = sparse.hstack([qp.A[:, kept], sparse.csr_matrix((len(row_stage), len(soft)))], "csr")
        dynamics = np.flatnonzero(~defines_rate)[np.argsort(row_stage[~defines_rate], kind="stable")]
        self.A, self.b = rows[dynamics][:, columns], Affine(qp.initial[dynamics], qp.known[dynamics])

        pick, one = sparse.identity(len(kept), format="csr")[soft], sparse.identity(len(soft))
        self.row_stage = np.concatenate([qp.stage[rates], *[qp.stage[kept[soft]]] * 2])
        order = np.argsort(self.row_stage, kind="stable")
        self.row_stage = self.row_stage[order]
        signals = [-rows[defines_rate], sparse.hstack([pick, one]), sparse.hstack([pick, -one])]
        self.G = sparse.vstack(signals, "csr")[order][:, columns]
        given = [qp.initial[defines_rate], sparse.csr_matrix((2 * len(soft), qp.initial.shape[1]))]
        self.g = Affine(sparse.vstack(given, "csr")[order], np.zeros(len(order)))
        self.low = np.concatenate([qp.low[rates], qp.low[kept[soft]], -never])[order]
        self.high = np.concatenate([qp.high[rates], never, qp.high[kept[soft]]])[order]
        self.row_weight = np.concatenate([qp.h[rates], slacks, slacks])[order] / size

        weighted = self.G.T @ sparse.diags(self.row_weight)
        self.P = (sparse.diags(self.weight) + weighted @ self.G).tocsr()
        self.linear = by_column(qp.price - qp.h * qp.target, qp.penalty[kept[soft]]) / size
        self.q = Affine((weighted @ self.g.matrix).tocsr(), self.linear)
        self.horizon = int(self.stage[-1]) + 1

    def later(self, *counts: int) -> np.ndarray:
        """Indices that move vectors of these lengths, laid end to end, one stage on, and repeat the last."""
        stages = np.minimum(np.arange(self.horizon) + 1, self.horizon - 1)
        parts = np.split(np.arange(sum(counts)), np.cumsum(counts)[:-1])
        return np.concatenate([part.reshape(self.horizon, -1)[stages].ravel() for part in parts if len(part)])
