"""Carrying out a decision on the iterate."""

from netdmpc.native._kernel import inlined, kernel
from netdmpc.solver._state import ITERATION_LIMIT, SUBOPTIMAL, State
from netdmpc.solver._vectors import Dual, Primal, Terms
from netdmpc.solver.metrics._tree import System
from netdmpc.solver.newton._barrier import Sides, cross_over, move_sides
from netdmpc.solver.newton._records import CROSS_OVER, GO_BACK, INPUT, STAY, STEP, TRY, Guide, Progress


@inlined
def _exact(value: float, step: float) -> float:
    """What a step leaves of a value that it cancels is rounding, and could never be small beside itself."""
    return -value if abs(value + step) < 1e-10 * abs(step) else step


@inlined
def _save(p: Primal, d: Dual, g: Guide, start: bool) -> None:
    """The barrier's start is in the second half of each vector."""
    for i in range(p.size):
        g.saved_y[start * p.size + i] = p.y[i]
    for i in range(d.size):
        g.saved_z[start * d.size + i] = d.z[i] + d.step[i]


@kernel
def move(
    terms: Terms, p: Primal, d: Dual, g: Guide, sides: Sides, system: System, progress: Progress, state: State
) -> None:
    """Move y, and leave the step of the multipliers for `ascend`."""
    action, first = progress.action, state.iteration == 1
    for i in range(d.size):
        d.step[i] = 0.0
    if (first and (progress.priced or not progress.cold)) or (progress.hurried and action == STEP):
        _save(p, d, g, True)
    if action == GO_BACK:
        for i in range(p.size):
            p.y[i] = g.saved_y[progress.entering * p.size + i]
            if g.role[i] == INPUT and terms.lower[i] == terms.upper[i]:
                p.y[i] = terms.lower[i]
        for i in range(d.size):
            d.z[i] = d.multiplier[i] = g.saved_z[progress.entering * d.size + i]
    elif action != STAY:
        dy, dz, length = (
            (system.primal_step, system.dual_step, 1.0) if action == STEP else (g.dy, g.dz, progress.length)
        )
        for i in range(p.size):
            p.y[i] += _exact(p.y[i], length * dy[i])
        for i in range(d.size):
            d.step[i] = _exact(d.z[i], length * dz[i])
        if action != STEP:
            move_sides(sides, progress.sides, length)
        if action == CROSS_OVER or (first and progress.cold and not progress.hurried):
            _save(p, d, g, first)
    if action == CROSS_OVER or (
        state.verdict in (SUBOPTIMAL, ITERATION_LIMIT) and progress.phase != TRY and progress.steps
    ):
        cross_over(p, sides, progress.sides)
