"""The general problem of the paper, apart from MPC:

minimise Σ fᵢ(xᵢ) + hᵢ(xᵢ) + gᵢ(Bᵢx)   subject to   Aᵢx = bᵢ.
"""

from netdmpc.general._parts import Minimiser, Part, Quadratic
from netdmpc.general._solve import Solution, solve
from netdmpc.general._terms import Ball, Box, OneNorm, Polytope, Prox, SoftBox
from netdmpc.general._worker import Worker
from netdmpc.solver._fast_gradient import fast_gradient

__all__ = [
    "Ball",
    "Box",
    "Minimiser",
    "OneNorm",
    "Part",
    "Polytope",
    "Prox",
    "Quadratic",
    "SoftBox",
    "Solution",
    "Worker",
    "fast_gradient",
    "solve",
]
