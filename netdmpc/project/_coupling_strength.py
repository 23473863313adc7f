"""How strongly the states of a model act on each other, whatever their units.

New units turn a_ij into a_ij·d_j/d_i, and leave only the products around loops unchanged. So A is
balanced: of all units, those are taken in which its loops' entries have the least sum of squares.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph, linalg

from netdmpc._arrays import Floats

# A coupling on no loop can be given any size by a change of units. It counts as this share of a usual one.
ONE_WAY = 0.1
NEWTON_STEPS = 100


def strengths(a: Any) -> tuple[Any, Floats]:
    """A symmetric matrix of strengths, and the logarithm of each state's balanced unit."""
    entries, size = a.tocoo(), a.shape[0]
    off = entries.row != entries.col
    rows, columns, logs = entries.row[off], entries.col[off], np.log(np.abs(entries.data[off]))
    count, loops = csgraph.connected_components(a, connection="strong")
    looped = loops[rows] == loops[columns]
    units = _balance(_incidence(rows[looped], columns[looped], size), logs[looped])

    logs = logs + units[columns] - units[rows]
    # Taken from each state's strongest coupling, since a discretised model is full of tiny ones.
    strongest = np.full(size, -np.inf)
    np.maximum.at(strongest, rows[looped], logs[looped])
    usual = np.median(strongest[np.isfinite(strongest)]) if looped.any() else 0.0
    # The one-way couplings set the units of the loops against each other.
    between = _incidence(loops[rows[~looped]], loops[columns[~looped]], count)
    units += _fit(between, np.ones(between.shape[0]), usual - logs[~looped])[loops]
    # Nothing relates the units of separate pieces, so on average each keeps those it was given.
    pieces = csgraph.connected_components(a, connection="weak")[1]
    units -= (np.bincount(pieces, units) / np.bincount(pieces))[pieces]

    # Rounded, so that equal couplings stay equal in other units.
    relative = np.where(looped, np.round(logs - usual, 6), np.log(ONE_WAY))
    directed = sparse.csr_array((np.exp(relative.clip(-20, 100)), (rows, columns)), shape=a.shape)
    return directed + directed.T, units


def _incidence(rows: Any, columns: Any, size: int) -> Any:
    """Maps the units' logarithms to the change in each entry's logarithm."""
    each = np.arange(len(rows))
    places = np.concatenate([each, each]), np.concatenate([columns, rows])
    return sparse.csr_array((np.repeat([1.0, -1.0], len(rows)), places), shape=(len(rows), size))


def _fit(incidence: Any, weights: Floats, targets: Floats) -> Floats:
    """Weighted least squares. The small ridge fixes the common factor that is left free."""
    if not len(weights):
        return np.zeros(incidence.shape[1])
    laplacian = incidence.T @ sparse.diags_array(weights) @ incidence
    ridge = sparse.diags_array(1e-13 * laplacian.diagonal() + 1e-300)
    return factor(laplacian + ridge).solve(incidence.T @ (weights * targets))


def factor(definite: Any) -> Any:
    matrix = sparse.csc_matrix(definite)
    return linalg.splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _balance(incidence: Any, logs: Floats) -> Floats:
    """Newton's method, from a start that is itself free of units; sweeps are too slow on long chains."""
    ones = np.ones(len(logs))
    if not len(logs):
        return np.zeros(incidence.shape[1])
    # The start evens out the logarithms. Their common level is fitted too, for the unit of time.
    shift, level = _fit(incidence, ones, -logs), _fit(incidence, ones, ones)
    rest = ones - incidence @ level
    units = shift + level * ((logs + incidence @ shift) @ rest) / (rest @ rest)
    for _ in range(NEWTON_STEPS):
        scaled = logs + incidence @ units
        scaled -= scaled.max()
        squares = np.exp(2 * scaled)
        step = _fit(incidence, np.maximum(squares, 1e-200), -ones / 2)
        change, length = incidence @ step, 1.0
        while length > 1e-9 and _excess(scaled, length * change) > 0:
            length /= 2
        # Far from the optimum a Newton step only shrinks the largest entry by a fixed factor.
        while 1 <= length < 64 and _excess(scaled + length * change, length * change) < -1e-3:
            length *= 2
        units += length * step
        if length * np.abs(change).max() < 1e-8 or squares @ change**2 < 1e-22:
            break
    return units


def _excess(logs: Floats, change: Floats) -> float:
    """By how much the sum of squares grows, free of the rounding of the sum itself."""
    return float(np.exp(2 * logs.clip(max=100)) @ np.expm1(2 * change.clip(max=100)))
