"""Weights for a try of an active set: hold what crossed a bound, and free what pulls away from one.

Between its bounds and kinks a variable's cost is quadratic, so with the right pieces one step is exact.
Bounds and complementarity hold by construction. What is left to check is stationarity and the rows.
"""

import math
from typing import Any

from netdmpc.native._kernel import inlined, kernel
from netdmpc.native._simd import (
    LANES,
    count,
    larger,
    largest,
    leading,
    load,
    smaller,
    store_where,
    total,
    where,
    zeros,
)
from netdmpc.solver._state import UNDECIDED, State
from netdmpc.solver._vectors import Dual, Primal, Terms
from netdmpc.solver.metrics._multifrontal import Control
from netdmpc.solver.metrics._tree import System
from netdmpc.solver.newton._records import (
    ABOVE,
    BELOW,
    BOTH_WAYS,
    DEFINED,
    HELD,
    INPUT,
    INSIDE,
    KNOWN,
    TRY,
    Guide,
    Progress,
    Sums,
)
from netdmpc.solver.newton._sizes import TINY

# Relative sizes: of the rounding of a sum, and of a crossing and a pull that count as a change of piece.
ROUNDING, REAL_CHANGE, REAL_RELEASE = 4e-15, 1e-8, 1e-13
# A proof of infeasibility must hold for plans this many times larger than the iterate.
REACH = 1e10
# Exact tries can overshoot for good where held variables contradict each other. Holding them at about the
# cost's curvature, and damping the inputs as much, gives a proximal method of multipliers, which does not.
SOFT_HOLD = 1.0


@inlined
def _piece_beside(terms: Terms, i: int, y: Any, right: Any) -> Any:
    low, high = load(terms.soft_lower, i), load(terms.soft_upper, i)
    return where(
        (y < low) | ((y == low) & ~right), BELOW, where((y > high) | ((y == high) & right), ABOVE, INSIDE)
    )


@inlined
def _gradient(terms: Terms, p: Primal, g: Guide, i: int, piece: Any) -> tuple[Any, Any, Any]:
    """Of the Lagrangian on this piece; the size of its terms; and the curvature."""
    y, target, weight = load(p.y, i), load(terms.target, i), load(p.weight, i)
    gradient, size = weight * (y - target) + load(p.force, i), weight * (abs(y) + abs(target))
    outside = abs(piece) == 1
    if count(outside):
        edge = where(piece == BELOW, load(terms.soft_lower, i), load(terms.soft_upper, i))
        linear, quadratic = load(terms.soft_linear, i), load(terms.soft_quadratic, i)
        gradient += where(outside, piece * linear + quadratic * (y - edge), 0)
        size += where(outside, linear + quadratic * (abs(y) + abs(edge)), 0)
        weight += where(outside, quadratic, 0)
    return gradient, size + load(g.force_size, i), weight


@kernel
def keep_bounds(terms: Terms, p: Primal, g: Guide, progress: Progress, state: State, sums: Sums) -> None:
    """The argmin over a variable's piece is where the last step took it, unless that is past its end.

    It needs no multiplier, so y can travel with z.
    """
    first, changes = state.iteration == 0, 0
    for line in range(p.size // g.pitch if progress.phase == TRY and state.verdict == UNDECIDED else 0):
        end = (line + 1) * g.pitch
        for i in range(line * g.pitch, end, LANES):
            own, y, piece = leading(end - i), load(p.y, i), load(g.piece, i)
            unknown, lower, upper = (
                own & (load(g.role, i) != KNOWN),
                load(terms.lower, i),
                load(terms.upper, i),
            )
            soft_lower, soft_upper = load(terms.soft_lower, i), load(terms.soft_upper, i)
            kinked, inside = load(terms.soft_linear, i) > 0, smaller(larger(y, lower), upper)
            if progress.entering:
                placed, anchor = unknown, inside
                # Shifted multipliers are right but for the last two stages. The barrier's are not.
                exits = where(leading(end - i - 2) & first, BOTH_WAYS, 0)
            else:
                inner_low, inner_high = (
                    smaller(larger(soft_lower, lower), upper),
                    smaller(larger(soft_upper, lower), upper),
                )
                low = where(piece == BELOW, lower, where(piece == INSIDE, inner_low, inner_high))
                high = where(piece == ABOVE, upper, where(piece == INSIDE, inner_high, inner_low))
                placed, edge = unknown & (piece != HELD) & ((y < low) | (y > high)), where(y < low, low, high)
                changes += count(placed & (abs(y - edge) > REAL_CHANGE * g.unit[line]))
                anchor = where(placed, where(kinked, edge, inside), load(g.anchor, i))
                exits = where(placed, where(y < low, BELOW, ABOVE), BOTH_WAYS)
            if count(placed):
                held = (
                    (anchor == lower)
                    | (anchor == upper)
                    | (kinked & ((anchor == soft_lower) | (anchor == soft_upper)))
                )
                found = where(held, HELD, _piece_beside(terms, i, anchor, anchor == soft_lower))
                piece = where(
                    placed, where((lower < upper) & (first and progress.cold != 0), INSIDE, found), piece
                )
                store_where(g.piece, i, placed, piece)
                store_where(g.anchor, i, placed, anchor)
            held = piece == HELD
            store_where(g.exits, i, unknown, where(held, exits, 0))
            store_where(g.excess, i, unknown, where(held, y - anchor, 0))
            store_where(p.y, i, own, where(unknown, where(held, anchor, y), load(terms.target, i)))
    sums.changes += changes


@kernel
def release(terms: Terms, p: Primal, g: Guide, progress: Progress, sums: Sums) -> None:
    """Free each held variable whose cost falls on a side that it may leave by."""
    changes = 0
    for i in range(0, p.size if progress.phase == TRY else 0, LANES):
        exits, y = load(g.exits, i), load(p.y, i)
        held = exits != 0
        for side in range(BELOW, ABOVE + 1 if count(held) else BELOW, 2):
            bound = load(terms.upper if side == ABOVE else terms.lower, i)
            may = held & (exits != -side) & (y != bound)
            if count(may):
                piece = _piece_beside(terms, i, y, may & (side == ABOVE))
                gradient, size, _ = _gradient(terms, p, g, i, piece)
                freed = may & (-side * gradient > ROUNDING * size)
                store_where(g.piece, i, freed, piece)
                changes += count(freed & (-side * gradient > REAL_RELEASE * size))
                held &= ~freed
    sums.changes += changes


@kernel
def weigh_try(
    terms: Terms,
    p: Primal,
    d: Dual,
    g: Guide,
    system: System,
    control: Control,
    progress: Progress,
    sums: Sums,
) -> None:
    """Set up the step, and measure this iterate against the optimality conditions."""
    if progress.phase != TRY:
        return
    control.sides = 1
    primal = dual = gap = leak = work = inputs = input_step = input_noise = zeros(p.y)
    held_states = violated = 0
    for i in range(0, d.size, LANES):
        own = leading(d.size - i)
        residual = where(own, load(d.residual, i), 0)
        store_where(system.residual, i, own, residual)
        primal = larger(primal, abs(residual) / (load(g.row_size, i) + abs(load(d.rhs, i)) + TINY))
        gap += where(own, residual * load(d.step, i), 0)
    for line in range(p.size // g.pitch):
        last, unit = (line + 1) * g.pitch - 1, g.unit[line]
        hold = SOFT_HOLD * progress.scale / unit**2 if progress.cautious else g.hold[line]
        reach = max(unit, (terms.upper[last] - terms.lower[last]) / 2)
        damping = progress.scale / reach**2 if progress.damped and g.role[last] == INPUT else 0.0
        for i in range(line * g.pitch + 1, last + 1, LANES):
            role, piece, y, force_size = (
                load(g.role, i),
                load(g.piece, i),
                load(p.y, i),
                load(g.force_size, i),
            )
            unknown = leading(last + 1 - i) & (role != KNOWN)
            if not count(unknown):
                continue
            held, (gradient, size, curvature) = piece == HELD, _gradient(terms, p, g, i, piece)
            watched = unknown & (load(p.watched, i) != 0)
            if count(watched):
                weight = load(p.weight, i)
                inputs += where(watched, y * y, 0)
                # Where the cost is flat, rounding alone moves an input, and to no harm. Any other step of one
                # without a weight was shortened by rho.
                moved = watched & ((weight != 0) | (abs(load(system.gradient, i)) > ROUNDING * force_size))
                step = load(system.primal_step, i) * where(weight != 0, 1.0, 1e3)
                input_step += where(moved, step * step, 0)
                noise = (abs(gradient) + 1e-16 * size) / weight
                input_noise += where(watched & ~held, where(weight != 0, noise * noise, 1e200), 0)
            # A bound's multiplier takes up the gradient.
            gradient, loose = where(unknown & ~held, gradient, 0), curvature + load(g.rho, i) + damping
            store_where(system.diagonal, i, unknown, where(held, where(role == INPUT, math.inf, hold), loose))
            store_where(system.gradient, i, unknown, gradient)
            held_states += count(unknown & held & (role != INPUT))
            dual = larger(dual, abs(gradient) / (size + TINY))

            # Every feasible y′ has gap + Σ push·(y′ − y) = 0.
            force, unsure = load(p.force, i), ROUNDING * force_size
            push = force - load(g.last_force, i)
            store_where(g.last_force, i, unknown, force)
            room = where(push > 0, y - load(terms.lower, i), load(terms.upper, i) - y)
            leaking = larger(abs(push) - unsure, 0) * smaller(room, REACH * unit) + 10 * unsure * abs(y)
            leak += where(unknown, leaking, 0)
            work = larger(work, where(unknown, force_size * unit, 0))
            violated += count(unknown & (role >= DEFINED) & (room == 0) & (load(g.excess, i) != 0))
    sums.shortened = progress.damped or (progress.cautious and held_states > 0)
    sums.held, sums.violated, sums.work = held_states, violated, largest(work)
    sums.primal, sums.dual, sums.gap, sums.leak = largest(primal), largest(dual), total(gap), total(leak)
    sums.inputs, sums.input_step, sums.input_noise = total(inputs), total(input_step), total(input_noise)
