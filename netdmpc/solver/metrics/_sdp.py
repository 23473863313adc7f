"""Step 1 of Algorithm 5: a block-diagonal L ⪰ GGᵀ, for G given as its blocks of rows G_j."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError

GAP = 0.005
MAX_SWEEPS = 300
# G_j is often rank deficient, so eigenvalues of L_j are kept above this share of the largest.
FLOOR = 1e-7
SCS_SECONDS = 60.0
# Entries of the dense map from the variables to the matrix inequality.
MAX_CONDITION_ENTRIES = 30_000_000


def _feasible(blocks: Sequence[Floats], candidates: Sequence[Floats]) -> list[Floats]:
    """The candidates, floored and then scaled just enough: L ⪰ GGᵀ when Σ G_jᵀ L_j⁻¹ G_j ⪯ I."""
    floored, total = [], 0.0
    for block, candidate in zip(blocks, candidates, strict=True):
        values, vectors = np.linalg.eigh(candidate)
        values = np.maximum(values, FLOOR * max(values[-1], (block**2).sum() / len(block)))
        floored.append((vectors * values) @ vectors.T)
        half = (vectors / np.sqrt(values)).T @ block
        total = total + half.T @ half
    scale = np.linalg.eigvalsh(total)[-1] * (1 + 1e-9)
    return [scale * matrix for matrix in floored]


def least_trace(blocks: Sequence[Floats]) -> list[Floats]:
    """By a fixed-point iteration, whose lower bound certifies the gap."""
    size = max(np.abs(block).max() for block in blocks)
    scaled = [block / size for block in blocks]
    root = np.eye(blocks[0].shape[1])
    best: tuple[float, list[Floats]] = (np.inf, [])
    bound = 0.0
    for _ in range(MAX_SWEEPS):
        spectra, total, trace = [], 0.0, 0.0
        for block in scaled:
            product = block @ root
            squares, vectors = np.linalg.eigh(product @ product.T)
            values = np.sqrt(np.maximum(squares, 0.0))
            trace += values.sum()
            values = np.maximum(values, FLOOR * max(values[-1], FLOOR))
            spectra.append((values, vectors))
            half = (vectors / np.sqrt(values)).T @ block
            total = total + half.T @ half
        bound = max(bound, trace**2 / (root**2).sum())
        top = np.linalg.eigvalsh(total)[-1] * (1 + 1e-9)
        if (reached := top * sum(values.sum() for values, _ in spectra)) < best[0]:
            best = reached, [(vectors * (top * size**2 * values)) @ vectors.T for values, vectors in spectra]
        if best[0] <= (1 + GAP) * bound:
            break
        root = total @ root
        root /= np.abs(root).max()
    return best[1]


def _solve(problem: Any, accuracy: float) -> None:
    # An inaccurate answer is still of use: it is made feasible afterwards.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver="SCS", eps=accuracy, time_limit_secs=SCS_SECONDS)
    if problem.value is None or not np.isfinite(problem.value):
        raise InputError(f"solver.metric: SCS ended with {problem.status!r}; use the metric overlap")


def least_trace_by_scs(blocks: Sequence[Floats]) -> list[Floats]:
    import cvxpy

    stacked = np.vstack(blocks)
    # SCS scales a whole cone by one number, so the rows are equilibrated here.
    lengths = np.linalg.norm(stacked, axis=1)
    lengths = np.maximum(lengths, 1e-3 * lengths.max())
    unit = stacked / lengths[:, None]
    parts = [cvxpy.Variable((len(block), len(block)), symmetric=True) for block in blocks]
    whole = cvxpy.bmat([[a if a is b else np.zeros((a.shape[0], b.shape[0])) for b in parts] for a in parts])
    objective = cvxpy.Minimize(lengths**2 / (lengths**2).mean() @ cvxpy.diag(whole))
    _solve(cvxpy.Problem(objective, [whole >> unit @ unit.T]), 1e-4)
    shortfall = max(-np.linalg.eigvalsh(whole.value - unit @ unit.T)[0], 0.0)
    lifted = [part.value + shortfall * np.eye(len(part.value)) for part in parts]
    spans = np.split(lengths, np.cumsum([len(block) for block in blocks])[:-1])
    return _feasible(blocks, [part * np.outer(span, span) for part, span in zip(lifted, spans, strict=True)])


def _ranged(matrix: Floats) -> tuple[Floats, Floats]:
    """matrix = left @ right, where the rows of right are an orthonormal basis of its row space."""
    left, values, right = np.linalg.svd(matrix, full_matrices=False)
    kept = values > 1e-9 * values[0]
    return left[:, kept] * values[kept], right[kept]


def least_condition(blocks: Sequence[Floats]) -> list[Floats]:
    """Least ratio of the largest to the smallest non-zero eigenvalue of L⁻¹GGᵀ.

    It is convex in P = L⁻¹, taken in orthonormal bases of the blocks. A floor on P keeps L finite.
    """
    import cvxpy

    factors = [_ranged(block) for block in blocks]
    space = _ranged(np.vstack([basis for _, basis in factors]))[1]
    # Coordinates that begin with the largest block's own basis make its part of the map sparse.
    largest = max((basis for _, basis in factors), key=len)
    space = np.vstack([largest, np.linalg.svd(largest @ space.T)[2][len(largest) :] @ space])
    bases = [np.eye(len(basis), len(space)) if basis is largest else basis @ space.T for _, basis in factors]
    if sum(np.count_nonzero(basis) ** 2 for basis in bases) > MAX_CONDITION_ENTRIES:
        raise InputError(
            f"solver.metric: condition needs a dense SDP of order {len(space)} here, which is too large; "
            "use trace or overlap, or a shorter horizon"
        )
    inverses = [cvxpy.Variable((len(basis), len(basis)), symmetric=True) for basis in bases]
    total, least, identity = (
        cvxpy.Variable((len(space),) * 2, symmetric=True),
        cvxpy.Variable(),
        np.eye(len(space)),
    )
    mapped = sum(basis.T @ inverse @ basis for basis, inverse in zip(bases, inverses, strict=True))
    upper = np.triu_indices(len(space))
    constraints = [total[upper] == mapped[upper], total << identity, total >> least * identity]  # type: ignore[index]
    constraints += [inverse >> np.eye(inverse.shape[0]) / (4 * len(blocks)) for inverse in inverses]
    _solve(cvxpy.Problem(cvxpy.Maximize(least), constraints), 3e-3)
    return _feasible(
        blocks,
        [left @ np.linalg.solve(p.value, left.T) for (left, _), p in zip(factors, inverses, strict=True)],
    )
