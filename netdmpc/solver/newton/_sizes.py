"""Yardsticks taken from the iterate itself, so that neither units nor weights change a decision."""

import math
from typing import NamedTuple

from netdmpc.native._kernel import Doubles, inlined, kernel
from netdmpc.native._simd import (
    LANES,
    count,
    larger,
    largest,
    leading,
    load,
    smaller,
    smallest,
    store_where,
    where,
    zeros,
)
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
        first, end = line * s.pitch + 1, (line + 1) * s.pitch
        lows = highs = zeros(s.vector) + s.vector[first]
        for i in range(first, end, LANES):
            entries = where(leading(end - i), load(s.vector, i), s.vector[first])
            lows, highs = smaller(lows, entries), larger(highs, entries)
        low, high = smallest(lows), largest(highs)
        s.spread[line], most = high - low, max(abs(s.vector[first - 1]), -low, high)
        s.peak[line] = peak = most if forget else max(s.peak[line], most)
        # A line that is more than what rounding left of its peak is its own yardstick.
        floor = 1e-12 * most + (min(s.floor * peak, most) if most > 1e-13 * peak else s.floor * peak)
        for i in range(first - 1, end, LANES):
            store_where(s.size, i, leading(end - i), abs(load(s.vector, i)) + floor)


@kernel
def count_prices(terms: Terms, p: Primal, g: Guide, progress: Progress) -> None:
    """Where no price or penalty has to be paid the multipliers vanish, and a solve stalls on what is left."""
    idle = IDLE_FORCE * progress.idle if progress.effort else 0.0
    for i in range(p.size):
        g.force_size[i] += abs(terms.price[i]) + (idle / g.unit[i // g.pitch] if idle else 0.0)


@kernel
def measure_breach(a: StageMatrix, d: Dual, g: Guide, y: Sizes, progress: Progress, sums: Sums) -> None:
    """The largest residual, beside what bounds may contradict each other by and still count as kept."""
    breach = zeros(d.residual)
    for row in range(d.size // g.pitch if progress.phase == TRY else 0):
        motion, end = 0.0, (row + 1) * g.pitch
        for k in range(a.starts[row], a.starts[row + 1]):
            motion += abs(a.values[k]) * y.spread[g.column[k]]
        for i in range(row * g.pitch + 1, end, LANES):
            size = load(g.row_size, i) + abs(load(d.rhs, i)) + TINY
            # An operating point swells the size, and so excuses only the rounding that the stages add up.
            excused = smaller(
                LEAST_VIOLATION * size, progress.tolerance * motion + g.pitch * ROUNDING_LEVEL * size
            )
            breach = larger(breach, where(leading(end - i), abs(load(d.residual, i)) / excused, 0))
    sums.breach = largest(breach)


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
    firmness = rho = least = cost = lightness = 0.0
    costs = priced = 0
    # An index could be out of range, and a kernel cannot raise.
    for k, effort in enumerate(EFFORTS):
        if k == progress.effort:
            firmness, rho, least = effort
    for line in range(p.size // g.pitch if progress.phase <= PREDICT else 0):
        first, last = line * g.pitch + 1, (line + 1) * g.pitch - 1
        if g.role[last] == KNOWN:
            continue
        owns = weights = slopes = forces = zeros(p.y)
        for i in range(first, last + 1, LANES):
            inside, y, price = leading(last + 1 - i), load(p.y, i), abs(load(terms.price, i))
            owns = larger(owns, where(inside, larger(abs(y), abs(load(terms.target, i))), 0))
            weights = larger(weights, where(inside, load(p.weight, i), 0))
            forces = larger(forces, where(inside, load(g.force_size, i), 0))
            priced += count(inside & (price != 0))
            low, high = load(terms.soft_lower, i), load(terms.soft_upper, i)
            outside = larger(low - y, y - high)
            # A penalty that is never paid says little of the cost, unless its multiplier has stalled.
            paid = (outside > 0) | (low == high) | ((outside == 0) & (progress.effort != 0))
            if count(paid):
                penalty = load(terms.soft_linear, i) + load(terms.soft_quadratic, i) * outside
                price = larger(price, where(paid, penalty, 0))
            slopes = larger(slopes, where(inside, price, 0))
        own, weight, slope = largest(owns), largest(weights), largest(slopes)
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
                costly = progress.scale / (math.sqrt(progress.scale * weight) + largest(forces))
                if peak[line] < 1e-10 * costly:
                    peak[line] = costly
            natural = peak[line]
        else:
            row, natural = g.row[line], 0.0
            end = (row + 1) * g.pitch
            lows = highs = zeros(p.y) + g.row_size[end - 1]
            for i in range(row * g.pitch + 1, end, LANES):
                sizes = where(leading(end - i), load(g.row_size, i), g.row_size[end - 1])
                lows, highs = smaller(lows, sizes), larger(highs, sizes)
            unit, least_size = max(unit, largest(highs)), smallest(lows)
            for k in range(a.starts[row], a.starts[row + 1]):
                natural = max(natural, abs(a.values[k]) * peak[g.column[k]])
            natural = max(natural, bound)
        if unit < 1e-12 * natural:
            own = unit = natural
        unit = max(unit, (1e-3 if progress.effort < 2 else 1e-9) * natural)
        if unit < 1e-140:
            unit = g.unit[line]
        g.unit[line] = unit
        cost += (weight * own + slope) * own
        costs += weight + slope > 0
        if weight + slope > 0:
            lightness = max(lightness, 1 / ((weight * unit + slope) * unit + TINY))

        if progress.regauge:
            # A variable that runs away on one side is small where it meets its bound.
            near = min(unit, max(1e3 * bound, least_size)) if bound and own > 1e3 * least_size else unit
            stiffer = PHYSICAL_FACTOR if g.role[last] == PHYSICAL else 1.0
            g.hold[line] = _kept(g.hold[line], stiffer * firmness * progress.scale / near**2)
        for i in range(first, last + 1 if g.role[last] == INPUT else first):
            if p.weight[i] == 0 and g.role[i] == INPUT:
                g.rho[i] = _kept(g.rho[i], max(rho * g.force_size[i], least * progress.scale / unit) / unit)
    sums.cost, sums.costs, sums.lightness, sums.priced = cost, costs, lightness, priced > 0
