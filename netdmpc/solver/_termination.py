"""What the network decides from its sums: stop, restart, move the centre, or reweight.

Every node applies the same rule to the same totals, so all reach the same decisions. A decision
on iteration k takes effect `lag` iterations later, when the farthest node has heard of it.
This is compiled with the kernels, since a small node would otherwise spend more on it than on them.
"""

import math
from typing import NamedTuple

from netdmpc.native._kernel import Doubles, inlined, kernel, summing_kernel
from netdmpc.native._simd import offset
from netdmpc.solver._state import INFEASIBLE, ITERATION_LIMIT, NUMERICAL_ERROR, SOLVED, UNDECIDED, State
from netdmpc.solver._vectors import Dual, Primal, Terms

# How far below the tolerance the estimates of the error must be.
RESIDUAL_MARGIN = 0.1
GAIN_MARGIN = 0.5
MOVE_MARGIN = 0.1
# Inputs smaller than these fractions of the plan's cost, of its size, or of the first residual
# count as zero: a plant at rest has nothing to be relative to.
COST_FLOOR, SIZE_FLOOR, START_FLOOR = 1e-4, 1e-13, 1e-12
# Below this, single precision underflows. A loop that settles at zero gets there in the end.
LEAST_RESIDUAL = 1e-50
# The centre moves once the inner residual is this small beside the move.
INNER_ACCURACY = 0.1
# Proximal weights are eased if the centre moves more often than every SHORT_CYCLE iterations,
# and firmed up if less often than every LONG_CYCLE.
SHORT_CYCLE, LONG_CYCLE = 12, 60
# Infeasible: no feasible plan lies within this many times the plan's distance from its targets.
INFEASIBLE_DISTANCE = 1e5


class Sums(NamedTuple):
    """Network-wide sums for one iteration. All norms are squared; u are the watched variables."""

    residual: float  # ‖r‖ in L⁻¹
    ascent: float  # ⟨r, λ⁺ − λ⟩
    residual_change: float  # ‖Δr‖ in L⁻¹, since the last iteration
    input_change: float  # ‖Δu‖
    inputs: float  # ‖u‖
    weighted_inputs: float  # ‖u‖ in H
    cost: float  # ‖y − target‖ in H
    size: float  # ‖y‖ in H
    gap: float  # ⟨r, Δz⟩
    leak: float  # ‖AᵀΔz‖ in H⁻¹, without what hard bounds hold
    move: float  # ‖ρ(y − centre)‖ in inverse stiffness
    input_move: float  # ‖u − centre‖


@summing_kernel
def measure(terms: Terms, p: Primal, d: Dual, sums: Doubles, proximal: int) -> None:
    """This shard's share of the `Sums`, in their order."""
    residual = ascent = residual_change = gap = 0.0
    for i in range(d.size):
        r, step, z = d.residual[i], d.step[i], d.z[i]
        residual += r * step
        ascent += r * (z - d.multiplier[i])
        residual_change += (r - d.last_residual[i]) * (step - d.last_step[i])
        gap += r * (z - d.last_z[i])

    input_change = inputs = weighted_inputs = cost = plan = leak = 0.0
    for i in range(p.size):
        y, watched, gauge = p.y[i], p.watched[i], p.gauge[i]
        input_change += watched * (y - p.last_y[i]) ** 2
        inputs += watched * y * y
        weighted_inputs += watched * gauge * y * y
        cost += gauge * (y - terms.target[i]) ** 2
        plan += gauge * y * y
        push = p.force[i] - p.last_force[i]
        held = ((push > 0) & (y == terms.lower[i])) | ((push < 0) & (y == terms.upper[i]))
        leak += (0.0 if held else push * push) * p.compliance[i]

    move = input_move = 0.0
    for i in range(p.size if proximal else 0):
        distance = (p.y[i] - p.centre[i]) ** 2
        move += p.move_gauge[i] * distance
        input_move += p.watched[i] * distance
    sums[0], sums[1], sums[2], sums[3] = residual, ascent + residual, residual_change, input_change
    sums[4], sums[5], sums[6], sums[7] = inputs, weighted_inputs, cost, plan
    sums[8], sums[9], sums[10], sums[11] = gap, leak, move, input_move


@kernel
def remember(source: Doubles, recent: Doubles, size: int, state: State) -> None:
    """Keep an iterate until its sums have been judged."""
    target = offset(recent, state.iteration % (state.delay + 1) * size)
    for i in range(size):
        target[i] = source[i]


@kernel
def decide(state: State, s: Doubles) -> None:
    """End an iteration: judge the newest sums, and restart if that is due."""
    state.iteration += 1
    if state.iteration > state.delay:
        state.judged += 1
        # Only rounding makes the residual negative, and that must not pass for convergence.
        sums = Sums(abs(s[0]), s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11])
        state.verdict = _judge(state, sums)
    due = state.iteration == state.acted
    if due and state.restart:
        state.t = 1.0
    state.attention = state.verdict != UNDECIDED or (due and state.recentre != 0)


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

    noise = SIZE_FLOOR**2 * sums.size + START_FLOOR**2 * state.first + LEAST_RESIDUAL
    scale = max(sums.weighted_inputs, COST_FLOOR**2 * sums.cost, noise / (RESIDUAL_MARGIN * tolerance) ** 2)
    # The same floor, in the units of the inputs.
    moving = sums.inputs > 0 and sums.weighted_inputs > 0
    inputs = scale * (sums.inputs / sums.weighted_inputs) if moving else math.inf
    state.residual = math.sqrt(sums.residual / scale)
    inner = max(
        state.residual / RESIDUAL_MARGIN, math.sqrt(state.gain * sums.residual / inputs) / GAIN_MARGIN
    )
    if sums.residual <= noise:
        inner = 0.0
    # A centre that has moved many times creeps, and has that many more moves to go.
    creep = max(1.0, state.moves / 3)
    outer = max(math.sqrt(sums.move / scale) / MOVE_MARGIN, creep * math.sqrt(sums.input_move / inputs))
    # Each is compared by itself, so that a NaN can never pass.
    if inner <= tolerance and outer <= tolerance:
        return SOLVED
    if state.certify and comparable and _infeasible(sums, noise):
        return INFEASIBLE
    if iteration >= state.max_iterations:
        return ITERATION_LIMIT

    state.best = min(state.best, max(inner, outer))
    if iteration > state.acted:
        _schedule(state, sums, inner, outer)
    return UNDECIDED


@inlined
def _infeasible(sums: Sums, noise: float) -> bool:
    # Along Δz, every feasible y′ has gap ≤ √leak · ‖y′ − y‖ in H.
    reach = INFEASIBLE_DISTANCE**2 * max(sums.cost, sums.residual)
    return sums.residual > 1e6 * noise and sums.gap > math.sqrt(sums.leak) * math.sqrt(reach)


@inlined
def _schedule(state: State, sums: Sums, inner: float, outer: float) -> None:
    overshot = sums.ascent < 0
    settled = sums.residual <= INNER_ACCURACY**2 * sums.move or inner <= min(outer, state.tolerance)
    if _stalled(state):
        _balance(state)
        state.restart = state.recentre = state.reweight = True
        state.gain = 0.0
        state.reweights += 1
    elif state.proximal and settled:
        # After a stall the multipliers may have far to go, so they keep their momentum.
        state.restart, state.recentre, state.reweight = overshot or not state.looked, True, False
        state.moves += 1
    elif state.restarts and overshot:
        state.restart, state.recentre, state.reweight = True, False, False
    else:
        return
    state.acted = state.judged + state.lag
    if state.recentre:
        state.changed = state.acted


@inlined
def _balance(state: State) -> None:
    """Light proximal weights slow the inner iteration, and heavy ones the centre."""
    if state.proximal:
        cycle = (state.judged - state.looked) / max(state.moves - state.moves_at_look, 0.5)
        change = 0.2 if cycle < SHORT_CYCLE + state.lag else 3.0 if cycle > LONG_CYCLE + state.lag else 1.0
        state.firmness = min(max(state.firmness * change, 1e-4), 30.0)
    state.proximal, state.looked, state.moves_at_look = True, state.judged, state.moves


@inlined
def _stalled(state: State) -> bool:
    iteration = state.judged
    if 2 * iteration <= state.next_look:
        state.best_before = state.best
    if not 0 < state.next_look <= iteration:
        return False
    state.next_look = iteration + max(iteration // 4, 30) + state.lag
    # At the recent rate, would as many iterations again be enough?
    rate = state.best / state.best_before
    state.best_before = state.best
    return state.best * rate**2 > state.tolerance
