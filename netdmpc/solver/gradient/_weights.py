"""Proximal weights: what makes zero weights and bounds on light variables converge.

Adding ½ρ(y − c)², and moving c to y now and then, leaves the optimum exact. The metric assumes
that every variable gives way by 1/weight. One that sits on a bound does not give way at all, so a
large ρ there brings the metric close to the truth and slows nothing.
"""

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._kernel import kernel
from netdmpc.solver._vectors import Primal, Terms

# Weights as fractions of a variable's stiffness.
ZERO_WEIGHT = 0.1
FREE = 0.03
HELD = 3.0
MOST = 1e10
# One reweighting multiplies a held variable's weight by GROWTH, and divides a free one's by RELEASE at most.
GROWTH, RELEASE = 5.0, 30.0
# The firmness multiplies FREE. From one solve to the next it may fall by EASING.
LEAST_FIRMNESS, MOST_FIRMNESS, EASING = 1e-8, 1e8, 0.1
LIGHTEST_START, LIGHTEST_HELD_START = 1e-4, 0.1


def resting_rho(weight: Floats, stiffness: Floats) -> Floats:
    """Just enough to make the problem strongly convex."""
    return np.where(weight > 0, 0.0, ZERO_WEIGHT * stiffness)


def adapted_rho(terms: Terms, primal: Primal, stiffness: Floats, firmness: float) -> Floats:
    """Stiffen what the iterate holds on a bound or a kink, more each time it stays there."""
    y, weight = primal.y, primal.weight
    kinked = terms.soft_linear > 0
    held = (y == terms.lower) | (y == terms.upper)
    held |= kinked & ((y == terms.soft_lower) | (y == terms.soft_upper))
    unit = max(firmness, 1.0) * stiffness
    firm = np.clip(GROWTH * (weight + primal.rho), HELD * unit, MOST * unit)
    penalised = (y < terms.soft_lower) | (y > terms.soft_upper)
    loose = np.maximum(firmness * FREE * stiffness, np.minimum(penalised * terms.soft_quadratic, firm))
    return np.maximum(np.where(held, firm, loose) - weight, 0.0)


def least_rho(terms: Terms, primal: Primal) -> Floats:
    """How far a weight may fall within a solve, where the pull would throw a freed variable onto a bound."""
    ahead = np.array([terms.lower, terms.upper, terms.soft_lower, terms.soft_upper]) - primal.y
    room = np.where(np.sign(ahead) * primal.pull < 0, np.abs(ahead), np.inf).min(axis=0)
    gradual = (primal.weight + primal.rho) / RELEASE
    return np.maximum(gradual, np.minimum(np.abs(primal.pull) / room, primal.rho)) - primal.weight


def next_firmness(firmness: float, ease: bool, held: bool) -> float:
    """For the next solve. Lighter weights spare it moves of the centre, but only so far where bounds act."""
    return max(firmness * EASING if ease else firmness, LIGHTEST_HELD_START if held else LIGHTEST_START)


@kernel
def recentre(terms: Terms, p: Primal) -> None:
    """Move the proximal centre to y, and fold it into what each variable aims for."""
    for i in range(p.size):
        y, target = p.y[i], terms.target[i]
        pull = p.rho[i] * p.compliance[i]
        p.centre[i], p.aim[i] = y, target + pull * (y - target)
