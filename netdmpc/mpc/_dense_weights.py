"""Dense weights as diagonal ones, on a signal and on a few combinations of it."""

from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats

RANK_TOLERANCE = 1e-12


@dataclass(frozen=True)
class Split:
    """matrix = diag(direct) + mixᵀ·diag(mixed)·mix. Column 0 is for the stages, column 1 for the last."""

    direct: Floats
    mix: Floats
    mixed: Floats


def split_weights(running: Floats, final: Floats) -> Split:
    """Two semidefinite matrices can always be made diagonal by one change of variables."""
    pair = (running, final)
    if all(np.count_nonzero(matrix) == np.count_nonzero(matrix.diagonal()) for matrix in pair):
        return Split(
            np.column_stack([m.diagonal() for m in pair]), np.zeros((0, len(running))), np.zeros((0, 2))
        )

    direct = [_diagonal_part(matrix) for matrix in pair]
    rests = [matrix - np.diag(part) for matrix, part in zip(pair, direct, strict=True)]
    unit = _inverse_root((rests[0] + rests[1]).diagonal())
    sizes = np.array([(rest.diagonal() * unit**2).sum() or 1.0 for rest in rests])
    first, second = (rest * np.outer(unit, unit) / size for rest, size in zip(rests, sizes, strict=True))
    values, vectors = np.linalg.eigh(first + second)
    kept = values > RANK_TOLERANCE * values[-1]
    whitening = vectors[:, kept] / np.sqrt(values[kept])
    if np.array_equal(running, final):
        share, turn = np.full(kept.sum(), 0.5), np.eye(kept.sum())
    else:
        share, turn = np.linalg.eigh(whitening.T @ first @ whitening)
    mix = (whitening * values[kept] @ turn).T * np.divide(1, unit, out=np.zeros_like(unit), where=unit > 0)
    shares = np.column_stack([share, 1 - share])
    return Split(np.column_stack(direct), mix, np.where(shares > 1e-9, shares, 0.0) * sizes)


def _inverse_root(diagonal: Floats) -> Floats:
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))


def _diagonal_part(matrix: Floats) -> Floats:
    """Half of the most that can stay on the signal itself, so that the rest keeps its rank."""
    weighted = matrix.diagonal() > 0
    unit = _inverse_root(matrix.diagonal())
    least = np.linalg.eigvalsh((matrix * np.outer(unit, unit))[np.ix_(weighted, weighted)]).min(initial=1.0)
    part: Floats = np.maximum(matrix.diagonal(), 0.0) * (least / 2 if least > 1e-6 else 0.0)
    return part
