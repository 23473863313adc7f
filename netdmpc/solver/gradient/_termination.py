"""What the network decides from its sums: stop, restart, move the centre, or reweight.

Every node applies the same rule to the same totals, so all reach the same decisions. A decision
on iteration k takes effect `lag` iterations later, when the farthest node has heard of it.
This is compiled with the kernels, since a small node would otherwise spend more on it than on them.
"""

import math

import numpy as np

from netdmpc.native._kernel import Doubles, inlined, kernel
from netdmpc.native._simd import offset
from netdmpc.solver._standard_form import Block
from netdmpc.solver._state import (
    INFEASIBLE,
    ITERATION_LIMIT,
    NUMERICAL_ERROR,
    SOLVED,
    SUBOPTIMAL,
    UNDECIDED,
    State,
)
from netdmpc.solver.gradient._optimality import HELD_ROW_MARGIN, ROW_MARGIN, Sums, read_sums
from netdmpc.solver.gradient._weights import LEAST_FIRMNESS, MOST_FIRMNESS

# How far below the tolerance the estimates of the error must be.
GAIN_MARGIN = 0.5
PULL_MARGIN = 0.1
# The metric overrates what a held variable gives way, so the residual then needs more of a margin.
RESIDUAL_MARGIN, HELD_RESIDUAL_MARGIN = 0.3, 0.1
# A variable that fails its own test must count for this little in the whole.
FORCE_MARGIN = 1e-3
# Behind a hard bound on a state, a small gap and a residual that stands still may hide a large multiplier.
LIMITED_GAP_MARGIN = 0.002
# Behind any other bound it must stand stiller to count.
PLATEAU, HELD_PLATEAU, LONGEST_PLATEAU = 10.0, 30.0, 1e3
# Inputs smaller than these fractions of the plan's cost count as zero, the second if they are exactly so.
COST_FLOOR, IDLE_FLOOR = 1e-9, 1e-6
# What is this small beside the plan is rounding. A plan that has vanished beside the first residual,
# as at rest, leaves only that to be relative to.
ROUNDING, VANISHED = 1e-14, 1e-10
# Below this, single precision underflows. A loop that settles at zero gets there in the end.
LEAST_RESIDUAL = 1e-50
# The most moves that the centre is taken to have ahead of it, for each of two reasons.
LONGEST_CREEP = 30.0
# The centre moves once the inner residual is this small beside the move.
INNER_ACCURACY = 0.3
# Proximal weights are eased if the centre moves more often than every SHORT_CYCLE iterations,
# and firmed up if less often than every LONG_CYCLE.
SHORT_CYCLE, LONG_CYCLE = 4, 30
# Infeasible: no feasible plan lies within this many times the plan's distance from its targets.
INFEASIBLE_DISTANCE = 1e5
# An unstable plant's feasible plans may all be far away, so the proof must outreach its growth this much.
GROWTH_MARGIN = 100.0


def proof_distance(name: str, block: Block) -> float:
    """How far a proof of infeasibility must reach, given what a block's own dynamics do over the horizon."""
    stages = block.weights.shape[1]
    if stages == 1 or not block.defined.size:
        return INFEASIBLE_DISTANCE
    # Only states carry over from stage to stage, so this has the eigenvalues of −A, and zeros.
    transition = block.links[name][1][:, block.defined]
    # The norm bounds the spectral radius, and costs far less.
    if np.linalg.norm(transition, np.inf) <= (INFEASIBLE_DISTANCE / GROWTH_MARGIN) ** (1 / stages):
        return INFEASIBLE_DISTANCE
    radius = min(np.abs(np.linalg.eigvals(transition)).max(), 1e100 ** (1 / stages))
    return max(INFEASIBLE_DISTANCE, GROWTH_MARGIN * float(radius) ** stages)


@kernel
def remember(source: Doubles, recent: Doubles, size: int, state: State) -> None:
    """Keep an iterate until its sums have been judged."""
    target = offset(recent, state.iteration % (state.delay + 1) * size)
    for i in range(size):
        target[i] = source[i]


@kernel
def screen(state: State, s: Doubles) -> None:
    """Spare a shard that has the totals to itself the check of the rows, where that cannot matter."""
    sums = read_sums(s)
    scale = _scales(state, sums, state.first if state.judged else sums.residual)[2]
    state.far = state.delay == 0 and math.sqrt(sums.residual / scale) / _margin(sums) > state.tolerance


@kernel
def decide(state: State, s: Doubles) -> None:
    """End an iteration: judge the newest sums, and restart if that is due."""
    state.iteration += 1
    state.exchanges += state.per_iteration
    # A shard that hears sooner than a node per block must not hear more.
    if state.iteration > state.delay and _affordable(state, state.judged + 1 + state.lag, 0):
        state.judged += 1
        state.verdict = _judge(state, read_sums(s))
    if state.verdict != UNDECIDED:
        state.exchanges = _exchanges(state, state.judged + state.lag, 0)
    elif not _affordable(state, state.iteration + 1, 0):
        state.verdict, state.judged = SUBOPTIMAL, state.iteration
    due = state.iteration == state.acted and state.verdict == UNDECIDED
    if due and state.restart:
        state.t = 1.0
    if due and state.reweight:
        state.exchanges += state.per_reweight
    state.attention = state.verdict != UNDECIDED or (due and state.recentre != 0)


@inlined
def _exchanges(state: State, iterations: int, more_reweights: int) -> int:
    """What so many iterations take, with the reweighting at the start and those decided so far."""
    return int(iterations * state.per_iteration + (1 + state.reweights + more_reweights) * state.per_reweight)


@inlined
def _affordable(state: State, iterations: int, more_reweights: int) -> bool:
    return not 0 < state.max_exchanges < _exchanges(state, iterations, more_reweights)


@inlined
def _judge(state: State, sums: Sums) -> int:
    """The verdict, if this iterate is the answer. May schedule an action."""
    if not math.isfinite(sum(sums)):
        return NUMERICAL_ERROR
    iteration, tolerance = state.judged, state.tolerance
    if iteration == 1:
        state.first = sums.residual
    comparable = iteration not in (1, state.changed + 1)
    if comparable and sums.residual_change > 0:
        # The slow directions set the error.
        state.gain = max(state.gain, sums.input_change / sums.residual_change)

    state.held = sums.held > 0

    noise, floor, scale = _scales(state, sums, state.first)
    # Inputs that are lost in rounding have nothing to be relative to.
    moving = sums.inputs > 0 and sums.weighted_inputs > 1e4 * noise
    inputs = sums.inputs if moving else math.inf
    # The inputs as if all had the lightest weights, which heavy ones would hide.
    lightest = max(sums.inputs * sums.input_count / sums.input_compliance, floor) if moving else scale

    state.residual = math.sqrt(sums.residual / scale)
    estimate = max(
        state.residual / _margin(sums),
        math.sqrt(state.gain * sums.residual / inputs) / GAIN_MARGIN,
    )
    inner = estimate
    if sums.residual > noise:
        inner = max(
            estimate * _plateau(sums, comparable), _row_error(sums, lightest), _gap(sums, scale, floor)
        )
    # How little a broken row weighs in the metric says nothing of what keeping it would take.
    if sums.broken_rows > 0 and sums.residual > noise:
        inner = math.inf
    outer = max(
        math.sqrt(sums.pull / scale) / PULL_MARGIN,
        math.sqrt(max(sums.input_pull, _creep(state, sums, noise) ** 2 * sums.input_move) / inputs),
    )
    if sums.pull > noise:
        least = min(lightest, max(sums.cost + sums.work, floor))
        outer = max(outer, math.sqrt(sums.unmet_forces / least) / FORCE_MARGIN)
    # Without a weight nothing limits how far a variable has to go, so its forces must balance. An input on
    # which they vanish can only stand still.
    if sums.mispriced > 0:
        outer = max(outer, 2 * tolerance)
    outer = max(outer, tolerance * math.sqrt(sums.drift / inputs) / ROUNDING)
    # Each is compared by itself, so that a NaN can never pass.
    if inner <= tolerance and outer <= tolerance:
        return SOLVED
    if state.certify and comparable and _infeasible(state, sums, noise):
        return INFEASIBLE
    if iteration >= state.max_iterations:
        return ITERATION_LIMIT

    state.best = min(state.best, max(estimate, outer))
    if iteration > state.acted:
        _schedule(state, sums, inner <= tolerance)
    return UNDECIDED


@inlined
def _scales(state: State, sums: Sums, first: float) -> tuple[float, float, float]:
    """What is rounding, the least size that inputs count for, and their size; all squared, in the gauge."""
    vanished = sums.size < VANISHED**2 * first
    noise = ROUNDING**2 * (first if vanished else sums.size) + LEAST_RESIDUAL
    floor = COST_FLOOR**2 * sums.cost if sums.inputs > 0 else IDLE_FLOOR**2 * (sums.cost + sums.work)
    floor = max(floor, noise / (HELD_RESIDUAL_MARGIN * state.tolerance) ** 2)
    return noise, floor, max(sums.weighted_inputs, floor)


@inlined
def _margin(sums: Sums) -> float:
    return HELD_RESIDUAL_MARGIN if sums.held > 0 else RESIDUAL_MARGIN


@inlined
def _plateau(sums: Sums, comparable: bool) -> float:
    """The allowance for a residual that hardly changes, while a multiplier is still on its way."""
    if sums.held == 0:
        return 1.0
    if not (comparable and sums.residual_change > 0):
        return LONGEST_PLATEAU
    usual = PLATEAU if sums.limited > 0 else HELD_PLATEAU
    return min(max(1.0, math.sqrt(sums.residual / sums.residual_change) / usual), LONGEST_PLATEAU)


@inlined
def _row_error(sums: Sums, scale: float) -> float:
    held = sums.loose_rows if sums.limited > 0 else sums.held_rows if sums.held_states > 0 else 0.0
    return math.sqrt(max(sums.unmet_rows / ROW_MARGIN**2, held / HELD_ROW_MARGIN**2) / scale)


@inlined
def _gap(sums: Sums, scale: float, floor: float) -> float:
    if sums.limited > 0:
        return abs(sums.gap) / max(sums.cost + sums.work, floor) / LIMITED_GAP_MARGIN
    return abs(sums.gap) / max(sums.cost + sums.work, scale)


@inlined
def _creep(state: State, sums: Sums, noise: float) -> float:
    """How many moves like its last the centre has yet to make."""
    # One that has moved many times creeps.
    moves = min(max(1.0, state.moves / 3), LONGEST_CREEP)
    if sums.weighted_move > 0:
        # So does one whose proximal weights are heavy beside the inputs' own.
        return float(moves * min(10 * sums.move / sums.weighted_move, LONGEST_CREEP))
    # Inputs that cost nothing may drift among equally good plans for ever.
    return float(moves) if sums.pull > 1e4 * noise else 0.0


@inlined
def _infeasible(state: State, sums: Sums, noise: float) -> bool:
    # Along Δz, every feasible y′ has rise ≤ √leak · ‖y′ − y‖. `spill` says the same without the weights.
    # Heavy weights on held variables inflate the residual, so it counts for no more than at first.
    reach = math.sqrt(sums.leak) * math.sqrt(max(sums.distance, min(sums.residual, state.first)))
    far = sums.rise > state.proof_distance * max(reach, sums.spill)
    # A heavy input stays near zero for long, so the proof must cover all that its bounds allow.
    far = far and sums.rise > sums.leeway
    # Bounds on inputs alone can always be kept, however far the states go.
    blamed = state.overdetermined or sums.support > INFEASIBLE_DISTANCE * sums.leak
    return bool(sums.residual > 1e6 * noise and far and blamed)


@inlined
def _schedule(state: State, sums: Sums, converged: bool) -> None:
    settled = converged or sums.residual <= INNER_ACCURACY**2 * sums.move
    # New weights are worth their rounds only if some iterations can follow.
    if _stalled(state) and _affordable(state, state.judged + state.lag + 2, 1):
        _balance(state, sums)
        state.restart = state.recentre = state.reweight = True
        state.gain = 0.0
        state.reweights += 1
    elif settled and sums.move + sums.input_move > 0:
        state.restart, state.recentre, state.reweight = True, True, False
        state.moves += 1
    elif state.restarts and sums.ascent < 0:
        state.restart, state.recentre, state.reweight = True, False, False
    else:
        return
    state.acted = state.judged + state.lag
    if state.recentre:
        state.changed = state.acted


@inlined
def _balance(state: State, sums: Sums) -> None:
    """Light proximal weights slow the inner iteration, and heavy ones the centre."""
    if state.held and not state.looked:
        # What the last solve got by with has not done for this one.
        state.firmness = max(state.firmness, 1.0)
    if sums.pull > 0:
        cycle = (state.judged - state.looked) / max(state.moves - state.moves_at_look, 0.5)
        change = 0.2 if cycle < SHORT_CYCLE + state.lag else 3.0 if cycle > LONG_CYCLE + state.lag else 1.0
        state.firmness = min(max(state.firmness * change, LEAST_FIRMNESS), MOST_FIRMNESS)
    state.looked, state.moves_at_look = state.judged, state.moves


@inlined
def _stalled(state: State) -> bool:
    iteration = state.judged
    if not state.looked and 2 * iteration <= state.patience:
        state.best_before = state.best
    if not 0 < state.next_look <= iteration:
        return False
    # At the recent rate, would twice as long again be enough? It was not, if the estimate had passed already.
    rate = state.best / state.best_before
    stalled = state.best_before <= state.tolerance or not state.best * rate**2 <= state.tolerance
    state.best_before = state.best
    wait = max(iteration // 12, state.spacing if stalled or state.looked else state.patience)
    state.next_look = iteration + wait + state.lag
    return bool(stalled)
