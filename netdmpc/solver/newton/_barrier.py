"""Barrier weights, D = h + z/s, with Mehrotra's predictor and corrector. They do not cycle.

A side is one bound on one variable: sign·(y − edge) + v + give·z = s ≥ 0, with the multiplier z ≥ 0.
A linear penalty has the violation v ≥ 0, with the multiplier q. A quadratic one alone is 1/give, and
so is the stiffness of a hard bound on a defined variable: the barrier's problem is always feasible.
"""

import math
from typing import Annotated, Any

import numpy as np

from netdmpc.native._kernel import inlined, kernel
from netdmpc.native._simd import record
from netdmpc.solver._vectors import Dual, Primal, Terms
from netdmpc.solver.metrics._multifrontal import Control
from netdmpc.solver.metrics._tree import System
from netdmpc.solver.newton._records import CORRECT, INPUT, KNOWN, MEASURE, PREDICT, Guide, Progress, Sums

_NUMBERS = "sign edge linear quadratic give s z v q ds dz dv dq"
SIDE = np.dtype(
    [
        *((name, np.int64) for name in ("slot", "hard", "active")),
        *((name, np.float64) for name in _NUMBERS.split()),
    ]
)
Side = Annotated[Any, SIDE]
Sides = Annotated[Any, SIDE, "many"]

# μ at the start, beside the size of the cost's terms. Too large costs a step or two, and too small dozens.
COLD_START, WARM_START = 1e3, 1e-3


@inlined
def _pinned(terms: Terms, g: Guide, i: int) -> bool:
    return g.role[i] == INPUT and terms.lower[i] == terms.upper[i]


@inlined
def _start_side(side: Side, p: Primal, g: Guide, terms: Terms, progress: Progress, width: float) -> None:
    """On the central path, and as near to the variable's distance and multiplier as that allows."""
    i, share = side.slot, COLD_START if progress.cold else WARM_START
    unit, mu = g.unit[i // g.pitch], share * progress.scale * progress.boost
    fresh = progress.cold or progress.boost > 1
    unit = min(unit, width) if width > 0 else unit
    distance = side.sign * (p.y[i] - side.edge)
    pressure = max(side.sign * (p.weight[i] * (p.y[i] - terms.target[i]) + p.force[i]), 0.0)
    if fresh:
        side.s = max(abs(distance), unit)
    else:
        side.s = _positive_root(
            distance - (distance <= 0) * pressure * unit**2 / progress.scale, share * unit**2
        )
    if side.give > 0:
        # Or else the side would give way by far more than its slack, and the more the larger μ is.
        side.s = max(side.s, _positive_root(distance, side.give * mu))
    side.z, side.v, side.q, side.active = mu / side.s, 0.0, 0.0, False
    # The penalty's slope at about the violation that the central path has.
    slope = side.linear + math.sqrt(side.quadratic * mu) + side.quadratic * max(-distance, 0.0)
    if side.linear > 0 and (side.z > slope / 2 or (distance < 0 and not fresh)):
        least = mu / slope
        side.s = least + _positive_root(distance, least**2)
        side.z, side.v = mu / side.s, least + _positive_root(-distance, least**2)
        side.q = mu / side.v
    elif side.linear > 0:
        side.q = slope - side.z
        side.v = mu / side.q


@inlined
def _positive_root(slope: float, constant: float) -> float:
    """Of s² = slope·s + constant."""
    root = math.sqrt(slope * slope + 4 * constant)
    return (slope + root) / 2 if slope > 0 else 2 * constant / (root - slope)


@inlined
def _start(terms: Terms, p: Primal, g: Guide, sides: Sides, progress: Progress) -> None:
    count = 0
    for i in range(p.size):
        for kind in range(4 if g.role[i] != KNOWN and not _pinned(terms, g, i) else 0):
            hard = kind < 2
            low, high = (
                (terms.lower[i], terms.upper[i]) if hard else (terms.soft_lower[i], terms.soft_upper[i])
            )
            edge = high if kind & 1 else low
            linear, quadratic = (0.0, 0.0) if hard else (terms.soft_linear[i], terms.soft_quadratic[i])
            if abs(edge) < math.inf and (hard or linear + quadratic > 0):
                side = record(sides, count)
                side.slot, side.hard, side.sign, side.edge = i, hard, -1.0 if kind & 1 else 1.0, edge
                side.linear, side.quadratic = linear, quadratic
                side.give = 0.0 if hard or linear > 0 else 1 / quadratic
                _start_side(side, p, g, terms, progress, high - low)
                count += 1
    progress.sides = count


@inlined
def _linearised(
    side: Side, y: float, for_s: float, for_v: float, whole: float
) -> tuple[float, float, float, float]:
    """For z·ds + s·dz = for_s and q·dv + v·dq = for_v, with `whole` times the residuals.

    Returns weight, aim, compliance and drift: dz = weight·(aim − sign·dy), and dv = compliance·(dz + drift).
    """
    compliance = drift = 0.0
    if side.linear > 0:
        compliance = side.v / (side.quadratic * side.v + side.q)
        drift = for_v / side.v - whole * (side.linear + side.quadratic * side.v - side.z - side.q)
    residual = side.sign * (y - side.edge) + side.v + side.give * side.z - side.s
    aim = for_s / side.z - whole * residual - compliance * drift
    return 1 / (side.s / side.z + compliance + side.give), aim, compliance, drift


@inlined
def _direct(side: Side, y: float, dy: float, for_s: float, for_v: float, sums: Sums) -> None:
    """This side's part of a direction, and what that does to the products and to the longest step."""
    weight, aim, compliance, drift = _linearised(side, y, for_s, for_v, 1.0)
    side.dz = weight * (aim - side.sign * dy)
    side.ds = (for_s - side.s * side.dz) / side.z
    side.dv = side.dq = 0.0
    sums.crowding = max(sums.crowding, -side.ds / side.s, -side.dz / side.z)
    if side.linear > 0:
        side.dv = compliance * (side.dz + drift)
        side.dq = (for_v - side.q * side.dv) / side.v
        sums.crowding = max(sums.crowding, -side.dv / side.v, -side.dq / side.q)
    sums.pairs += 1 + (side.linear > 0)
    sums.constant += side.s * side.z + side.v * side.q
    sums.linear += for_s + (for_v if side.linear > 0 else 0.0)
    sums.quadratic += side.ds * side.dz + side.dv * side.dq


@kernel
def predict(
    terms: Terms,
    p: Primal,
    d: Dual,
    g: Guide,
    sides: Sides,
    system: System,
    control: Control,
    progress: Progress,
) -> None:
    """New weights, and two right-hand sides: towards μ = 0, and for a unit of μ."""
    if progress.phase != PREDICT:
        return
    if progress.entering:
        _start(terms, p, g, sides, progress)
    control.sides = 2
    for i in range(d.size):
        system.residual[i] = d.residual[i]
    for i in range(p.size):
        system.diagonal[i] = math.inf if _pinned(terms, g, i) else p.weight[i] + g.rho[i]
        system.gradient[i] = p.weight[i] * (p.y[i] - terms.target[i]) + p.force[i]
        system.gradient[p.size + i] = 0.0
    for k in range(progress.sides):
        side = record(sides, k)
        i = side.slot
        if side.hard and g.role[i] != INPUT:
            side.give = 1 / g.hold[i // g.pitch]
        weight, aim, _, _ = _linearised(side, p.y[i], -side.s * side.z, -side.v * side.q, 1.0)
        system.diagonal[i] += weight
        system.gradient[i] -= side.sign * (side.z + weight * aim)
        system.gradient[p.size + i] -= side.sign * weight * _linearised(side, p.y[i], 1.0, 1.0, 0.0)[1]


@kernel
def correct(
    p: Primal, g: Guide, sides: Sides, system: System, control: Control, progress: Progress, sums: Sums
) -> None:
    """Measure the predictor, and ask for its second-order correction."""
    if progress.phase != CORRECT:
        return
    control.sides = 1
    for i in range(system.rows):
        g.dz[i], system.residual[i] = system.dual_step[i], 0.0
    for i in range(p.size):
        g.dy[i], system.gradient[i] = system.primal_step[i], 0.0
    for k in range(progress.sides):
        side = record(sides, k)
        i = side.slot
        _direct(side, p.y[i], g.dy[i], -side.s * side.z, -side.v * side.q, sums)
        active = (side.ds / side.s < side.dz / side.z) * (
            1 + (side.linear > 0 and side.dq / side.q < side.dv / side.v)
        )
        sums.changes += active != side.active
        side.active = active
        weight, aim, _, _ = _linearised(side, p.y[i], -side.ds * side.dz, -side.dv * side.dq, 0.0)
        system.gradient[i] -= side.sign * weight * aim


@kernel
def combine_directions(
    p: Primal, g: Guide, sides: Sides, system: System, control: Control, progress: Progress, sums: Sums
) -> None:
    """Add up the three solutions, and measure how far one can go along them."""
    if progress.phase != MEASURE:
        return
    control.sides = 0
    target, trust = progress.target, progress.length
    for i in range(system.rows):
        g.dz[i] += target * system.dual_step[system.rows + i] + trust * system.dual_step[i]
    for i in range(p.size):
        g.dy[i] += target * system.primal_step[p.size + i] + trust * system.primal_step[i]
        sums.inputs += p.watched[i] * p.y[i] ** 2
        sums.input_step += p.watched[i] * g.dy[i] ** 2
    for k in range(progress.sides):
        side = record(sides, k)
        i = side.slot
        for_s = target - side.s * side.z - trust * side.ds * side.dz
        _direct(side, p.y[i], g.dy[i], for_s, target - side.v * side.q - trust * side.dv * side.dq, sums)


@inlined
def move_sides(sides: Sides, count: int, length: float) -> None:
    for k in range(count):
        side = record(sides, k)
        side.s, side.z = side.s + length * side.ds, side.z + length * side.dz
        side.v, side.q = side.v + length * side.dv, side.q + length * side.dq


@inlined
def cross_over(p: Primal, sides: Sides, count: int) -> None:
    """Put each variable on the bound or kink that the predictor was heading for."""
    for k in range(count):
        side = record(sides, k)
        if side.active == 1 and (side.hard or side.linear > 0):
            p.y[side.slot] = side.edge
