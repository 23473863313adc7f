"""The methods that the paper compares with, and consensus ADMM.

Each yields (plan, iterations, local rounds, global rounds) without end. A local round is one-way,
between neighbours; a global round involves every node.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from benchmarks.stacked import Stacked
from netdmpc._arrays import Floats

Iterates = Iterator[tuple[Floats, int, int, int]]


class DualMethod:
    def __init__(self, qp: Stacked) -> None:
        self.qp, self.transposed = qp, qp.A.T.tocsr()

    def primal(self, multipliers: Floats) -> Floats:
        qp = self.qp
        return np.clip(qp.target - self.transposed @ multipliers / qp.h, qp.low, qp.high)


class DualGradient(DualMethod):
    """Dual decomposition with the step 1/‖AH⁻¹Aᵀ‖₂ and no momentum."""

    def __init__(self, qp: Stacked) -> None:
        super().__init__(qp)
        hessian = linalg.LinearOperator(
            (qp.A.shape[0],) * 2, lambda v: qp.A @ (self.transposed @ v / qp.h), dtype=float
        )
        self._step = 1 / linalg.eigsh(hessian, k=1, tol=1e-6, return_eigenvectors=False)[0]

    def iterates(self, b: Floats) -> Iterates:
        multipliers = np.zeros(len(b))
        for k in count(1):
            y = self.primal(multipliers)
            multipliers += self._step * (self.qp.A @ y - b)
            yield y, k, 2 * k, 0


class NewtonCg(DualMethod):
    """Newton steps on the dual, by conjugate gradients and a backtracking line search.

    The paper's parameters. A CG iteration and a trial step each take two local and two global rounds.
    """

    ACCURACY, SHRINK, SUFFICIENT = 1e-4, 0.8, 0.3

    def _dual(self, multipliers: Floats, b: Floats) -> tuple[float, Floats, Floats]:
        y = self.primal(multipliers)
        gradient = self.qp.A @ y - b
        return self.qp.h @ (y - self.qp.target) ** 2 / 2 + multipliers @ gradient, gradient, y

    def iterates(self, b: Floats) -> Iterates:
        qp, multipliers, work = self.qp, np.zeros(len(b)), 1
        value, gradient, y = self._dual(multipliers, b)
        while True:
            # A little of the clipped variables' curvature is kept, so that the Hessian is never singular.
            free = np.where((qp.low < y) & (y < qp.high), 1.0, 1e-6) / qp.h
            direction, residual, search = np.zeros(len(b)), gradient.copy(), gradient.copy()
            size = first = residual @ residual
            while size > self.ACCURACY**2 * first:
                image = qp.A @ (free * (self.transposed @ search))
                length = size / (search @ image)
                direction += length * search
                residual -= length * image
                size, previous, work = residual @ residual, size, work + 1
                search = residual + size / previous * search
                yield y, work, 2 * work, 2 * work
            step, slope = 1.0, gradient @ direction
            while True:
                trial, work = self._dual(multipliers + step * direction, b), work + 1
                if trial[0] >= value + self.SUFFICIENT * step * slope or step < 1e-12:
                    break
                step *= self.SHRINK
            multipliers, (value, gradient, y) = multipliers + step * direction, trial
            yield y, work, 2 * work, 2 * work


class Admm:
    """Each subsystem projects its copies of the variables on its own dynamics; their owners then agree.

    The penalty is ρ times each variable's weight, which serves it far better than one number does.
    """

    RELAXATION = 1.8

    def __init__(self, qp: Stacked) -> None:
        self.qp, self.rho = qp, 1.0
        strips = [qp.A[rows] for rows in qp.rows]
        held = [np.unique(strip.indices) for strip in strips]
        self._copied = np.concatenate(held)
        # A copy takes the value of the next stage's, where its holder has that.
        later, starts = qp.shift(qp.columns), np.cumsum([0, *map(len, held)])
        nexts = ((own, np.searchsorted(own, later[own]).clip(0, len(own) - 1)) for own in held)
        self._later = np.concatenate(
            [
                start + np.where(own[at] == later[own], at, np.arange(len(own)))
                for start, (own, at) in zip(starts, nexts, strict=False)
            ]
        )
        self._copies = np.bincount(self._copied, minlength=len(qp.h))
        strips = [strip[:, own] for strip, own in zip(strips, held, strict=True)]
        self._a = sparse.block_diag(strips, "csr")
        self._back = (self._a @ sparse.diags(1 / qp.scale[self._copied])).T.tocsr()
        dense = (strip.toarray() / np.sqrt(qp.scale[own]) for strip, own in zip(strips, held, strict=True))
        self._inverses = [np.linalg.inv(root @ root.T) for root in dense]

    def iterates(self, b: Floats, warm: bool = False) -> Iterates:
        """A warm start shifts the last iterate by one stage."""
        qp, shared, scaled = self.qp, self.qp.target, np.zeros(len(self._copied))
        if warm:
            shared, scaled = self._last[0][qp.shift(qp.columns)], self._last[1][self._later]
        own = qp.h / qp.scale
        for k in count(1):
            local = shared[self._copied] - scaled
            residual = self._a @ local - b
            local -= self._back @ np.concatenate(
                [inv @ residual[rows] for inv, rows in zip(self._inverses, qp.rows, strict=True)]
            )
            local = self.RELAXATION * local + (1 - self.RELAXATION) * shared[self._copied] + scaled
            total = np.bincount(self._copied, local, len(qp.h))
            shared = np.clip(
                (own * qp.target + self.rho * total) / (own + self.rho * self._copies), qp.low, qp.high
            )
            scaled = local - shared[self._copied]
            self._last = shared, scaled
            yield shared, k, 2 * k, 0
