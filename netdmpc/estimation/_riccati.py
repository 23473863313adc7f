"""The steady state of a Kalman filter, also where some modes cannot be detected."""

from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats

# A mode that decays more slowly than this a step does not die out by itself.
LASTING = 1e-6
RANK_TOLERANCE = 1e-8
# Each doubles the steps of the Riccati recursion.
MOST_DOUBLINGS = 50


class SteadyState(NamedTuple):
    """estimate = prediction + gain·innovation."""

    gain: Floats
    # The covariance of the innovations, and the variances of the estimate.
    innovations: Floats
    variances: Floats


def subspaces(matrix: Floats, size: float) -> tuple[Floats, Floats]:
    """Orthonormal bases of a matrix's rows and of its null space. `size` is that of its terms."""
    _, values, vectors = np.linalg.svd(matrix)
    rank = int((values > RANK_TOLERANCE * size).sum())
    return vectors[:rank].T, vectors[rank:].T


def undetectable(a: Floats, c: Floats) -> Floats:
    """An orthonormal basis of the modes that neither die out nor show in any sensor."""
    from scipy.linalg import schur

    # SciPy's own sorting fails where rounding moves an eigenvalue across the line.
    from scipy.linalg.lapack import dtrsen

    upper, vectors = schur(a)
    below = np.append(upper.diagonal(-1) * upper.diagonal(1), 0.0)
    lasting = upper.diagonal() ** 2 - below - np.roll(below, 1) > (1 - LASTING) ** 2
    if not lasting.any():
        return np.zeros((len(a), 0))
    basis: Floats = dtrsen(lasting, upper, vectors, job="N")[1][:, : lasting.sum()]
    rows = np.linalg.norm(c, axis=1, keepdims=True)
    basis = basis @ subspaces(c / np.where(rows > 0, rows, 1.0) @ basis, 1.0)[1]
    while basis.shape[1]:
        moved = a @ basis
        leaving, kept = subspaces(moved - basis @ (basis.T @ moved), np.abs(moved).max())
        if not leaving.shape[1]:
            break
        basis = basis @ kept
    return basis


def steady_state(a: Floats, c: Floats, noise: Floats) -> SteadyState:
    """For process noise of this covariance, and sensors of unit noise. Undetectable modes get no gain."""
    hidden = undetectable(a, c)
    seen = subspaces(hidden.T, 1.0)[1] if hidden.size else np.eye(len(a))
    c = c @ seen
    # The doubling algorithm.
    step, information, covariance = seen.T @ a.T @ seen, c.T @ c, seen.T @ noise @ seen
    for _ in range(MOST_DOUBLINGS):
        both = np.linalg.solve(np.eye(len(step)) + information @ covariance, np.hstack([step, information]))
        forward, spread = np.hsplit(both, 2)
        added = step.T @ covariance @ forward
        step, information = step @ forward, information + step @ spread @ step.T
        covariance = covariance + (added + added.T) / 2
        if (np.abs(added.diagonal()) <= 1e-12 * covariance.diagonal()).all():
            break
    innovations = c @ covariance @ c.T + np.eye(len(c))
    gain = np.linalg.solve(innovations, c @ covariance).T
    after = covariance - gain @ c @ covariance
    return SteadyState(seen @ gain, innovations, np.einsum("ij,ij->i", seen @ after, seen))
