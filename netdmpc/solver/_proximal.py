"""Proximal weights: what makes zero weights and bounds on light variables converge.

Adding ½ρ(y − c)², and moving c to y now and then, leaves the optimum exact. The metric assumes
that every variable gives way by 1/weight. One that sits on a bound does not give way at all, so a
large ρ there brings the metric close to the truth and slows nothing.
"""

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.solver._planes import (
    LOWER,
    RHO,
    SOFT_LINEAR,
    SOFT_LOWER,
    SOFT_QUADRATIC,
    SOFT_UPPER,
    UPPER,
    WEIGHT,
    Y,
)

# Weights as fractions of a variable's stiffness.
ZERO_WEIGHT = 0.1
FREE = 0.03
HELD = 3.0
GROWTH = 3.0
MOST = 1e3


def resting_rho(weight: Floats, stiffness: Floats) -> Floats:
    """Just enough to make the problem strongly convex."""
    return np.where(weight > 0, 0.0, ZERO_WEIGHT * stiffness)


def adapted_rho(terms: Floats, primal: Floats, stiffness: Floats, firmness: float) -> Floats:
    """Stiffen what the current iterate holds on a bound or a kink, more each time it stays there."""
    y, weight = primal[Y], primal[WEIGHT]
    kinked = terms[SOFT_LINEAR] > 0
    held = (y == terms[LOWER]) | (y == terms[UPPER])
    held |= kinked & ((y == terms[SOFT_LOWER]) | (y == terms[SOFT_UPPER]))
    firm = np.clip(GROWTH * (weight + primal[RHO]), HELD * stiffness, MOST * stiffness)
    penalised = (y < terms[SOFT_LOWER]) | (y > terms[SOFT_UPPER])
    loose = np.maximum(firmness * FREE * stiffness, np.minimum(penalised * terms[SOFT_QUADRATIC], firm))
    return np.maximum(np.where(held, firm, loose) - weight, 0.0)
