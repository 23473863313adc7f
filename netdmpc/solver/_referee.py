"""What the network decides from its sums: stop, restart, move the centre, or reweight.

Every node runs the same referee on the same totals, so all reach the same decisions. A decision
on iteration k takes effect `lag` iterations later, when the farthest node has heard of it.
This is compiled with the kernels, since a small node would otherwise spend more on it than on them.
"""

import math
from typing import NamedTuple

from netdmpc.solver._fast_gradient import accelerate
from netdmpc.solver._kernels import Doubles, Ledger, inlined, kernel
from netdmpc.solver._ledger import INFEASIBLE, ITERATION_LIMIT, NUMERICAL_ERROR, SOLVED, UNDECIDED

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


_accelerate = inlined(accelerate)


@kernel()
def referee(ledger: Ledger, s: Doubles) -> None:
    """End an iteration: judge the newest sums, and choose the momentum."""
    ledger.iteration += 1
    if ledger.iteration > ledger.delay:
        ledger.judged += 1
        # Only rounding makes the residual negative, and that must not pass for convergence.
        sums = Sums(abs(s[0]), s[1], s[2], s[3], s[4], s[5], s[6], s[7], s[8], s[9], s[10], s[11])
        ledger.verdict = _judge(ledger, sums)
    due = ledger.iteration == ledger.acted
    if due and ledger.restart:
        ledger.t = 1.0
    ledger.t, ledger.momentum = _accelerate(ledger.t, ledger.pace)
    ledger.attention = ledger.verdict != UNDECIDED or (due and ledger.recentre != 0)


@inlined
def _judge(ledger: Ledger, sums: Sums) -> int:
    """The verdict, if this iterate is the answer. May schedule an action."""
    if not math.isfinite(sum(sums)):
        return NUMERICAL_ERROR
    iteration, tolerance = ledger.judged, ledger.tolerance
    if iteration == 1:
        ledger.first = sums.residual
    comparable = iteration not in (1, ledger.changed + 1)
    if comparable and sums.residual_change > 0:
        # The slow directions set the error.
        ledger.gain = max(ledger.gain, sums.input_change / sums.residual_change)

    noise = SIZE_FLOOR**2 * sums.size + START_FLOOR**2 * ledger.first + LEAST_RESIDUAL
    scale = max(sums.weighted_inputs, COST_FLOOR**2 * sums.cost, noise / (RESIDUAL_MARGIN * tolerance) ** 2)
    # The same floor, in the units of the inputs.
    moving = sums.inputs > 0 and sums.weighted_inputs > 0
    inputs = scale * (sums.inputs / sums.weighted_inputs) if moving else math.inf
    ledger.residual = math.sqrt(sums.residual / scale)
    inner = max(
        ledger.residual / RESIDUAL_MARGIN, math.sqrt(ledger.gain * sums.residual / inputs) / GAIN_MARGIN
    )
    if sums.residual <= noise:
        inner = 0.0
    # A centre that has moved many times creeps, and has that many more moves to go.
    creep = max(1.0, ledger.moves / 3)
    outer = max(math.sqrt(sums.move / scale) / MOVE_MARGIN, creep * math.sqrt(sums.input_move / inputs))
    # Each is compared by itself, so that a NaN can never pass.
    if inner <= tolerance and outer <= tolerance:
        return SOLVED
    if ledger.certify and comparable and _infeasible(sums, noise):
        return INFEASIBLE
    if iteration >= ledger.max_iterations:
        return ITERATION_LIMIT

    ledger.best = min(ledger.best, max(inner, outer))
    if iteration > ledger.acted:
        _schedule(ledger, sums, inner, outer)
    return UNDECIDED


@inlined
def _infeasible(sums: Sums, noise: float) -> bool:
    # Along Δz, every feasible y′ has gap ≤ √leak · ‖y′ − y‖ in H.
    reach = INFEASIBLE_DISTANCE**2 * max(sums.cost, sums.residual)
    return sums.residual > 1e6 * noise and sums.gap > math.sqrt(sums.leak) * math.sqrt(reach)


@inlined
def _schedule(ledger: Ledger, sums: Sums, inner: float, outer: float) -> None:
    overshot = sums.ascent < 0
    settled = sums.residual <= INNER_ACCURACY**2 * sums.move or inner <= min(outer, ledger.tolerance)
    if _stalled(ledger):
        _balance(ledger)
        ledger.restart = ledger.recentre = ledger.reweight = True
        ledger.gain = 0.0
        ledger.reweights += 1
    elif ledger.proximal and settled:
        # After a stall the multipliers may have far to go, so they keep their momentum.
        ledger.restart, ledger.recentre, ledger.reweight = overshot or not ledger.looked, True, False
        ledger.moves += 1
    elif ledger.restarts and overshot:
        ledger.restart, ledger.recentre, ledger.reweight = True, False, False
    else:
        return
    ledger.acted = ledger.judged + ledger.lag
    if ledger.recentre:
        ledger.changed = ledger.acted


@inlined
def _balance(ledger: Ledger) -> None:
    """Light proximal weights slow the inner iteration, and heavy ones the centre."""
    if ledger.proximal:
        cycle = (ledger.judged - ledger.looked) / max(ledger.moves - ledger.moves_at_look, 0.5)
        change = 0.2 if cycle < SHORT_CYCLE + ledger.lag else 3.0 if cycle > LONG_CYCLE + ledger.lag else 1.0
        ledger.firmness = min(max(ledger.firmness * change, 1e-4), 30.0)
    ledger.proximal, ledger.looked, ledger.moves_at_look = True, ledger.judged, ledger.moves


@inlined
def _stalled(ledger: Ledger) -> bool:
    iteration = ledger.judged
    if 2 * iteration <= ledger.next_look:
        ledger.best_before = ledger.best
    if not 0 < ledger.next_look <= iteration:
        return False
    ledger.next_look = iteration + max(iteration // 4, 30) + ledger.lag
    # At the recent pace, would as many iterations again be enough?
    pace = ledger.best / ledger.best_before
    ledger.best_before = ledger.best
    return ledger.best * pace**2 > ledger.tolerance
