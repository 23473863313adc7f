"""Weights for a try of an active set: hold what crossed a bound, and free what pulls away from one.

Between its bounds and kinks a variable's cost is quadratic, so with the right pieces one step is exact.
Bounds and complementarity hold by construction. What is left to check is stationarity and the rows.
"""

import math

from netdmpc.native._kernel import inlined, kernel
from netdmpc.solver._state import State
from netdmpc.solver._vectors import Dual, Primal, Terms
from netdmpc.solver.metrics._multifrontal import Control
from netdmpc.solver.metrics._tree import System
from netdmpc.solver.newton._records import (
    ABOVE,
    BELOW,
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
def _piece_beside(terms: Terms, i: int, y: float, right: bool) -> int:
    if y < terms.soft_lower[i] or (y == terms.soft_lower[i] and not right):
        return BELOW
    return ABOVE if y > terms.soft_upper[i] or (y == terms.soft_upper[i] and right) else INSIDE


@inlined
def _gradient(terms: Terms, p: Primal, i: int, piece: int) -> tuple[float, float]:
    """Of the Lagrangian on this piece, and the size of the cost's own terms in it."""
    y, target, weight = p.y[i], terms.target[i], p.weight[i]
    gradient, size = weight * (y - target) + p.force[i], weight * (abs(y) + abs(target))
    if piece != INSIDE:
        edge, quadratic = (
            terms.soft_lower[i] if piece == BELOW else terms.soft_upper[i],
            terms.soft_quadratic[i],
        )
        gradient += piece * terms.soft_linear[i] + quadratic * (y - edge)
        size += terms.soft_linear[i] + quadratic * (abs(y) + abs(edge))
    return gradient, size


@inlined
def _place(terms: Terms, p: Primal, g: Guide, i: int) -> None:
    """Find a variable's piece from where it is."""
    y = min(max(p.y[i], terms.lower[i]), terms.upper[i])
    on_kink = terms.soft_linear[i] > 0 and (y == terms.soft_lower[i] or y == terms.soft_upper[i])
    held = on_kink or y == terms.lower[i] or y == terms.upper[i]
    g.anchor[i], g.piece[i] = y, HELD if held else _piece_beside(terms, i, y, y == terms.soft_lower[i])


@inlined
def _release(terms: Terms, p: Primal, g: Guide, i: int, right: bool) -> bool:
    """Free a held variable if the cost falls on that side. Returns whether that is a real change."""
    if g.piece[i] != HELD or p.y[i] == (terms.upper[i] if right else terms.lower[i]):
        return False
    piece = _piece_beside(terms, i, p.y[i], right)
    gradient, size = _gradient(terms, p, i, piece)
    pull, size = -gradient if right else gradient, size + g.force_size[i]
    if pull > ROUNDING * size:
        g.piece[i] = piece
    return pull > REAL_RELEASE * size


@kernel
def follow_bounds(terms: Terms, p: Primal, g: Guide, progress: Progress, state: State, sums: Sums) -> None:
    """The argmin over a variable's piece is where the last step took it, unless that is past its end."""
    first = state.iteration == 0
    for i in range(p.size if progress.phase == TRY else 0):
        y, lower, upper, piece = p.y[i], terms.lower[i], terms.upper[i], g.piece[i]
        if g.role[i] == KNOWN:
            p.y[i] = terms.target[i]
            continue
        left = right = True
        if first and progress.cold and lower < upper:
            g.piece[i] = INSIDE
        elif progress.entering:
            _place(terms, p, g, i)
            # Shifted multipliers are right but for the last two stages. The barrier's are not.
            left = right = first and i % g.pitch < g.pitch - 2
        elif piece != HELD:
            inner_low = min(max(terms.soft_lower[i], lower), upper)
            inner_high = min(max(terms.soft_upper[i], lower), upper)
            low = lower if piece == BELOW else inner_low if piece == INSIDE else inner_high
            high = upper if piece == ABOVE else inner_high if piece == INSIDE else inner_low
            left, right = y < low, y > high
            if left or right:
                end = low if left else high
                sums.changes += abs(y - end) > REAL_CHANGE * g.unit[i // g.pitch]
                if terms.soft_linear[i] > 0:
                    g.anchor[i], g.piece[i] = end, HELD
                else:
                    _place(terms, p, g, i)
        g.excess[i] = 0.0
        if g.piece[i] == HELD:
            g.excess[i], p.y[i] = y - g.anchor[i], g.anchor[i]
            sums.changes += left and _release(terms, p, g, i, False)
            sums.changes += right and _release(terms, p, g, i, True)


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
    primal = dual = gap = leak = inputs = input_step = input_noise = 0.0
    for i in range(d.size):
        system.residual[i] = residual = d.residual[i]
        primal = max(primal, abs(residual) / (g.row_size[i] + abs(d.rhs[i]) + TINY))
        gap += residual * d.step[i]
    for line in range(p.size // g.pitch):
        last = (line + 1) * g.pitch - 1
        hold = SOFT_HOLD * progress.scale / g.unit[line] ** 2 if progress.cautious else g.hold[line]
        reach = max(g.unit[line], (terms.upper[last] - terms.lower[last]) / 2)
        damping = progress.scale / reach**2 if progress.damped and g.role[last] == INPUT else 0.0
        for i in range(line * g.pitch + 1, last + 1):
            role, piece, y, weight = g.role[i], g.piece[i], p.y[i], p.weight[i]
            if role == KNOWN:
                continue
            inputs += p.watched[i] * y * y
            # Where the cost is flat, rounding alone moves an input, and to no harm. Any other step of one
            # without a weight was shortened by rho.
            if p.watched[i] and (weight or abs(system.gradient[i]) > ROUNDING * g.force_size[i]):
                input_step += (system.primal_step[i] * (1.0 if weight else 1e3)) ** 2
            if piece == HELD:
                # The bound's multiplier takes up the gradient.
                system.diagonal[i], system.gradient[i] = math.inf if role == INPUT else hold, 0.0
                sums.held += role != INPUT
            else:
                gradient, size = _gradient(terms, p, i, piece)
                size += g.force_size[i]
                system.diagonal[i] = weight + g.rho[i] + damping + (piece != INSIDE) * terms.soft_quadratic[i]
                system.gradient[i], dual = gradient, max(dual, abs(gradient) / (size + TINY))
                if p.watched[i]:
                    input_noise += ((abs(gradient) + 1e-16 * size) / weight) ** 2 if weight else 1e200

            # Every feasible y′ has gap + Σ push·(y′ − y) = 0.
            push, g.last_force[i] = p.force[i] - g.last_force[i], p.force[i]
            room, unsure = y - terms.lower[i] if push > 0 else terms.upper[i] - y, ROUNDING * g.force_size[i]
            leak += max(abs(push) - unsure, 0.0) * min(room, REACH * g.unit[line]) + 10 * unsure * abs(y)
            sums.work = max(sums.work, g.force_size[i] * g.unit[line])
            sums.violated += role >= DEFINED and room == 0 and g.excess[i] != 0
    sums.shortened = progress.damped or (progress.cautious and sums.held > 0)
    sums.primal, sums.dual, sums.gap, sums.leak = primal, dual, gap, leak
    sums.inputs, sums.input_step, sums.input_noise = inputs, input_step, input_noise
