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
GROWTH = 3.0
MOST = 1e3


def resting_rho(weight: Floats, stiffness: Floats) -> Floats:
    """Just enough to make the problem strongly convex."""
    return np.where(weight > 0, 0.0, ZERO_WEIGHT * stiffness)


def adapted_rho(terms: Terms, primal: Primal, stiffness: Floats, firmness: float) -> Floats:
    """Stiffen what the current iterate holds on a bound or a kink, more each time it stays there."""
    y, weight = primal.y, primal.weight
    kinked = terms.soft_linear > 0
    held = (y == terms.lower) | (y == terms.upper)
    held |= kinked & ((y == terms.soft_lower) | (y == terms.soft_upper))
    firm = np.clip(GROWTH * (weight + primal.rho), HELD * stiffness, MOST * stiffness)
    penalised = (y < terms.soft_lower) | (y > terms.soft_upper)
    loose = np.maximum(firmness * FREE * stiffness, np.minimum(penalised * terms.soft_quadratic, firm))
    return np.maximum(np.where(held, firm, loose) - weight, 0.0)


@kernel
def recentre(terms: Terms, p: Primal) -> None:
    """Move the proximal centre to y, and fold it into what each variable aims for."""
    for i in range(p.size):
        y, target = p.y[i], terms.target[i]
        pull = p.rho[i] * p.compliance[i]
        p.centre[i], p.aim[i] = y, target + pull * (y - target)
