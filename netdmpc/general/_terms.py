"""The kinds of h and g, each reduced to what the iteration asks of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from numpy.typing import ArrayLike

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid
from netdmpc.native._program import fuse
from netdmpc.project import _numbers
from netdmpc.solver._fast_gradient import fast_gradient
from netdmpc.solver._iteration import minimise
from netdmpc.solver._vectors import Primal, Terms

INNER_ITERATIONS = 100_000


@dataclass(frozen=True)
class Box:
    """lower ≤ s ≤ upper."""

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf


@dataclass(frozen=True)
class SoftBox:
    """Each entry's distance v from [lower, upper] costs linear·v + ½·quadratic·v²."""

    lower: ArrayLike = -math.inf
    upper: ArrayLike = math.inf
    linear: ArrayLike = 0.0
    quadratic: ArrayLike = 0.0


@dataclass(frozen=True)
class OneNorm:
    """Σ weight·|s − centre|."""

    weight: ArrayLike = 1.0
    centre: ArrayLike = 0.0


@dataclass(frozen=True)
class Polytope:
    """C s ≤ d."""

    C: ArrayLike
    d: ArrayLike


@dataclass(frozen=True)
class Ball:
    """‖s − centre‖₂ ≤ radius."""

    radius: float
    centre: ArrayLike = 0.0


@dataclass(frozen=True)
class Prox:
    """Your own convex term: `prox(v, step)` minimises step·term(s) + ½‖s − v‖².

    Without `value`, it adds nothing to the reported cost, as is right for a constraint.
    """

    prox: Callable[[Floats, float], ArrayLike]
    value: Callable[[Floats], float] | None = None


Term = Box | SoftBox | OneNorm | Polytope | Ball | Prox


def vector(value: object, size: int, unbounded: float | None = None) -> Floats:
    return _numbers.vector(_numbers.array(value, None, unbounded), size)


class Compiled:
    """A term of a known size, checked. `terms` is set if it is a sum over the entries."""

    def __init__(self, term: Term, size: int) -> None:
        self.term, self._size = term, size
        self.terms: Terms | None = None
        self._faces: tuple[Floats, Floats] | None = None
        if isinstance(term, OneNorm):
            term = SoftBox(term.centre, term.centre, term.weight)
        if isinstance(term, Box | SoftBox):
            self.terms = terms = Terms.free(size)
            low, high = vector(term.lower, size, -np.inf), vector(term.upper, size, np.inf)
            if (low > high).any():
                raise Invalid("lower is above upper")
            if isinstance(term, Box):
                terms.lower[:], terms.upper[:] = low, high
            else:
                terms.soft_lower[:], terms.soft_upper[:] = low, high
                terms.soft_linear[:] = _numbers.non_negative(vector(term.linear, size))
                terms.soft_quadratic[:] = _numbers.non_negative(vector(term.quadratic, size))
        elif isinstance(term, Polytope):
            normals = _numbers.matrix(_numbers.array(term.C, None), None, size)
            self._faces = normals, vector(term.d, len(normals), np.inf)
            _nearest(np.zeros(size), *self._faces)
        elif isinstance(term, Ball):
            self._centre, self._radius = (
                vector(term.centre, size),
                float(_numbers.non_negative(vector(term.radius, 1))[0]),
            )
        elif not isinstance(term, Prox):
            raise Invalid(
                f"must be a Box, SoftBox, OneNorm, Polytope, Ball or Prox, not {type(term).__name__}"
            )

    def value(self, s: Floats) -> float:
        """A constraint counts as met."""
        if self.terms is not None:
            distance = np.maximum(np.maximum(self.terms.soft_lower - s, s - self.terms.soft_upper), 0.0)
            return float(distance @ (self.terms.soft_linear + self.terms.soft_quadratic * distance / 2))
        return float(self.term.value(s)) if isinstance(self.term, Prox) and self.term.value else 0.0

    def prox(self, point: Floats, step: Floats) -> Floats:
        """The steps are all the same, unless `terms` is set."""
        if self.terms is not None:
            primal, run = self._separable
            primal.aim[:], primal.compliance[:] = point, step
            run()
            return primal.y.copy()
        if self._faces is not None:
            return _nearest(point, *self._faces)
        if isinstance(self.term, Prox):
            return np.asarray(self.term.prox(point, float(step[0])), np.float64).reshape(self._size)
        offset = point - self._centre
        return self._centre + offset * min(1.0, self._radius / max(float(np.linalg.norm(offset)), 1e-300))

    def minimiser(self, hessian: Floats) -> Callable[[Floats], Floats]:
        """linear -> argmin ½xᵀHx + linear·x + term(x), to rounding, since errors would accumulate."""
        values, vectors = np.linalg.eigh(hessian)
        root = vectors / np.sqrt(values)
        faces = self._faces
        if isinstance(self.term, Box) and self.terms is not None:
            identity = np.eye(self._size)
            faces = (
                np.vstack([identity, -identity]),
                np.concatenate([self.terms.upper, -self.terms.lower]),
            )
        if faces is not None:
            normals, limits = faces[0] @ root, faces[1]
            return lambda linear: root @ _nearest(-root.T @ linear, normals, limits)
        if isinstance(self.term, Ball):
            return lambda linear: self._in_ball(values, vectors, linear + hessian @ self._centre)
        last, step = np.zeros(self._size), np.full(self._size, 1 / values[-1])

        def iterate(linear: Floats) -> Floats:
            nonlocal last
            calm = 0
            iterates = fast_gradient(
                lambda x: hessian @ x + linear, values[-1], last, lambda v: self.prox(v, step), True
            )
            for x in islice(iterates, INNER_ITERATIONS):
                calm = (
                    calm + 1
                    if np.abs(x - last).max() <= 1e-14 * (np.abs(x).max() + step[0] * np.abs(linear).max())
                    else 0
                )
                last = x
                if calm == 2:
                    return x
            # Reported as a numerical error, since an inexact answer must not pass as solved.
            return last * np.nan

        return iterate

    @cached_property
    def _separable(self) -> tuple[Primal, Callable[[], object]]:
        """The iteration's own kernel, on vectors of this term's size. Most terms never need it."""
        terms = self.terms
        assert terms is not None
        primal = Primal(self._size, *np.zeros((len(Primal._fields) - 1, self._size)))
        soft = np.flatnonzero(terms.soft_linear + terms.soft_quadratic)
        return primal, fuse(minimise(terms, primal, soft, len(soft)))

    def _in_ball(self, values: Floats, vectors: Floats, slope: Floats) -> Floats:
        from scipy.optimize import brentq

        turned, shift = vectors.T @ slope, 0.0
        if self._radius == 0:
            return self._centre.copy()
        if np.linalg.norm(turned / values) > self._radius:
            most = 2 * np.linalg.norm(turned) / self._radius
            shift = brentq(
                lambda s: np.linalg.norm(turned / (values + s)) - self._radius,
                0,
                most,
                xtol=1e-15 * values[0],
            )
        return self._centre - vectors @ (turned / (values + shift))


def _nearest(point: Floats, normals: Floats, limits: Floats) -> Floats:
    """The projection on a polytope, as a non-negative least-squares problem (Lawson and Hanson)."""
    from scipy.optimize import nnls

    finite = np.isfinite(limits)
    lengths = np.maximum(np.linalg.norm(normals[finite], axis=1), 1e-300)
    normals = normals[finite] / lengths[:, None]
    excess = normals @ point - limits[finite] / lengths
    if not (scale := excess.max(initial=0.0)) > 0:
        return point
    system, target = np.vstack([-normals.T, excess / scale]), np.eye(len(point) + 1)[-1]
    residual = system @ nnls(system, target, maxiter=30 * system.size)[0] - target
    if abs(residual[-1]) < 1e-14:
        raise Invalid("the polytope is empty")
    nearest: Floats = point - scale * residual[:-1] / residual[-1]
    return nearest
