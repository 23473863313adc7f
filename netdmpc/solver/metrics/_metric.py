"""Applying L⁻¹: a shard's factors, pooled for the kernel."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc.native._kernel import Step
from netdmpc.native._simd import SLACK, aligned_zeros
from netdmpc.native._threads import spread
from netdmpc.solver._topology import Topology
from netdmpc.solver._workspace import Workspace
from netdmpc.solver.metrics._factors import DiagonalFactor, Factor, SparseFactor, StagedFactor
from netdmpc.solver.metrics._substitution import SUBSTITUTE


def _solve_sparse(factor: SparseFactor, slots: Indices, residual: Floats, corrections: Floats) -> None:
    corrections[slots[1]] = factor.solve(residual[slots[0]])


class Metric:
    """Its `steps` turn the residuals of this shard's patches into their corrections."""

    def __init__(self, factors: Mapping[int, Factor], topology: Topology, workspace: Workspace) -> None:
        self.factors = factors
        self._residual, self._corrections = workspace.dual.residual, workspace.corrections
        staged: dict[np.dtype[np.generic], list[tuple[StagedFactor, Indices]]] = {}
        sparse: list[tuple[SparseFactor, Indices]] = []
        diagonals, diagonal_slots = [], []
        for index, factor in factors.items():
            members = topology.patches[index].members
            lines = [
                [line for member in members for line in workspace.rows.span[member]],
                [line for member in members for line in workspace.pieces.span[index, member]],
            ]
            # Where each row's first stage is read and written.
            slots = np.array(lines, np.int64) * workspace.rows.pitch + 1
            if not (isinstance(factor, StagedFactor) and factor.stages == workspace.stages):
                slots = (slots[:, :, None] + np.arange(workspace.stages)).reshape(2, -1)
            if isinstance(factor, StagedFactor):
                staged.setdefault(factor.numbers.dtype, []).append((factor, slots))
            elif isinstance(factor, DiagonalFactor):
                diagonals.append(factor.diagonal.ravel())
                diagonal_slots.append(slots)
            else:
                sparse.append((factor, slots))
        if diagonals:
            inverse = 1 / np.concatenate(diagonals)
            sparse.append((SparseFactor(partial(np.multiply, inverse)), np.hstack(diagonal_slots)))
        self.steps = [self._pool(group) for group in staged.values()]
        # Not a method: a metric that refers to itself would keep its factors until the collector runs.
        self.steps += [
            partial(_solve_sparse, factor, slots, self._residual, self._corrections)
            for factor, slots in sparse
        ]

    def _pool(self, group: list[tuple[StagedFactor, Indices]]) -> Step:
        pool = aligned_zeros(sum(factor.numbers.size for factor, _ in group), group[0][0].numbers.dtype)
        table = np.empty((len(group), 5), np.int64)
        start = place = 0
        for line, (factor, _) in zip(table, group, strict=True):
            line[:] = factor.rows, factor.stages, factor.couplings, start, place
            home = pool[start : start + factor.numbers.size]
            home[:] = factor.numbers
            # The factor now lives in the pool, so that no second copy is held.
            factor.numbers = home
            start, place = start + home.size, place + factor.rows
        work = np.concatenate([[0], np.cumsum(2 * table[:, 1] * table[:, 0] ** 2)])
        slots = np.hstack([slots for _, slots in group])
        room = int(((2 * table[:, 1] + 2) * (table[:, 0] + SLACK)).max())
        substitute, (take, put) = SUBSTITUTE[pool.dtype.name], slots
        data = table, take, put, pool, self._residual, self._corrections
        return spread(
            lambda first, last: substitute(*data, aligned_zeros(room, pool.dtype), first, last), work
        )
