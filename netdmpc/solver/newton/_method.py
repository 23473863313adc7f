"""The method for the exact metric: a few dear iterations, each with its own weights and no momentum."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._settings import SolverSettings
from netdmpc.native._kernel import Step
from netdmpc.native._program import copy, fuse
from netdmpc.native._simd import DOUBLE, DOUBLE_DOUBLE, padded_zeros
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._iteration import Steps
from netdmpc.solver._products import stage_product
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver._state import INFEASIBLE, SOLVED
from netdmpc.solver._workspace import Lines, Workspace
from netdmpc.solver.metrics._tree import TreeMetric
from netdmpc.solver.newton._active_set import keep_bounds, release, weigh_try
from netdmpc.solver.newton._barrier import SIDE, combine_directions, correct, predict
from netdmpc.solver.newton._moves import move
from netdmpc.solver.newton._records import (
    ADDED,
    DEFINED,
    FIELDS,
    HELD,
    INPUT,
    LARGEST,
    PHYSICAL,
    PROGRESS,
    STEP,
    SUMS,
    TRY,
    Guide,
)
from netdmpc.solver.newton._sizes import Sizes, count_prices, gauge, measure_breach, take_sizes
from netdmpc.solver.newton._start import BARRIER_SWEEPS, take_over
from netdmpc.solver.newton._strategy import judge


def _copy_record(source: Any, target: Any) -> Step:
    return copy(source.reshape(1).view(DOUBLE), target.reshape(1).view(DOUBLE))


def _sizes(lines: Lines, vector: Floats, floor: float, restless: bool) -> Sizes:
    peak, spread = np.zeros((2, lines.count))
    return Sizes(lines.count, lines.pitch, vector, peak, floor, restless, lines.zeros(), spread)


def _guide(blocks: Mapping[str, Block], w: Workspace) -> Guide:
    lines = w.primal.size // w.variables.pitch
    role, piece, exits = (padded_zeros(w.primal.size) for _ in range(3))
    row, like = np.full((2, lines), -1)
    for name, block in blocks.items():
        own = w.variables.view(role, name)[:, 1:]
        own[block.unknown] = INPUT
        own[block.defined], own[block.physical] = DEFINED, PHYSICAL
        first = w.variables.span[name].start
        row[first + block.defined] = w.rows.span[name]
        for variable, other in block.sized_like.items():
            like[first + variable] = first + other
    by_slot, by_row, by_line = w.variables.zeros(5), w.rows.zeros(), np.ones((2, lines))
    directions = (np.zeros(count * part.size) for count in (1, 2) for part in (w.primal, w.dual))
    vectors = (*by_slot, by_row, row, like, *by_line, w.matrix.offsets // w.variables.pitch, *directions)
    return Guide(w.variables.pitch, role, piece, exits, *vectors)


class Newton:
    def __init__(
        self,
        communicator: Communicator,
        blocks: Mapping[str, Block],
        columns: Columns,
        workspace: Workspace,
        settings: SolverSettings,
    ) -> None:
        self._communicator, self._blocks, self._columns, self._w = communicator, blocks, columns, workspace
        self._guide = _guide(blocks, workspace)
        self._y_sizes = _sizes(workspace.variables, workspace.primal.y, 1e-6, restless=False)
        self._z_sizes = _sizes(workspace.rows, workspace.dual.z, 1e-20, restless=True)
        self._row_sizes, self._force_sizes = (
            stage_product(matrix._replace(values=np.abs(matrix.values)), sizes.size, out, workspace.stages)
            for matrix, sizes, out in (
                (workspace.matrix, self._y_sizes, self._guide.row_size),
                (workspace.transposed, self._z_sizes, self._guide.force_size),
            )
        )
        self._sides = np.zeros(4 * workspace.primal.size, SIDE)
        self._own, self._total = np.zeros((2, len(ADDED + LARGEST)))
        self._progress = np.zeros((), PROGRESS)
        workspace.send_y_with_z()
        workspace.exchange_z.needless = self._progress["unmoved"].data
        self._keeping = [
            copy(np.zeros_like(self._own), self._own),
            keep_bounds(
                workspace.terms,
                workspace.primal,
                self._guide,
                self._progress,
                workspace.state,
                self._own.view(SUMS),
            ),
        ]
        given = {
            "tolerance": settings.tolerance,
            "max_iterations": settings.max_iterations,
            "budget": settings.max_exchanges or 2**62,
            "tight": (settings.max_exchanges or np.inf) < BARRIER_SWEEPS * communicator.topology.sweep,
            "sweep": communicator.topology.sweep,
        }
        self._initial = np.array(tuple((FIELDS | given).values()), PROGRESS)
        state, last = np.zeros_like(workspace.state), np.zeros_like(self._progress)
        state["t"], state["residual"] = 1.0, np.inf
        self._real, self._first_real, self._whole = DOUBLE, DOUBLE, False
        self.metric = TreeMetric(communicator, workspace)
        self._start = fuse(
            _copy_record(self._progress, last),
            _copy_record(self._initial, self._progress),
            take_over(
                workspace.primal,
                workspace.dual,
                self._guide,
                self.metric.system,
                last,
                workspace.state,
                self._progress,
            ),
            _copy_record(state, workspace.state),
            *self._keeping,
        )
        self.observer: Callable[[int], None] | None = None

    def initialize(self, known: Mapping[str, Any]) -> Rounds[tuple[dict[str, Any], set[str]]]:
        analyses = yield from self.metric.initialize(self._blocks, self._columns, known)
        return analyses, set() if analyses.keys() <= known.keys() else set(self._blocks)

    def argmin(self) -> Steps:
        """y is on its piece already. What is left is to choose the pieces."""
        w, progress = self._w, self._progress
        return [
            take_sizes(self._z_sizes, progress),
            self._force_sizes,
            count_prices(w.terms, w.primal, self._guide, progress),
            release(w.terms, w.primal, self._guide, progress, self._own.view(SUMS)),
        ]

    def prox(self) -> Steps:
        return []

    def apply_metric(self) -> Steps:
        """Each kernel that sets the weights acts in its own phase only."""
        w, g, progress, own = self._w, self._guide, self._progress, self._own.view(SUMS)
        system, control = self.metric.system, self.metric.control
        decision = judge(self._total.view(SUMS), progress, w.state, control)
        return [
            take_sizes(self._y_sizes, progress),
            self._row_sizes,
            gauge(w.terms, w.matrix, w.primal, g, self._y_sizes.peak, progress, own),
            measure_breach(w.matrix, w.dual, g, self._y_sizes, progress, own),
            weigh_try(w.terms, w.primal, w.dual, g, system, control, progress, own),
            predict(w.terms, w.primal, w.dual, g, self._sides, system, control, progress),
            correct(w.primal, g, self._sides, system, control, progress, own),
            combine_directions(w.primal, g, self._sides, system, control, progress, own),
            *self.metric.sweep(self._real, self._own, self._total, len(ADDED), decision),
        ]

    def terminate(self) -> Steps:
        w = self._w
        moving = move(
            w.terms, w.primal, w.dual, self._guide, self._sides, self.metric.system, self._progress, w.state
        )
        return [moving, *[self._observe] * bool(self.observer), *self._keeping]

    @property
    def variant(self) -> str:
        return self._real

    def set_first_effort(self, effort: int) -> None:
        self._initial["effort"], self._first_real = effort, DOUBLE_DOUBLE if effort else DOUBLE

    def begin(self) -> Rounds[None]:
        yield from ()
        if self._real != self._first_real:
            self._real, self._whole = self._first_real, False
        if not self._whole:
            self.metric.forget()
        self._whole = False
        self._start()

    def outdated(self) -> bool:
        return True

    def renew(self) -> Rounds[None]:
        """Go on in double-double."""
        yield from ()
        self._real = DOUBLE_DOUBLE

    def go_on(self) -> None:
        self.metric.forget()

    def conclude(self) -> None:
        state, self._whole = self._w.state, True
        if state["verdict"].item() == SOLVED:
            return
        w, g, size = self._w, self._guide, self._w.primal.size
        y, held = w.primal.y[:size], (g.piece == HELD) & (self._progress["phase"] == TRY)
        w.dual.z[:] += w.dual.step
        if self._progress["action"] == STEP:
            y[held] = g.anchor[:size][held]
        if state["verdict"] == INFEASIBLE:
            y += g.excess[:size] * held * (g.role >= DEFINED)
        else:
            self.abandon()
            np.clip(y, w.terms.lower[:size], w.terms.upper[:size], out=y, where=g.role > 0)

    def abandon(self) -> None:
        """Until it is inside the bounds with a small μ, the barrier is worse than where it began."""
        primal, dual, progress = self._w.primal, self._w.dual, self._progress
        near = progress["outside"] < 0.01 and 0 < progress["target"] < 1e-3 * progress["scale"]
        if progress["phase"] != TRY and not near:
            primal.y[: primal.size] = self._guide.saved_y[primal.size :]
            dual.z[: dual.size] = self._guide.saved_z[dual.size :]

    def exchanges(self) -> int:
        return int(self._progress["exchanges"])

    def bound_pressure(self) -> Floats:
        g, terms, y = self._guide, self._w.terms, self._w.primal.y
        excess = (y - np.clip(y, terms.lower, terms.upper)) * self._w.free
        excess[: len(g.role)] *= np.repeat(np.sqrt(g.hold), g.pitch) * (g.role >= DEFINED)
        return excess

    def _observe(self) -> None:
        assert self.observer is not None
        self.observer(int(self._w.state["iteration"]))
