"""What the network decides from its sums with the exact metric: stop, try again, or turn to the barrier.

Every shard applies the same rule to the same totals, in the middle of the sweep that brought them.
"""

import math

from netdmpc.native._kernel import Doubles, inlined, kernel
from netdmpc.solver._state import (
    INFEASIBLE,
    ITERATION_LIMIT,
    NUMERICAL_ERROR,
    SOLVED,
    SUBOPTIMAL,
    UNDECIDED,
    State,
)
from netdmpc.solver._vectors import Dual, Primal, Terms
from netdmpc.solver.metrics._multifrontal import Control
from netdmpc.solver.metrics._tree import System
from netdmpc.solver.newton._barrier import Sides, cross_over, move_sides
from netdmpc.solver.newton._records import (
    ADDED,
    BARRIER_STEP,
    CORRECT,
    CROSS_OVER,
    GO_BACK,
    INPUT,
    LARGEST,
    MEASURE,
    PREDICT,
    STAY,
    STEP,
    TRY,
    Guide,
    Progress,
    Sums,
)
from netdmpc.solver.newton._sizes import EFFORTS

# The relative residuals must be this share of the tolerance, though rounding sets a floor.
RESIDUAL_SHARE, RESIDUAL_FLOOR = 1e-6, 1e-13
# The last step, which is the error of the iterate before, may move the inputs by this share of the tolerance.
STEP_SHARE = 0.3
# A violation below this relative size proves nothing.
LEAST_VIOLATION = 1e-10
# Tries that bring no progress: before the barrier, and at a cross-over from it.
FIRST_STRIKES, LATER_STRIKES = 3, 2
# Limits of the barrier at one effort, and the iterations that it needs to be worth starting.
MOST_STEPS, MOST_SHORT_STEPS, MOST_CROSSINGS, BARRIER_ITERATIONS = 80, 8, 10, 24
TO_THE_BOUNDARY = 0.995
SUMS = len(ADDED) + len(LARGEST)


@kernel
def clear(sums: Doubles) -> None:
    for k in range(SUMS):
        sums[k] = 0.0


@kernel
def judge(sums: Sums, progress: Progress, state: State, control: Control) -> None:
    state.judged = state.iteration = state.iteration + 1
    phase, entering, effort = progress.phase, progress.entering, progress.effort
    progress.action, progress.entering, progress.regauge = STAY, False, False
    finite = math.isfinite(
        sums.cost + sums.gap + sums.inputs + sums.input_step + sums.linear + sums.quadratic
    )
    if finite and sums.cost > 1e-250 and (phase == PREDICT or state.iteration <= 1 + progress.cold):
        progress.scale, progress.regauge = sums.cost / max(sums.costs, 1), phase == TRY
        if phase == TRY:
            progress.start_scale = progress.scale
    if not finite:
        _try_harder(progress, state, True)
        if state.verdict != UNDECIDED:
            state.verdict = NUMERICAL_ERROR
    elif phase == TRY:
        _judge_try(sums, progress, state, entering)
    elif phase == PREDICT:
        progress.phase = CORRECT
    elif phase == CORRECT:
        progress.length = length = 1 / max(sums.crowding, 1.0)
        progress.mu = sums.constant / max(sums.pairs, 1)
        progress.target = progress.mu * min(_mu_after(sums, length) / (progress.mu + 1e-300), 1.0) ** 3
        progress.phase, progress.last_changes = MEASURE, sums.changes
    else:
        _judge_barrier(sums, progress, state)

    if state.verdict == UNDECIDED and state.iteration in (progress.budget, progress.max_iterations):
        state.verdict = SUBOPTIMAL if state.iteration == progress.budget else ITERATION_LIMIT
    if state.verdict != UNDECIDED and state.verdict != SOLVED and progress.proved:
        state.verdict = INFEASIBLE
    if phase == TRY and progress.action != STEP:
        control.sides = 0
    state.attention = state.verdict != UNDECIDED or (effort == 0 and progress.effort > 0)


@inlined
def _mu_after(sums: Sums, length: float) -> float:
    return max(sums.constant + length * (sums.linear + length * sums.quadratic), 0.0) / max(sums.pairs, 1)


@inlined
def _optimal(sums: Sums, progress: Progress, error: float) -> bool:
    allowed = (STEP_SHARE * progress.tolerance) ** 2 * sums.inputs
    if error <= RESIDUAL_FLOOR:
        # Only rounding is left. Then no further step is needed, unless that could move the inputs.
        at_zero = progress.last_error <= RESIDUAL_FLOOR and sums.input_step >= 1e-2 * sums.inputs
        if sums.input_noise <= 1e-4 * allowed or at_zero:
            return True
    stationary = sums.dual <= max(RESIDUAL_SHARE * progress.tolerance, RESIDUAL_FLOOR)
    return sums.primal <= RESIDUAL_FLOOR and stationary and sums.input_step <= allowed


@inlined
def _judge_try(sums: Sums, progress: Progress, state: State, entering: bool) -> None:
    state.residual = error = max(sums.primal, sums.dual)
    if entering:
        _begin_tries(progress)
        progress.action, progress.last_error = STEP, math.inf
        return
    if _optimal(sums, progress, error):
        state.verdict = SOLVED
        return
    progress.proved |= sums.violated > 0 and sums.primal > LEAST_VIOLATION and sums.gap > 2 * sums.leak
    # The plan that violates least is there once the pieces have settled.
    if progress.proved and sums.changes == 0:
        state.verdict = INFEASIBLE
        return
    better = error < progress.best / 10 or sums.changes < progress.fewest / 2
    settled = sums.changes == 0
    progress.strikes += not (better or settled)
    progress.stalls += settled and not better
    progress.best, progress.fewest = min(progress.best, error), min(progress.fewest, sums.changes)
    progress.action, progress.last_error = STEP, error
    has_time = (
        not progress.budget or progress.steps or progress.budget - state.iteration >= BARRIER_ITERATIONS
    )
    if progress.stalls > 2:
        _try_harder(progress, state, False)
    elif has_time and progress.strikes >= (
        1 if progress.proved else LATER_STRIKES if progress.steps else FIRST_STRIKES
    ):
        if progress.crossings >= (MOST_CROSSINGS if progress.effort else 3):
            _try_harder(progress, state, progress.effort > 0)
        progress.action, progress.phase, progress.regauge = GO_BACK, PREDICT, True
        if not progress.steps:
            progress.entering, progress.scale = True, progress.start_scale


@inlined
def _begin_tries(progress: Progress) -> None:
    progress.strikes = progress.stalls = 0
    progress.best = progress.fewest = math.inf


@inlined
def _judge_barrier(sums: Sums, progress: Progress, state: State) -> None:
    progress.length = length = 1 / max(sums.crowding / TO_THE_BOUNDARY, 1.0)
    progress.mu = mu = _mu_after(sums, length)
    progress.steps += 1
    progress.short = progress.short + 1 if length < progress.p4 else 0
    progress.left *= 1 - length
    progress.action, progress.phase, progress.regauge = BARRIER_STEP, PREDICT, True
    calm = progress.last_changes <= progress.p8 * sums.pairs or sums.input_step <= 1e-8 * sums.inputs
    if progress.proved and progress.left < 1e-6 and sums.input_step <= 1e-6 * sums.inputs and length > 0.5:
        state.verdict = INFEASIBLE
    elif (
        not progress.proved
        and calm
        and length > progress.p9
        and mu <= progress.cross_below
        and progress.steps > 1
    ):
        progress.action, progress.phase, progress.entering = CROSS_OVER, TRY, True
        progress.crossings, progress.cross_below = progress.crossings + 1, mu / 100
    elif progress.short >= progress.p5 and progress.left > progress.p7:
        progress.entering, progress.short, progress.left = True, 0, 1.0
        progress.boost *= progress.p6
    elif progress.steps >= MOST_STEPS or progress.short >= 30:
        _try_harder(progress, state, True)


@inlined
def _try_harder(progress: Progress, state: State, afresh: bool) -> None:
    """More digits and other holding weights; `afresh`, with the barrier from its start."""
    if progress.effort == len(EFFORTS) - 1:
        state.verdict = ITERATION_LIMIT
        return
    progress.effort, progress.regauge, progress.crossings = progress.effort + 1, True, 0
    _begin_tries(progress)
    if afresh:
        progress.action, progress.phase, progress.entering = GO_BACK, PREDICT, True
        progress.steps = progress.short = 0
        progress.boost = progress.left = 1.0
        progress.cross_below, progress.scale = math.inf, progress.start_scale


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
    """Carry out the decision: move y, and leave the step of the multipliers for `ascend`."""
    action, first = progress.action, state.iteration == 1
    for i in range(d.size):
        d.step[i] = 0.0
    if first and not progress.cold:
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
            p.y[i] += length * dy[i]
        for i in range(d.size):
            d.step[i] = length * dz[i]
        if action != STEP:
            move_sides(sides, progress.sides, length)
        if action == CROSS_OVER or (first and progress.cold):
            _save(p, d, g, first)
    if action == CROSS_OVER or (
        state.verdict in (SUBOPTIMAL, ITERATION_LIMIT) and progress.phase != TRY and progress.steps
    ):
        cross_over(p, sides, progress.sides)
