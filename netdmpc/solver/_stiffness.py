"""How hard the rest of the problem resists moving each variable.

A variable's stiffness is one over its diagonal entry in the inverse Hessian reduced to Ay = b.
It is the yardstick for proximal weights, and has the units of a weight, so that the units of a
signal change nothing. Each block estimates it from the rows that its variables appear in.
"""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._standard_form import Block
from netdmpc.solver._topology import MAX_PATCH_MEMBERS
from netdmpc.solver.metrics._factors import Strip, schur_inverses, tridiagonal

# Stands in for a zero weight, relative to the rough scale.
NEGLIGIBLE = 1e-7
# Limits relative to the rough scale, for variables that cost nothing or cannot move at all.
SOFTEST, STIFFEST = 1e-5, 1e3


def estimate_stiffness(
    communicator: Communicator, blocks: Mapping[str, Block], wanted: bool
) -> Rounds[dict[str, Floats]]:
    """Each local block's stiffness. A shard that has it already still serves its peers."""
    topology = communicator.topology
    weights = yield from communicator.deliver(
        (name, reader, blocks[name].weights)
        for name in communicator.local
        for reader in topology.readers[name]
    )
    around = yield from communicator.deliver(
        (name, source, [blocks[name].links, weights[name]])
        for name in communicator.local
        for source in topology.sources[name]
    )
    stiffness = {}
    for name in communicator.local if wanted else ():
        readers = [name, *(reader for reader in around[name] if reader != name)][:MAX_PATCH_MEMBERS]
        seen = {source: w for reader in readers for source, w in around[name][reader][1].items()}
        strip = Strip([around[name][reader][0] for reader in readers], seen)
        spans = strip.columns()
        outside = np.concatenate([np.full(len(seen[source]), source not in readers) for source in spans])
        stiffness[name] = _estimate(strip.dense(), strip.stacked_compliance(), outside, spans[name])
    return stiffness


def _rough_scale(matrix: Floats, weights: Floats) -> Floats:
    """A weight for each variable: its own, or one passed along the rows from weighted variables."""
    square = (matrix**2).sum(axis=0)
    scale = np.where(np.isfinite(weights), weights, 0.0).max(axis=1)
    scale[np.isinf(weights).all(axis=1)] = np.inf
    while (unknown := scale == 0).any():
        spread = square @ (1 / np.where(unknown, np.inf, scale))
        passed = (1 / np.where(spread > 0, spread, np.inf)) @ square
        if not passed[unknown].any():
            passed[:] = 1.0
        scale[unknown] = passed[unknown]
    return scale


def _estimate(matrix: Floats, weights: Floats, outside: Floats, own: slice) -> Floats:
    rough = _rough_scale(matrix, weights)[:, None]
    # An outside variable's own rows are out of sight, and would hold it back.
    weights = np.where(weights > 0, weights, rough * np.where(outside, 1.0, NEGLIGIBLE)[:, None])
    compliance = 1 / weights
    diagonal, below = tridiagonal(matrix, compliance)
    inverses = schur_inverses(diagonal, below)

    # aᵀQ⁻¹a for each own column a, from the diagonal and neighbouring blocks of Q⁻¹.
    now, before = matrix[:, :, own]
    stages = weights.shape[1]
    gain = np.empty((now.shape[1], stages))
    later = inverses[-1]
    gain[:, -1] = (now * (later @ now)).sum(axis=0)
    for t in range(stages - 2, -1, -1):
        step = below[min(t, len(below) - 1)] @ inverses[t]
        rest = before - step @ now
        gain[:, t] = (now * (inverses[t] @ now)).sum(axis=0) + (rest * (later @ rest)).sum(axis=0)
        later = inverses[t] + step.T @ later @ step

    known = np.isinf(weights[own])
    stiffness = np.where(known, 1.0, weights[own]) / np.maximum(1 - gain * compliance[own], 1e-12)
    # What the other variables in its rows would put up, were each row on its own.
    square = (matrix**2).sum(axis=0)
    parts = square / rough.T
    others = parts.sum(axis=1, keepdims=True) * (1 + 1e-12) - parts[:, own]
    passed = (square[:, own] / np.where(others > 1e-11 * parts[:, own], others, np.inf)).sum(axis=0)
    scale = np.where(np.isinf(rough[own]), 1.0, rough[own])
    return np.clip(stiffness, SOFTEST * scale, STIFFEST * np.maximum(scale, passed[:, None]))
