"""Applying L⁻¹: a shard's factors, pooled for the kernel."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats, Indices
from netdmpc.native._kernel import Step
from netdmpc.native._simd import SLACK, aligned_zeros
from netdmpc.native._threads import spread
from netdmpc.solver._topology import Topology
from netdmpc.solver._workspace import Workspace
from netdmpc.solver.metrics._factors import DiagonalFactor, Factor, SparseFactor, StagedFactor
from netdmpc.solver.metrics._staged import RESTING
from netdmpc.solver.metrics._substitution import SUBSTITUTE


def _solve_sparse(
    resting: SparseFactor,
    refitted: Mapping[int, Any],
    index: int,
    slots: Indices,
    residual: Floats,
    corrections: Floats,
) -> None:
    corrections[slots[1]] = refitted.get(index, resting).solve(residual[slots[0]])


class Metric:
    """Its `steps` turn the residuals of this shard's patches into their corrections.

    `factors` are for the resting weights. A staged one gives way to that of the pool that `modes` names,
    and a sparse one to that in `refitted`.
    """

    def __init__(self, factors: Mapping[int, Factor], topology: Topology, workspace: Workspace) -> None:
        self.factors, self.steps, self.refitted = factors, list[Step](), dict[int, Factor]()
        self.modes = np.zeros(len(topology.patches), np.int32)
        self._topology, self._w = topology, workspace
        staged: dict[np.dtype[np.generic], dict[int, StagedFactor]] = {}
        diagonals = {}
        for index, factor in factors.items():
            if isinstance(factor, StagedFactor):
                staged.setdefault(factor.numbers.dtype, {})[index] = factor
            elif isinstance(factor, DiagonalFactor):
                diagonals[index] = factor.diagonal.ravel()
            else:
                self._add_sparse(factor, index, self._slots(index))
        if diagonals:
            inverse = partial(np.multiply, 1 / np.concatenate(list(diagonals.values())))
            self._add_sparse(
                SparseFactor(inverse), -1, np.hstack([self._slots(index) for index in diagonals])
            )
        for dtype, group in staged.items():
            starts = np.cumsum([0, *(factor.numbers.size for factor in group.values())])
            pool = aligned_zeros(starts[-1], dtype)
            for factor, start, end in zip(group.values(), starts, starts[1:], strict=False):
                # The factor now lives in the pool, so that no second copy is held.
                pool[start:end] = factor.numbers
                factor.numbers = pool[start:end]
            self.add_pool(list(group), pool, starts[:-1], RESTING)

    def rest(self) -> None:
        self.modes[:] = RESTING
        self.refitted.clear()

    def add_pool(self, patches: list[int], pool: NDArray[Any], starts: Indices, mode: int) -> None:
        """Staged factors, for the patches that are in this mode."""
        factors: list[Any] = [self.factors[index] for index in patches]
        rows, stages, couplings = np.array([(f.rows, f.stages, f.couplings) for f in factors]).T
        couplings = couplings if mode == RESTING else stages - 1
        table = np.column_stack([rows, stages, couplings, starts, np.cumsum(rows) - rows, patches])
        take, put = np.hstack([self._slots(index) for index in patches])
        room, substitute = int(((2 * stages + 2) * (rows + SLACK)).max()), SUBSTITUTE[pool.dtype.name]
        data = table, self.modes, mode, take, put, pool, self._w.dual.residual, self._w.corrections
        work = np.cumsum([0, *(2 * stages * rows**2)])
        self.steps.append(
            spread(lambda *span: substitute(*data, aligned_zeros(room, pool.dtype), *span), work)
        )

    def _add_sparse(self, factor: SparseFactor, index: int, slots: Indices) -> None:
        # Not a method: a metric that refers to itself would keep its factors until the collector runs.
        w = self._w
        self.steps.append(
            partial(_solve_sparse, factor, self.refitted, index, slots, w.dual.residual, w.corrections)
        )

    def _slots(self, index: int) -> Indices:
        """Where a patch's rows are read and written: their first stages, or all for a factor with none."""
        w, factor, members = self._w, self.factors[index], self._topology.patches[index].members
        lines = [
            [line for member in members for line in w.rows.span[member]],
            [line for member in members for line in w.pieces.span[index, member]],
        ]
        slots = np.array(lines, np.int64) * w.rows.pitch + 1
        if isinstance(factor, StagedFactor) and factor.stages == w.stages:
            return slots
        return (slots[:, :, None] + np.arange(w.stages)).reshape(2, -1)
