"""The general problem's parts, and their lowering to the solver's blocks."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from netdmpc._arrays import Floats
from netdmpc._errors import InputError, no_such
from netdmpc._problems import Invalid, Problems
from netdmpc._settings import SolverSettings
from netdmpc.general._terms import Box, Compiled, Term, vector
from netdmpc.project import _numbers
from netdmpc.solver._standard_form import Block
from netdmpc.solver._vectors import Terms


@dataclass(frozen=True)
class Quadratic:
    """½xᵀHx + qᵀx. H is positive definite: a matrix, or a list for its diagonal."""

    H: ArrayLike
    q: ArrayLike = 0.0


@dataclass(frozen=True)
class Minimiser:
    """Your own f + h, strongly convex with H: `minimise(p)` minimises f(x) + h(x) + pᵀx exactly."""

    H: ArrayLike
    minimise: Callable[[Floats], ArrayLike]
    value: Callable[[Floats], float] | None = None


@dataclass(frozen=True)
class Part:
    """f(x) + h(x) + g(Σ B[j]·x_j), with the rows Σ A[j]·x_j = b. A and B are keyed by part."""

    f: Quadratic | Minimiser
    h: Term | None = None
    A: Mapping[str, ArrayLike] = field(default_factory=dict)
    b: ArrayLike = 0.0
    g: Term | None = None
    B: Mapping[str, ArrayLike] = field(default_factory=dict)


def rows_of_g(name: str) -> str:
    """The block that holds a part's μ. The suffix keeps it apart from every part's name."""
    return f"{name}\0g"


class Local:
    """A part's own variables. With a dense H the solver sees y = Rx, for H = RᵀR, so its weights are one."""

    def __init__(self, name: str, part: Part, problems: Problems) -> None:
        self._f = f = part.f
        with problems.at(name, "f"):
            if not isinstance(f, Quadratic | Minimiser):
                raise Invalid("must be a Quadratic or a Minimiser")
            given = _numbers.array(f.H, None)
            self.size = size = len(np.atleast_1d(given))
            hessian = np.atleast_1d(given) if given.ndim < 2 else _numbers.weight(given, size)
            if hessian.ndim == 2 and np.count_nonzero(hessian) <= size:
                hessian = hessian.diagonal()
            if not size or (hessian.min() if hessian.ndim == 1 else np.linalg.eigvalsh(hessian)[0]) <= 0:
                raise Invalid("H must be positive definite")
            self._hessian, self._q = (
                hessian,
                vector(f.q, size) if isinstance(f, Quadratic) else np.zeros(size),
            )
            self._root = np.linalg.cholesky(hessian).T if hessian.ndim == 2 else None
            self._back = None if self._root is None else np.linalg.inv(self._root)
            with problems.at(name, "h"):
                if isinstance(f, Minimiser) and part.h is not None:
                    raise Invalid("belongs inside the Minimiser")
                self._h = Compiled(part.h or Box(), size)
        self._free = part.h is None

    def x(self, y: Floats) -> Floats:
        return y[: self.size].copy() if self._back is None else self._back @ y[: self.size]

    def columns(self, matrix: Floats) -> Floats:
        now = matrix if self._back is None else matrix @ self._back
        link = np.zeros((2, *now.shape))
        link[0] = now
        return link

    def value(self, x: Floats) -> float:
        if isinstance(self._f, Minimiser):
            return float(self._f.value(x)) if self._f.value else np.nan
        curvature = self._hessian @ x if self._hessian.ndim == 2 else self._hessian * x
        return float(x @ (curvature / 2 + self._q)) + self._h.value(x)

    @property
    def closed_form(self) -> bool:
        separable = self._h.terms is not None and self._root is None
        return isinstance(self._f, Quadratic) and (self._free or separable)

    def block(self, links: dict[str, Floats]) -> tuple[Block, Terms]:
        """The block, and its terms."""
        dense, own, closed_form = self._root is not None, self._h.terms, self.closed_form
        target = -self._q / self._hessian if self._back is None else -self._back.T @ self._q
        terms = (own if own and closed_form else Terms.free(self.size))._replace(target=target)
        weights = np.ones(self.size) if dense else self._hessian
        return Block(weights[:, None], links, self.size, None if closed_form else self._minimiser()), terms

    def _minimiser(self) -> Callable[[Floats], Floats]:
        root, q = self._root, self._q
        if isinstance(self._f, Minimiser):
            inner = self._f.minimise
        else:
            inner = self._h.minimiser(np.diag(self._hessian) if root is None else self._hessian)

        def minimise(force: Floats) -> Floats:
            if not np.isfinite(force).all():
                return force
            x = np.asarray(inner(q + (force if root is None else root.T @ force)), np.float64).reshape(
                self.size
            )
            return x if root is None else root @ x

        return minimise


def _with_slacks(name: str, block: Block, terms: Terms, slacks: Terms, weight: float) -> tuple[Block, Terms]:
    """Each row minus a new variable, which that row then defines."""
    width, links = len(block.weights), dict(block.links)
    links[name] = np.concatenate([links[name], [-np.eye(block.rows), np.zeros((block.rows,) * 2)]], axis=2)
    weights = np.vstack([block.weights, np.full((block.rows, 1), weight)])
    joined = Terms(*map(np.concatenate, zip(terms, slacks, strict=True)))
    return Block(weights, links, block.watched, defined=width + np.arange(block.rows)), joined


class Lowered:
    """A whole general problem as blocks of one stage, and the settings that go with those."""

    def __init__(self, parts: Mapping[str, Part], settings: SolverSettings) -> None:
        problems = Problems()
        if not parts or not all(
            isinstance(n, str) and "\0" not in n and isinstance(p, Part) for n, p in parts.items()
        ):
            problems.add((), "the problem must map names to at least one Part")
        problems.check()
        self.locals = {name: Local(name, part, problems) for name, part in parts.items()}
        problems.check()
        self.blocks: dict[str, Block] = {}
        self.terms: dict[str, Terms] = {}
        self.rhs: dict[str, Floats] = {}
        self.couplings: dict[str, tuple[Compiled, dict[str, Floats]]] = {}
        for name, part in parts.items():
            with problems.at(name, "A"):
                links = self._links(name, self._matrices(part.A), self.locals[name].size)
                self.blocks[name], self.terms[name] = self.locals[name].block(links)
                with problems.at(name, "b"):
                    self.rhs[name] = vector(part.b, self.blocks[name].rows)
            with problems.at(name, "g"):
                if (part.g is None) != (not part.B):
                    raise Invalid("g and B go together")
                if part.g is not None:
                    matrices = self._matrices(part.B)
                    g = Compiled(part.g, len(next(iter(matrices.values()))))
                    links = self._links(rows_of_g(name), matrices, 0)
                    self.blocks[rows_of_g(name)] = Block(
                        np.zeros((0, 1)), links, 0, prox=g.prox, separable=g.terms is not None
                    )
                    self.couplings[name] = g, matrices
        problems.check()
        self.settings = settings
        if settings.algorithm == "distributed" and settings.metric in ("auto", "tree", "overlap"):
            self._define_rows()

    def _define_rows(self) -> None:
        """A g that is a sum over its entries becomes bounds on variables, which the weights can follow."""
        for name, (g, _) in self.couplings.items():
            if g.terms is not None:
                rows = rows_of_g(name)
                self.blocks[rows], self.terms[rows] = _with_slacks(
                    rows, self.blocks[rows], Terms.free(0), g.terms, 0.0
                )
        if any(block.prox or block.minimise for block in self.blocks.values()):
            if self.settings.metric == "tree":
                raise InputError(
                    "metric: tree needs each f to be a Quadratic, diagonal if it has an h, and each h and g "
                    "to be a Box, SoftBox or OneNorm; use auto"
                )
            self.settings = self.settings.replace(metric="overlap")
        for name in self.locals if self.settings.metric != "overlap" else ():
            zero = Terms.free(self.blocks[name].rows)
            zero.lower[:] = zero.upper[:] = 0.0
            self.blocks[name], self.terms[name] = _with_slacks(
                name, self.blocks[name], self.terms[name], zero, np.inf
            )

    def _matrices(self, given: Mapping[str, ArrayLike]) -> dict[str, Floats]:
        matrices, height = {}, None
        for name, value in given.items():
            if name not in self.locals:
                raise Invalid(no_such("part", name, self.locals))
            try:
                matrices[name] = _numbers.matrix(_numbers.array(value, None), height, self.locals[name].size)
            except Invalid as error:
                raise Invalid(f"the matrix for {name!r} {error}") from None
            height = len(matrices[name])
        return matrices

    def _links(self, owner: str, matrices: dict[str, Floats], width: int) -> dict[str, Floats]:
        height = len(next(iter(matrices.values()), ()))
        links = {name: self.locals[name].columns(matrix) for name, matrix in matrices.items()}
        return dict(sorted(({owner: np.zeros((2, height, width))} | links).items()))
