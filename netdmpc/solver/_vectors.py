"""The solver's vectors.

Each variable and each row has N + 1 consecutive slots in a vector: stage −1, then the N stages.
A shard's own variables and rows come first, and take `size` slots.
"""

from typing import NamedTuple

import numpy as np

from netdmpc.native._kernel import Doubles

# A larger bound stands for none, and says nothing of a signal's size.
LARGEST_BOUND = 1e8


class Terms(NamedTuple):
    """Each variable's cost and bounds, as far as they may change between solves."""

    target: Doubles
    lower: Doubles
    upper: Doubles
    soft_lower: Doubles
    soft_upper: Doubles
    soft_linear: Doubles
    soft_quadratic: Doubles
    price: Doubles

    @classmethod
    def free(cls, length: int) -> "Terms":
        terms = cls(*np.zeros((len(cls._fields), length)))
        terms.lower[:] = terms.soft_lower[:] = -np.inf
        terms.upper[:] = terms.soft_upper[:] = np.inf
        return terms


class Primal(NamedTuple):
    """A variable minimises ½(y − aim)²/compliance + force·y, with force = Aᵀz + price.

    That is its own `weight` and the proximal term ½·rho·(y − centre)² in one.
    """

    size: int
    y: Doubles
    last_y: Doubles
    force: Doubles
    last_force: Doubles
    aim: Doubles
    compliance: Doubles
    weight: Doubles
    rho: Doubles
    centre: Doubles
    # What is left of the forces on a variable without the proximal term.
    pull: Doubles
    # Weights in the stopping rule: of a variable, of an input, and of a pull.
    gauge: Doubles
    watched: Doubles
    pull_gauge: Doubles


class Dual(NamedTuple):
    """`multiplier` is the paper's λ, and `z` its extrapolation. `step` is L⁻¹·residual."""

    size: int
    z: Doubles
    last_z: Doubles
    multiplier: Doubles
    residual: Doubles
    last_residual: Doubles
    step: Doubles
    last_step: Doubles
    rhs: Doubles
