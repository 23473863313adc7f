"""What the network decides from its sums with the exact metric: stop, try again, or turn to the barrier.

Every shard applies the same rule to the same totals, in the middle of the sweep that brought them.
"""

import math

from netdmpc.native._kernel import inlined, kernel
from netdmpc.solver._state import (
    INFEASIBLE,
    ITERATION_LIMIT,
    NUMERICAL_ERROR,
    SOLVED,
    SUBOPTIMAL,
    UNDECIDED,
    State,
)
from netdmpc.solver.metrics._multifrontal import Control
from netdmpc.solver.newton._records import (
    BARRIER_STEP,
    CORRECT,
    CROSS_OVER,
    GO_BACK,
    MEASURE,
    PREDICT,
    STAY,
    STEP,
    TRY,
    Progress,
    Sums,
)
from netdmpc.solver.newton._sizes import EFFORTS, ROUNDING_LEVEL

# Stationarity must hold to this share of the tolerance.
RESIDUAL_SHARE = 1e-6
# The last step, which is the error of the iterate before, may move the inputs by this share of the tolerance.
STEP_SHARE = 0.3
# How many times the cost of this iterate an earlier one may have had, and still count as a yardstick.
WILD = 1e12
# How many times the cost a force may do over its variable's unit, unless the barrier has confirmed it.
SWOLLEN = 1e7
# Tries that bring no progress: before the barrier, at a cross-over from it, and with nothing left to change.
FIRST_STRIKES, LATER_STRIKES, MOST_STALLS = 3, 2, 3
# A warm start is near the answer, and the barrier would throw that away.
WARM_PATIENCE = 2
# The barrier's steps at one effort; its cross-overs at the first effort and at later ones.
MOST_STEPS, FIRST_CROSSINGS, LATER_CROSSINGS = 100, 3, 12
# A cross-over comes when at most this share of the bounds changed their mind.
UNSETTLED_SHARE = 0.005
# A short step from far outside the bounds, or this many from inside, shows that μ began too small.
SHORT_STEP, SHORT_STEPS, BOOST, MOST_BOOST = 0.25, 5, 1e3, 1e18


@kernel
def judge(sums: Sums, progress: Progress, state: State, control: Control) -> None:
    state.judged = state.iteration = state.iteration + 1
    progress.exchanges += _next_exchanges(progress)
    # The barrier needs one μ for all, also where one node alone has restarted.
    progress.cold = sums.cold > 0
    phase, entering, effort = progress.phase, progress.entering, progress.effort
    progress.action, progress.entering, progress.regauge = STAY, False, False
    finite = math.isfinite(
        sums.cost + sums.gap + sums.inputs + sums.input_step + sums.linear + sums.quadratic
    )
    progress.priced |= sums.priced > 0
    # With prices, no try can serve as a yardstick. From cold, the start is gauged once more instead.
    waiting = progress.priced and progress.cold and state.iteration == 1
    if finite and sums.cost > 1e-250 and (phase == PREDICT or state.iteration <= 1 + progress.cold):
        progress.scale = sums.cost / max(sums.costs, 1)
        if phase == TRY:
            # From cold, the start knows the state and the first try the inputs.
            progress.scale = max(progress.scale, progress.start_scale if state.iteration > 1 else 0.0)
            progress.start_scale, progress.regauge = progress.scale, waiting or not progress.priced
    if phase <= PREDICT:
        # Of this iterate, since the scale may be left over from one that ran away.
        mean = max(sums.cost / max(sums.costs, 1), progress.start_scale)
        term = mean if progress.priced else 1 / sums.lightness if sums.lightness > 0 else 0.0
        progress.idle = min(term, progress.scale)
        # Beside an iterate that was far larger, any residual would look small.
        progress.forget = not progress.wildest <= WILD * sums.cost or not finite
        progress.wildest = sums.cost if progress.forget else max(progress.wildest, sums.cost)
    progress.hurried = progress.tight or 4 < sums.cut_at >= state.iteration - 2
    if not finite:
        _try_harder(progress, state, True, NUMERICAL_ERROR)
    elif waiting:
        progress.entering = True
    elif phase == TRY:
        _judge_try(sums, progress, state, entering)
    elif phase == PREDICT:
        progress.phase = CORRECT
    elif phase == CORRECT:
        progress.length, mu = 1 / max(sums.crowding, 1.0), _mu_after(sums, 0.0)
        progress.target = mu * min(_mu_after(sums, progress.length) / (mu + 1e-300), 1.0) ** 3
        progress.phase, progress.unsettled = MEASURE, sums.changes
    else:
        _judge_barrier(sums, progress, state)

    if progress.hurried and finite and phase == TRY:
        _take_care(sums, progress, state, entering)
    else:
        progress.cautious = progress.damped = False
    progress.shortened, progress.changed = sums.shortened > 0, sums.changes > 0 or entering
    progress.forget |= progress.action == GO_BACK or (progress.priced and phase == TRY and sums.changes > 0)
    progress.unmoved = progress.phase > PREDICT
    if state.verdict == UNDECIDED and progress.exchanges + _next_exchanges(progress) > progress.budget:
        state.verdict = SUBOPTIMAL
    if state.verdict == UNDECIDED and state.iteration >= progress.max_iterations:
        state.verdict = ITERATION_LIMIT
    if state.verdict != UNDECIDED and state.verdict != SOLVED and progress.proved:
        state.verdict = INFEASIBLE
    if phase == TRY and progress.action != STEP:
        control.sides = 0
    state.attention = state.verdict != UNDECIDED or (effort == 0 and progress.effort > 0)


@inlined
def _next_exchanges(progress: Progress) -> int:
    return max(progress.sweep - progress.unmoved, 0)


@inlined
def _mu_after(sums: Sums, length: float) -> float:
    return max(sums.constant + length * (sums.linear + length * sums.quadratic), 0.0) / max(sums.pairs, 1)


@inlined
def _optimal(sums: Sums, progress: Progress) -> bool:
    """Complementarity is exact, so the duality gap is the multipliers times the rows' residuals."""
    allowed = (STEP_SHARE * progress.tolerance) ** 2 * sums.inputs
    # Bounds that contradict each other in their last digits leave a residual that no step reduces.
    stuck = progress.stalls > 0 and sums.input_step <= 1e-24 * sums.inputs
    broken = sums.breach > 1 if stuck else sums.primal > ROUNDING_LEVEL
    if broken or sums.dual > max(RESIDUAL_SHARE * progress.tolerance, ROUNDING_LEVEL):
        return False
    # Where only rounding is left no further step is needed, unless that could move the inputs.
    harmless = sums.input_noise <= 1e-4 * allowed
    at_zero = progress.last_error <= ROUNDING_LEVEL and sums.input_step >= 1e-2 * sums.inputs
    return (sums.input_step <= allowed and not progress.shortened) or (
        sums.dual <= ROUNDING_LEVEL and (harmless or at_zero)
    )


@inlined
def _judge_try(sums: Sums, progress: Progress, state: State, entering: bool) -> None:
    state.residual = error = max(sums.primal, sums.dual)
    if entering:
        _begin_tries(progress)
        progress.action, progress.last_error = STEP, math.inf
        return
    settled = sums.changes == 0
    progress.proved |= sums.violated > 0 and sums.breach > 1 and sums.gap > 2 * sums.leak
    # The plan that violates least is there once the pieces have settled.
    if progress.proved and settled:
        state.verdict = INFEASIBLE
        return
    # Multipliers that are huge and cancel would hide a wrong sign. The barrier's are no larger than need be.
    swollen = sums.work > SWOLLEN * sums.cost and not progress.steps
    if settled and _optimal(sums, progress) and not (progress.forget or swollen):
        state.verdict = SOLVED
        return
    better = error < progress.best / 10 or sums.changes < progress.fewest / 2
    progress.strikes += not (better or settled)
    progress.stalls += settled and not (better or progress.shortened)
    # A set that cannot hold and yet does not change needs the barrier, and not more digits.
    stuck = progress.stalls >= MOST_STALLS and (sums.primal > 1e-4 or swollen) and not progress.steps
    diverging = sums.changes > 4 * progress.fewest + 20
    allowed = (LATER_STRIKES if progress.steps else FIRST_STRIKES) * (1 if progress.cold else WARM_PATIENCE)
    progress.best, progress.fewest = min(progress.best, error), min(progress.fewest, sums.changes)
    progress.action, progress.last_error = STEP, error
    if not progress.hurried and (
        stuck or diverging or progress.strikes >= (1 if progress.proved else allowed)
    ):
        progress.action, progress.phase = GO_BACK, PREDICT
        if not progress.steps:
            progress.entering, progress.regauge, progress.scale = True, True, progress.start_scale
        elif progress.crossings >= (LATER_CROSSINGS if progress.effort else FIRST_CROSSINGS):
            _try_harder(progress, state, progress.effort > 0, ITERATION_LIMIT)
    elif progress.stalls >= MOST_STALLS:
        progress.scale = max(progress.scale, sums.cost / max(sums.costs, 1))
        _try_harder(progress, state, False, ITERATION_LIMIT)


@inlined
def _take_care(sums: Sums, progress: Progress, state: State, entering: bool) -> None:
    """With no time for the barrier, an exact try is risked on a settled set only, and undone if it fails."""
    exact = not (entering or progress.shortened)
    if exact and state.verdict == UNDECIDED and sums.gap > 100 * sums.cost:
        progress.action, progress.entering, progress.burnt = GO_BACK, True, True
    unsettled = entering or sums.changes > 0 or progress.burnt
    # The last try of a budget could not be taken back.
    last = progress.sweep <= progress.budget - progress.exchanges < 2 * progress.sweep
    progress.cautious = state.verdict != SOLVED and (unsettled or last)
    progress.damped = progress.cautious and sums.held > 0


@inlined
def _begin_tries(progress: Progress) -> None:
    progress.strikes = progress.stalls = 0
    progress.best = progress.fewest = math.inf


@inlined
def _judge_barrier(sums: Sums, progress: Progress, state: State) -> None:
    longest = 1 / max(sums.crowding, 0.5)
    # A short step that went right to the boundary would leave the next one no room.
    progress.length = length = min(longest * (0.95 + 0.045 * min(longest, 1.0) ** 2), 1.0)
    progress.steps += 1
    progress.short = progress.short + 1 if length < SHORT_STEP else 0
    progress.outside *= 1 - length
    progress.action, progress.phase = BARRIER_STEP, PREDICT
    mu, moved, going = (
        _mu_after(sums, length),
        sums.input_step / sums.inputs,
        length > 0.5 and progress.steps > 1,
    )
    calm = progress.unsettled <= UNSETTLED_SHARE * sums.pairs or moved <= 1e-8
    if going and progress.proved and progress.outside < 1e-6 and not moved > 1e-6:
        state.verdict = INFEASIBLE
    elif going and not progress.proved and calm and mu <= progress.cross_below:
        progress.action, progress.phase, progress.entering = CROSS_OVER, TRY, True
        progress.crossings, progress.cross_below = progress.crossings + 1, mu / 100
    elif progress.steps >= MOST_STEPS:
        _try_harder(progress, state, True, ITERATION_LIMIT)
    elif progress.short >= (1 if progress.outside > 0.01 else SHORT_STEPS) and progress.boost < MOST_BOOST:
        _restart_barrier(progress, BOOST * progress.boost)


@inlined
def _restart_barrier(progress: Progress, boost: float) -> None:
    progress.entering, progress.regauge, progress.boost = True, True, boost
    progress.short, progress.outside, progress.cross_below = 0, 1.0, math.inf


@inlined
def _try_harder(progress: Progress, state: State, afresh: bool, failure: int) -> None:
    """More digits and other holding weights; `afresh`, with the barrier from where it first began."""
    if progress.effort == len(EFFORTS) - 1:
        state.verdict = failure
        return
    progress.effort, progress.regauge, progress.crossings, progress.outside = (
        progress.effort + 1,
        True,
        0,
        1.0,
    )
    _begin_tries(progress)
    if afresh:
        progress.action, progress.phase, progress.steps, progress.scale = (
            GO_BACK,
            PREDICT,
            0,
            progress.start_scale,
        )
        _restart_barrier(progress, 1.0)
