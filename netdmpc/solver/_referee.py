"""What the network decides from its sums: stop, restart, move the centre, or reweight.

Every node runs the same referee on the same totals, so all reach the same decisions. A decision
on iteration k takes effect `lag` iterations later, when the farthest node has heard of it.
"""

import math
from typing import NamedTuple

from netdmpc._settings import SolverSettings
from netdmpc._status import Status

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
TIMELY_LAG, SLOWEST_PACE = 6, 1 / 6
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


class Action(NamedTuple):
    restart: bool = True
    recentre: bool = False
    # Reweight, with free variables' proximal weights scaled by this.
    firmness: float | None = None


class Referee:
    """Follows one solve. `patience` is the iteration of the first look for a stall, if any."""

    def __init__(
        self, settings: SolverSettings, lag: int, proximal: bool, patience: int | None, certify: bool
    ) -> None:
        self._settings, self._lag, self._certify = settings, lag, certify
        self._proximal, self._next_look = proximal, patience
        self.actions: dict[int, Action] = {}
        # The last iteration before the latest action, and before the latest change of problem.
        self._acted = self._changed = 0
        self._gain = self._first = 0.0
        self._moves = self._moves_at_look = self._looked = 0
        self._firmness = 1.0
        self._best = self._best_before = math.inf
        self.residual = math.inf
        self.judged = self.reweights = 0
        # Where restarts come late, momentum builds more slowly, so that the overshoot stays small.
        self.pace = min(1.0, max(TIMELY_LAG / max(lag, 1), SLOWEST_PACE)) if settings.restart else 1.0

    def judge(self, iteration: int, sums: Sums) -> Status | None:
        """The status, if this iterate is the answer. May schedule an action."""
        self.judged = iteration
        if not math.isfinite(sum(sums)):
            return Status.NUMERICAL_ERROR
        if sums.residual < 0:
            # Only rounding makes it so, and that must not pass for convergence.
            sums = sums._replace(residual=-sums.residual)
        tolerance = self._settings.tolerance
        if iteration == 1:
            self._first = sums.residual
        comparable = iteration not in (1, self._changed + 1)
        if comparable and sums.residual_change > 0:
            # How far the inputs move for a unit of residual: the slow directions set the error.
            self._gain = max(self._gain, sums.input_change / sums.residual_change)

        noise = SIZE_FLOOR**2 * sums.size + START_FLOOR**2 * self._first + LEAST_RESIDUAL
        scale = max(
            sums.weighted_inputs, COST_FLOOR**2 * sums.cost, noise / (RESIDUAL_MARGIN * tolerance) ** 2
        )
        # The same floor, in the units of the inputs.
        moving = sums.inputs > 0 and sums.weighted_inputs > 0
        inputs = scale * (sums.inputs / sums.weighted_inputs) if moving else math.inf
        self.residual = math.sqrt(sums.residual / scale)
        inner = max(
            self.residual / RESIDUAL_MARGIN, math.sqrt(self._gain * sums.residual / inputs) / GAIN_MARGIN
        )
        if sums.residual <= noise:
            inner = 0.0
        # A centre that has moved many times creeps, and has that many more moves to go.
        creep = max(1.0, self._moves / 3)
        outer = max(math.sqrt(sums.move / scale) / MOVE_MARGIN, creep * math.sqrt(sums.input_move / inputs))
        if max(inner, outer) <= tolerance:
            return Status.SOLVED
        if self._certify and comparable and self._infeasible(sums, noise):
            return Status.INFEASIBLE
        if iteration >= self._settings.max_iterations:
            return Status.ITERATION_LIMIT

        self._best = min(self._best, max(inner, outer))
        if iteration > self._acted:
            self._schedule(iteration, sums, inner, outer)
        return None

    def _infeasible(self, sums: Sums, noise: float) -> bool:
        # Along Δz, every feasible y′ has gap ≤ √leak · ‖y′ − y‖ in H.
        reach = INFEASIBLE_DISTANCE**2 * max(sums.cost, sums.residual)
        return sums.residual > 1e6 * noise and sums.gap > math.sqrt(sums.leak) * math.sqrt(reach)

    def _schedule(self, iteration: int, sums: Sums, inner: float, outer: float) -> None:
        when, overshot = iteration + self._lag, sums.ascent < 0
        settled = sums.residual <= INNER_ACCURACY**2 * sums.move or inner <= min(
            outer, self._settings.tolerance
        )
        if self._stalled(iteration):
            action = Action(recentre=True, firmness=self._balance(iteration))
            self._gain = 0.0
            self.reweights += 1
        elif self._proximal and settled:
            # After a stall the multipliers may have far to go, so they keep their momentum.
            action = Action(restart=overshot or not self._looked, recentre=True)
            self._moves += 1
        elif self._settings.restart and overshot:
            action = Action()
        else:
            return
        self.actions[when], self._acted = action, when
        if action.recentre:
            self._changed = when

    def _balance(self, iteration: int) -> float:
        """Light proximal weights slow the inner iteration, and heavy ones the centre."""
        if self._proximal:
            cycle = (iteration - self._looked) / max(self._moves - self._moves_at_look, 0.5)
            change = (
                0.2 if cycle < SHORT_CYCLE + self._lag else 3.0 if cycle > LONG_CYCLE + self._lag else 1.0
            )
            self._firmness = min(max(self._firmness * change, 1e-4), 30.0)
        self._proximal, self._looked, self._moves_at_look = True, iteration, self._moves
        return self._firmness

    def _stalled(self, iteration: int) -> bool:
        if self._next_look is None:
            return False
        if 2 * iteration <= self._next_look:
            self._best_before = self._best
        if iteration < self._next_look:
            return False
        self._next_look = iteration + max(iteration // 4, 30) + self._lag
        # At the recent pace, would as many iterations again be enough?
        pace = self._best / self._best_before
        self._best_before = self._best
        return self._best * pace**2 > self._settings.tolerance
