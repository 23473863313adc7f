"""How far an iterate is from the optimality conditions, as sums that add up over the shards.

The argmin keeps the bounds and their multipliers exact. What is left is the residual of the rows, the
pull of the proximal term, and the duality gap that they make.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._kernel import Doubles, Integers, Step, inlined, summing_kernel
from netdmpc.solver._products import StageMatrix
from netdmpc.solver._state import State
from netdmpc.solver._vectors import LARGEST_BOUND, Dual, Primal, Terms
from netdmpc.solver._workspace import Workspace

# What a row may miss by, as a fraction of the tolerance, where it might hide that a hard bound is broken.
TIGHT = 1e-3
# How far below the tolerance the rows that fail their own test must be in the whole. It is far more in
# a block that holds a variable on a bound, since a light one hardly shows in the residual,
ROW_MARGIN, HELD_ROW_MARGIN = 0.1, 1e-4
# unless the block's inputs can mend the row, and so tell what it is worth.
REPAIR_MARGIN = 0.5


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

    distance: float  # ‖y − target‖ in the gauge
    leak: float  # ‖AᵀΔz‖ in the inverse gauge, without what hard bounds bear
    spill: float  # the same, as Σ |AᵀΔz| · |y|
    support: float  # ‖AᵀΔz‖ in the inverse gauge, of what the hard bounds of other variables than u bear
    leeway: float  # Σ |AᵀΔz| of u, each times its way to the bound that it is pushed towards, if any

    held_states: float  # how many of the `held` are not u
    limited: float  # how many of those in turn are on a hard bound
    unmet_rows: float  # the part of `residual` in rows where it is not small beside their terms
    held_rows: float  # the same in blocks that hold a variable, or less if their inputs can mend it
    loose_rows: float  # as `held_rows`, at TIGHT times the tolerance
    broken_rows: float  # how many loose rows miss at one of the `limited`, beside how far their terms move

    pull: float  # ‖pull‖ in inverse stiffness
    input_pull: float  # ‖pull / stiffness‖ of u
    move: float  # ‖y − centre‖ in ρ
    input_move: float  # ‖u − centre‖
    weighted_move: float  # ‖u − centre‖ in H
    unmet_forces: float  # the part of `pull` in variables where it is not small beside their forces
    drift: float  # ‖pull / ρ‖ of the u without a weight, at stages where it is not small beside their forces
    mispriced: float  # how many variables with a linear penalty and no weight fail that test


@inlined
def read_sums(s: Doubles) -> Sums:
    # Only rounding makes the residual negative, and that must not pass for convergence.
    return Sums(
        abs(s[0]), s[1], s[2], s[3], s[4],
        s[5], s[6], s[7], s[8], s[9], s[10], s[11], s[12], s[13],
        s[14], s[15], s[16], s[17], s[18],
        s[19], s[20], s[21], s[22], s[23], s[24],
        s[25], s[26], s[27], s[28], s[29], s[30], s[31], s[32],
    )  # fmt: skip


class _Blocks(NamedTuple):
    """The first line of each block's variables and of its rows, and the ends of the last block's."""

    number: int
    variables: Integers
    rows: Integers
    pitch: int


class Optimality:
    """`measure` and then `check` put this shard's share of the `Sums` into `sums`."""

    def __init__(self, workspace: Workspace, names: Sequence[str], sums: Floats) -> None:
        self._w, self._sums = workspace, sums
        self._y_sizes, self._z_sizes = np.zeros(workspace.variables.count), np.zeros(workspace.rows.count)
        variables, rows = (
            np.array([0, *(lines.span[name].stop for name in names)], np.int64)
            for lines in (workspace.variables, workspace.rows)
        )
        self._blocks = _Blocks(len(names), variables, rows, workspace.rows.pitch)

    def check(self) -> Step:
        """The rows one by one, unless the state says that the iterate is `far` from passing."""
        w, sizes = self._w, self._y_sizes
        return _check_rows(
            self._blocks, w.matrix, w.terms, w.primal, w.dual, sizes, len(sizes), w.state, self._sums
        )

    def measure(self, proximal: bool) -> list[Step]:
        w, sums, sizes, pitch = self._w, self._sums, self._z_sizes, self._w.rows.pitch
        steps: list[Step] = [_measure(w.terms, w.primal, w.dual, sums)]
        if proximal:
            steps += [
                _measure_pull(w.terms, w.primal, sums),
                _check_forces(
                    w.transposed, w.terms, w.primal, w.dual, sizes, len(sizes), pitch, w.state, sums
                ),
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

    input_change = inputs = weighted_inputs = count = compliance = cost = work = size = held = 0.0
    distance = leak = spill = support = leeway = 0.0
    # A branch would keep this loop from being vectorised.
    for i in range(p.size):
        y, watched, gauge, free = p.y[i], p.watched[i], p.gauge[i], 1.0 * (p.gauge[i] > 0)
        offset, inverse = y - terms.target[i], free / max(gauge, 1 - free)
        input_change += watched * (y - p.last_y[i]) ** 2
        inputs += watched * y * y
        weighted_inputs += watched * gauge * y * y
        count += watched
        compliance += watched * inverse
        cost += p.weight[i] * offset * offset
        work += abs(p.force[i] * offset)
        size += max(p.weight[i], watched * gauge) * y * y
        held += free * _bounded(terms, y, i)

        distance += gauge * offset * offset
        push = free * (p.force[i] - p.last_force[i])
        borne = push * (((push > 0) & (y == terms.lower[i])) | ((push < 0) & (y == terms.upper[i])))
        leak += (push - borne) ** 2 * inverse
        spill += abs(push - borne) * (abs(y) + abs(offset))
        support += (1 - watched) * borne * borne * inverse
        room = y - terms.lower[i] if push > 0 else terms.upper[i] - y
        leeway += watched * abs(push) * (room if room < LARGEST_BOUND else 0.0)
    sums[5], sums[6], sums[7], sums[8], sums[9] = input_change, inputs, weighted_inputs, count, compliance
    sums[10], sums[11], sums[12], sums[13] = cost, work, size, held
    sums[14], sums[15], sums[16], sums[17], sums[18] = distance, leak, spill, support, leeway
    # The other kernels do not always run.
    for i in range(19, 33):
        sums[i] = 0.0


@inlined
def _limited(terms: Terms, y: float, i: int) -> bool:
    return bool((y == terms.lower[i]) | (y == terms.upper[i]))


@inlined
def _bounded(terms: Terms, y: float, i: int) -> bool:
    return bool(_limited(terms, y, i) | (y <= terms.soft_lower[i]) | (y >= terms.soft_upper[i]))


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
    sums[25], sums[26], sums[27], sums[28], sums[29] = pulls, input_pull, move, input_move, weighted_move


@inlined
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


@inlined
def _stage_terms(matrix: StageMatrix, line: int, x: Doubles, stage: int) -> float:
    total = 0.0
    for k in range(matrix.starts[line], matrix.starts[line + 1]):
        total += abs(matrix.values[k] * x[matrix.offsets[k] + stage])
    return total


@inlined
def _motion(matrix: StageMatrix, line: int, y: Doubles, pitch: int) -> float:
    """How far a row's terms move over the horizon, which an operating point does not change."""
    total = 0.0
    for k in range(matrix.starts[line], matrix.starts[line + 1]):
        first = matrix.offsets[k] // pitch * pitch + 1
        low = high = y[first]
        for i in range(first, first + pitch - 1):
            low, high = min(low, y[i]), max(high, y[i])
        total += abs(matrix.values[k]) * (high - low)
    return total


@inlined
def _limited_miss(
    b: _Blocks, block: int, line: int, matrix: StageMatrix, terms: Terms, p: Primal, d: Dual
) -> float:
    """A row's largest residual where one of its block's variables, but no u, is on a hard bound."""
    first, last, miss = b.variables[block] * b.pitch, b.variables[block + 1] * b.pitch, 0.0
    for k in range(matrix.starts[line], matrix.starts[line + 1]):
        for t in range(b.pitch - 1):
            i = matrix.offsets[k] + t
            if first <= i < last and p.gauge[i] > 0 and not p.watched[i] and _limited(terms, p.y[i], i):
                miss = max(miss, abs(d.residual[line * b.pitch + 1 + t]))
    return miss


@inlined
def _repair(b: _Blocks, block: int, line: int, matrix: StageMatrix, p: Primal, d: Dual) -> float:
    """The least change of a block's own inputs, in the gauge, that meets a row at every stage."""
    first, last, change = b.variables[block] * b.pitch, b.variables[block + 1] * b.pitch, 0.0
    for t in range(b.pitch - 1):
        reach = 0.0
        for k in range(matrix.starts[line], matrix.starts[line + 1]):
            i = matrix.offsets[k] + t
            if first <= i < last and p.watched[i] > 0:
                reach += matrix.values[k] ** 2 / p.gauge[i]
        if reach == 0:
            return math.inf
        change += d.residual[line * b.pitch + 1 + t] ** 2 / reach
    return change


@summing_kernel
def _check_rows(
    b: _Blocks,
    matrix: StageMatrix,
    terms: Terms,
    p: Primal,
    d: Dual,
    sizes: Doubles,
    lines: int,
    state: State,
    sums: Doubles,
) -> None:
    """What the metric overrates lies along the columns of held variables, so it shows in their blocks."""
    if state.far:
        return
    pitch = b.pitch
    _line_sizes(p.y, sizes, lines, pitch)
    held_states = limited = unmet_rows = held_rows = loose_rows = broken_rows = 0.0
    for block in range(b.number):
        held = states = 0.0
        for i in range(b.variables[block] * pitch, b.variables[block + 1] * pitch):
            y, free = p.y[i], 1.0 * (p.gauge[i] > 0)
            held += free * _bounded(terms, y, i)
            states += (free - p.watched[i]) * _bounded(terms, y, i)
            limited += (free - p.watched[i]) * _limited(terms, y, i)
        held_states += states
        # Several bounds may work against each other, and then no input mends one without breaking another.
        lone = held == states == 1
        strictness = 1 / TIGHT**2 if held > 0 else 1.0
        for line in range(b.rows[block], b.rows[block + 1]):
            error = part = 0.0
            for i in range(line * pitch, (line + 1) * pitch):
                error += d.residual[i] ** 2
                part += abs(d.residual[i] * d.step[i])
            error /= state.tolerance**2
            size = _terms(error * strictness, matrix, line, sizes, pitch, 0)
            if size >= error * strictness:
                continue
            if lone:
                repair = _repair(b, block, line, matrix, p, d)
                part = min(part, repair * (HELD_ROW_MARGIN / REPAIR_MARGIN) ** 2)
            if size < error:
                unmet_rows += part
                held_rows += part if held > 0 else 0.0
            if states > 0:
                miss = _limited_miss(b, block, line, matrix, terms, p, d)
                broken_rows += miss > state.tolerance * _motion(matrix, line, p.y, pitch)
            loose_rows += part if held > 0 else 0.0
    sums[19], sums[20], sums[21], sums[22], sums[23] = held_states, limited, unmet_rows, held_rows, loose_rows
    sums[24] = broken_rows


@summing_kernel
def _check_forces(
    transposed: StageMatrix,
    terms: Terms,
    p: Primal,
    d: Dual,
    sizes: Doubles,
    lines: int,
    pitch: int,
    state: State,
    sums: Doubles,
) -> None:
    _line_sizes(d.z, sizes, lines, pitch)
    unmet = drift = mispriced = 0.0
    for line in range(p.size // pitch):
        error = part = 0.0
        for i in range(line * pitch, (line + 1) * pitch):
            error += p.pull[i] ** 2
            part += p.pull_gauge[i] * p.pull[i] ** 2
        error /= state.tolerance**2
        if _terms(error, transposed, line, sizes, pitch, 1) < error:
            unmet += part
        for t in range(pitch - 1):
            i = line * pitch + 1 + t
            pull, slope = p.pull[i], terms.soft_linear[i]
            if p.weight[i] > 0 or not (p.watched[i] or slope > 0):
                continue
            if abs(pull) > state.tolerance * (slope + _stage_terms(transposed, line, d.z, t)):
                drift += p.watched[i] * (pull / p.rho[i]) ** 2
                mispriced += slope > 0
    sums[30], sums[31], sums[32] = unmet, drift, mispriced
