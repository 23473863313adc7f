"""Yardsticks taken from the iterate itself, so that neither units nor weights change a decision."""

import math
from typing import NamedTuple

from netdmpc.native._kernel import Doubles, inlined, kernel
from netdmpc.solver._products import StageMatrix
from netdmpc.solver._vectors import LARGEST_BOUND, Dual, Primal, Terms
from netdmpc.solver.newton._records import (
    INPUT,
    KNOWN,
    PHYSICAL,
    PREDICT,
    TRY,
    Guide,
    Progress,
    Sums,
)

# A solve that stalls goes on to the next effort. All but the first factor in double-double. Each has:
# - the stiffness of a bound on a defined variable beside the cost; an infeasible problem stretches it;
# - the proximal weight of an input without a weight, beside the forces on it, and at least beside the cost.
EFFORTS = ((1e9, 1e-9, 1e-14), (1e14, 1e-12, 1e-26), (1e20, 1e-15, 1e-40), (1e7, 1e-12, 1e-60))
# Physical limits are this much stiffer again.
PHYSICAL_FACTOR = 1e3
# A weight stays until it is off by this factor, so that the factor can be kept.
SLACK = 30.0
# The least size of a force, beside the cost over its variable's unit. What stationarity allows of that is
# the rounding of the cost.
IDLE_FORCE = 1e-6
# The rows must hold to this share of their terms. A violation above the second share is always real.
ROUNDING_LEVEL, LEAST_VIOLATION = 1e-13, 1e-9
TINY = 1e-280


class Sizes(NamedTuple):
    """How large the entries of a vector are, for judging the rounding of sums of them."""

    lines: int
    pitch: int
    vector: Doubles
    # By line: the largest entry lately. An entry that should be zero counts as this share of it.
    peak: Doubles
    floor: float
    # Whether the peaks go with each change of the active set, whose multipliers may have been wild.
    restless: int
    size: Doubles
    # By line: how far its entries lie apart, which an operating point does not change.
    spread: Doubles


@kernel
def take_sizes(s: Sizes, progress: Progress) -> None:
    forget = progress.forget or (s.restless and progress.changed)
    for line in range(s.lines if progress.phase <= PREDICT else 0):
        slots, largest = range(line * s.pitch, (line + 1) * s.pitch), 0.0
        low, high = math.inf, -math.inf
        for i in slots:
            largest = max(largest, abs(s.vector[i]))
            if i > line * s.pitch:
                low, high = min(low, s.vector[i]), max(high, s.vector[i])
        s.spread[line] = high - low
        s.peak[line] = largest if forget else max(s.peak[line], largest)
        floor = s.floor * s.peak[line]
        # A line that is more than what rounding left of its peak is its own yardstick.
        floor = 1e-12 * largest + (min(floor, largest) if largest > 1e-13 * s.peak[line] else floor)
        for i in slots:
            s.size[i] = abs(s.vector[i]) + floor


@kernel
def count_prices(terms: Terms, p: Primal, g: Guide, progress: Progress) -> None:
    """Where no price or penalty has to be paid the multipliers vanish, and a solve stalls on what is left."""
    # Beside the lightest term, so that a heavy one cannot make its forces pass for rounding.
    idle = IDLE_FORCE * (progress.scale if progress.priced else progress.lightest) if progress.effort else 0.0
    for i in range(p.size):
        g.force_size[i] += abs(terms.price[i]) + (idle / g.unit[i // g.pitch] if idle else 0.0)


@kernel
def measure_breach(a: StageMatrix, d: Dual, g: Guide, y: Sizes, progress: Progress, sums: Sums) -> None:
    """The largest residual, beside what bounds may contradict each other by and still count as kept."""
    for row in range(d.size // g.pitch if progress.phase == TRY else 0):
        motion = 0.0
        for k in range(a.starts[row], a.starts[row + 1]):
            motion += abs(a.values[k]) * y.spread[a.offsets[k] // g.pitch]
        for i in range(row * g.pitch + 1, (row + 1) * g.pitch):
            size = g.row_size[i] + abs(d.rhs[i]) + TINY
            # An operating point swells the size, and so excuses only the rounding that the stages add up.
            excused = min(
                LEAST_VIOLATION * size, progress.tolerance * motion + g.pitch * ROUNDING_LEVEL * size
            )
            sums.breach = max(sums.breach, abs(d.residual[i]) / excused)


@inlined
def _kept(old: float, new: float) -> float:
    new = min(max(new, 1e-150), 1e150)
    return old if new / SLACK < old < new * SLACK else new


@inlined
def _reach(bound: float) -> float:
    return abs(bound) if abs(bound) < LARGEST_BOUND else 0.0


@kernel
def gauge(
    terms: Terms, a: StageMatrix, p: Primal, g: Guide, peak: Doubles, progress: Progress, sums: Sums
) -> None:
    """Each variable's unit, the size of the cost, and the weights that follow from them."""
    sums.cut_at, sums.cold = progress.cut_at, progress.cold
    firmness = rho = least = 0.0
    # An index could be out of range, and a kernel cannot raise.
    for k, effort in enumerate(EFFORTS):
        if k == progress.effort:
            firmness, rho, least = effort
    for line in range(p.size // g.pitch if progress.phase <= PREDICT else 0):
        first, last = line * g.pitch + 1, (line + 1) * g.pitch - 1
        if g.role[last] == KNOWN:
            continue
        own = weight = slope = force = 0.0
        for i in range(first, last + 1):
            y = p.y[i]
            own, weight = max(own, abs(y), abs(terms.target[i])), max(weight, p.weight[i])
            slope, force = max(slope, abs(terms.price[i])), max(force, g.force_size[i])
            sums.priced = max(sums.priced, terms.price[i] != 0)
            outside = max(terms.soft_lower[i] - y, y - terms.soft_upper[i])
            # A penalty that is never paid says little of the cost, unless its multiplier has stalled.
            if (
                outside > 0
                or terms.soft_lower[i] == terms.soft_upper[i]
                or (outside == 0 and progress.effort)
            ):
                slope = max(slope, terms.soft_linear[i] + terms.soft_quadratic[i] * outside)
        bound = max(
            _reach(terms.lower[last]),
            _reach(terms.upper[last]),
            _reach(terms.soft_lower[last]),
            _reach(terms.soft_upper[last]),
        )
        if bound and terms.upper[last] - terms.lower[last] < LARGEST_BOUND:
            # Beside how far an earlier try overshot a box, a broken row would pass for rounding.
            peak[line] = min(peak[line], max(own, bound))
        unit, least_size = own, math.inf
        if g.role[last] == INPUT:
            # An input at zero has its bounds to go by, and passes that on to what it defines.
            peak[line] = max(peak[line], g.unit[g.like[line]] if g.like[line] >= 0 else bound)
            # Without those, it has the size at which it would cost as much as the rest, once that is known.
            # What it drives counts too, or a light input would swell those signals, and they the cost.
            if weight and progress.wildest and not bound:
                costly = progress.scale / (math.sqrt(progress.scale * weight) + force)
                if peak[line] < 1e-10 * costly:
                    peak[line] = costly
            natural = peak[line]
        else:
            row, natural = g.row[line], 0.0
            for i in range(row * g.pitch + 1, (row + 1) * g.pitch):
                unit, least_size = max(unit, g.row_size[i]), min(least_size, g.row_size[i])
            for k in range(a.starts[row], a.starts[row + 1]):
                natural = max(natural, abs(a.values[k]) * peak[a.offsets[k] // g.pitch])
            natural = max(natural, bound)
        if unit < 1e-12 * natural:
            own = unit = natural
        unit = max(unit, (1e-3 if progress.effort < 2 else 1e-9) * natural)
        if unit < 1e-140:
            unit = g.unit[line]
        g.unit[line] = unit
        sums.cost += (weight * own + slope) * own
        sums.costs += weight + slope > 0
        if weight + slope > 0:
            sums.lightness = max(sums.lightness, 1 / ((weight * unit + slope) * unit + TINY))

        if progress.regauge:
            # A variable that runs away on one side is small where it meets its bound.
            near = min(unit, max(1e3 * bound, least_size)) if bound and own > 1e3 * least_size else unit
            stiffer = PHYSICAL_FACTOR if g.role[last] == PHYSICAL else 1.0
            g.hold[line] = _kept(g.hold[line], stiffer * firmness * progress.scale / near**2)
        for i in range(first, last + 1):
            if g.role[i] == INPUT and p.weight[i] == 0:
                g.rho[i] = _kept(g.rho[i], max(rho * g.force_size[i], least * progress.scale / unit) / unit)
