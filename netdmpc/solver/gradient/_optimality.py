"""How far an iterate is from the optimality conditions, as sums that add up over the shards.

The argmin keeps the bounds and their multipliers exact. What is left is the residual of the rows, the
pull of the proximal term, and the duality gap that they make.
"""

from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._kernel import Doubles, Step, inlined, summing_kernel
from netdmpc.solver._products import StageMatrix
from netdmpc.solver._state import State
from netdmpc.solver._vectors import Dual, Primal, Terms
from netdmpc.solver._workspace import Workspace

# What a row may miss by, as a fraction of the tolerance, where it might hide that a hard bound is broken.
TIGHT = 1e-3


class Sums(NamedTuple):
    """Network-wide sums for one iteration. All norms are squared; u are the watched variables."""

    residual: float  # ‖r‖ in L⁻¹
    ascent: float  # ⟨r, λ⁺ − λ⟩
    residual_change: float  # ‖Δr‖ in L⁻¹, since the last iteration
    gap: float  # ⟨r, z⟩
    rise: float  # ⟨r, Δz⟩

    input_change: float  # ‖Δu‖
    inputs: float  # ‖u‖
    weighted_inputs: float  # ‖u‖ in the gauge
    input_count: float  # how many u there are
    input_compliance: float  # the sum of one over their gauges
    cost: float  # ‖y − target‖ in H
    work: float  # Σ |force · (y − target)|, which has the penalties' part of the cost too
    size: float  # ‖y‖ in H
    held: float  # how many variables are on a bound, or beyond a soft one
    held_states: float  # how many of those are not u
    limited: float  # how many of those in turn are on a hard bound

    distance: float  # ‖y − target‖ in the gauge
    leak: float  # ‖AᵀΔz‖ in the inverse gauge, without what hard bounds bear
    spill: float  # the same, as Σ |AᵀΔz| · |y|
    support: float  # ‖AᵀΔz‖ in the inverse gauge, of what the hard bounds of other variables than u bear

    unmet_rows: float  # the part of `residual` in rows where it is not small beside their terms
    loose_rows: float  # the same, at TIGHT times the tolerance

    pull: float  # ‖pull‖ in inverse stiffness
    input_pull: float  # ‖pull / stiffness‖ of u
    move: float  # ‖y − centre‖ in ρ
    input_move: float  # ‖u − centre‖
    weighted_move: float  # ‖u − centre‖ in H
    unmet_forces: float  # the part of `pull` in variables where it is not small beside their forces


@inlined
def read_sums(s: Doubles) -> Sums:
    # Only rounding makes the residual negative, and that must not pass for convergence.
    return Sums(
        abs(s[0]), s[1], s[2], s[3], s[4],
        s[5], s[6], s[7], s[8], s[9], s[10], s[11], s[12], s[13], s[14], s[15],
        s[16], s[17], s[18], s[19],
        s[20], s[21],
        s[22], s[23], s[24], s[25], s[26], s[27],
    )  # fmt: skip


class Optimality:
    """Its `steps` put this shard's share of the `Sums` into `sums`."""

    def __init__(self, workspace: Workspace, sums: Floats) -> None:
        self._w, self._sums = workspace, sums
        self._y_sizes, self._z_sizes = np.zeros(workspace.variables.count), np.zeros(workspace.rows.count)

    def steps(self, proximal: bool) -> list[Step]:
        w, sums, pitch = self._w, self._sums, self._w.rows.pitch
        steps: list[Step] = [
            _measure(w.terms, w.primal, w.dual, sums),
            _line_sizes(w.primal.y, self._y_sizes, len(self._y_sizes), pitch),
            _check_rows(w.matrix, w.dual, self._y_sizes, pitch, w.state, sums),
        ]
        if proximal:
            steps += [
                _measure_pull(w.terms, w.primal, sums),
                _line_sizes(w.dual.z, self._z_sizes, len(self._z_sizes), pitch),
                _check_forces(w.transposed, w.primal, self._z_sizes, pitch, w.state, sums),
            ]
        return steps


@summing_kernel
def _measure(terms: Terms, p: Primal, d: Dual, sums: Doubles) -> None:
    residual = ascent = residual_change = gap = rise = 0.0
    for i in range(d.size):
        r, step, z = d.residual[i], d.step[i], d.z[i]
        residual += r * step
        ascent += r * (z - d.multiplier[i])
        residual_change += (r - d.last_residual[i]) * (step - d.last_step[i])
        gap += r * z
        rise += r * (z - d.last_z[i])
    sums[0], sums[1], sums[2], sums[3], sums[4] = residual, ascent + residual, residual_change, gap, rise

    input_change = inputs = weighted_inputs = count = compliance = cost = work = size = 0.0
    held = held_states = limited = distance = leak = spill = support = 0.0
    for i in range(p.size):
        y, watched, gauge, free = p.y[i], p.watched[i], p.gauge[i], p.gauge[i] > 0
        offset, inverse = y - terms.target[i], 1 / gauge if free else 0.0
        input_change += watched * (y - p.last_y[i]) ** 2
        inputs += watched * y * y
        weighted_inputs += watched * gauge * y * y
        count += watched
        compliance += watched * inverse
        cost += p.weight[i] * offset * offset
        work += abs(p.force[i] * offset)
        size += max(p.weight[i], watched * gauge) * y * y
        low, high = y == terms.lower[i], y == terms.upper[i]
        bounded = free & (low | high | (y <= terms.soft_lower[i]) | (y >= terms.soft_upper[i]))
        held += 1.0 if bounded else 0.0
        held_states += 1 - watched if bounded else 0.0
        limited += 1 - watched if free & (low | high) else 0.0

        distance += gauge * offset * offset
        push = p.force[i] - p.last_force[i] if free else 0.0
        borne = ((push > 0) & low) | ((push < 0) & high)
        leak += 0.0 if borne else push * push * inverse
        spill += 0.0 if borne else abs(push) * (abs(y) + abs(offset))
        support += (1 - watched) * push * push * inverse if borne else 0.0
    sums[5], sums[6], sums[7], sums[8], sums[9] = input_change, inputs, weighted_inputs, count, compliance
    sums[10], sums[11], sums[12] = cost, work, size
    sums[13], sums[14], sums[15] = held, held_states, limited
    sums[16], sums[17], sums[18], sums[19] = distance, leak, spill, support
    # Without proximal terms nothing fills these.
    sums[22] = sums[23] = sums[24] = sums[25] = sums[26] = sums[27] = 0.0


@summing_kernel
def _measure_pull(terms: Terms, p: Primal, sums: Doubles) -> None:
    """From the forces, since under a heavy weight y − centre is lost in rounding."""
    pulls = input_pull = move = input_move = weighted_move = 0.0
    for i in range(p.size):
        y, below, above, kink = p.y[i], terms.soft_lower[i], terms.soft_upper[i], terms.soft_linear[i]
        slope = p.force[i] + p.weight[i] * (y - terms.target[i])
        slope += terms.soft_quadratic[i] * (y - min(max(y, below), above))
        left = slope + (kink if y > above else -kink if y <= below else 0.0)
        right = slope + (kink if y >= above else -kink if y < below else 0.0)
        pull = max(left, 0.0) if y > terms.lower[i] else 0.0
        pull += min(right, 0.0) if y < terms.upper[i] else 0.0
        p.pull[i] = pull = pull if p.rho[i] > 0 else 0.0
        pulls += p.pull_gauge[i] * pull * pull
        input_pull += p.watched[i] * (p.pull_gauge[i] * pull) ** 2
        moved = (y - p.centre[i]) ** 2
        move += p.rho[i] * moved
        input_move += p.watched[i] * moved
        weighted_move += p.watched[i] * p.weight[i] * moved
    sums[22], sums[23], sums[24], sums[25], sums[26] = pulls, input_pull, move, input_move, weighted_move


@summing_kernel
def _line_sizes(x: Doubles, sizes: Doubles, lines: int, pitch: int) -> None:
    for line in range(lines):
        size = 0.0
        for i in range(line * pitch, (line + 1) * pitch):
            size += x[i] * x[i]
        sizes[line] = size


@inlined
def _terms(enough: float, matrix: StageMatrix, line: int, sizes: Doubles, pitch: int, first: int) -> float:
    """The squares of a line's terms, added until they are `enough`. Offsets start `first` into a line."""
    total, per_slot = 0.0, 1.0 / pitch
    for k in range(matrix.starts[line], matrix.starts[line + 1]):
        if total >= enough:
            break
        total += matrix.values[k] ** 2 * sizes[int((matrix.offsets[k] - first + 0.5) * per_slot)]
    return total


@summing_kernel
def _check_rows(
    matrix: StageMatrix, d: Dual, sizes: Doubles, pitch: int, state: State, sums: Doubles
) -> None:
    unmet = loose = 0.0
    for line in range(d.size // pitch):
        error = part = 0.0
        for i in range(line * pitch, (line + 1) * pitch):
            error += d.residual[i] ** 2
            part += abs(d.residual[i] * d.step[i])
        error /= state.tolerance**2
        size = _terms(error / TIGHT**2, matrix, line, sizes, pitch, 0)
        unmet += part if size < error else 0.0
        loose += part if size < error / TIGHT**2 else 0.0
    sums[20], sums[21] = unmet, loose


@summing_kernel
def _check_forces(
    transposed: StageMatrix, p: Primal, sizes: Doubles, pitch: int, state: State, sums: Doubles
) -> None:
    unmet = 0.0
    for line in range(p.size // pitch):
        error = part = 0.0
        for i in range(line * pitch, (line + 1) * pitch):
            error += p.pull[i] ** 2
            part += p.pull_gauge[i] * p.pull[i] ** 2
        error /= state.tolerance**2
        if _terms(error, transposed, line, sizes, pitch, 1) < error:
            unmet += part
    sums[27] = unmet
