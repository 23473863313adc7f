"""How hard the rest of the problem resists moving each variable.

A variable's stiffness is one over its diagonal entry in the inverse Hessian reduced to Ay = b.
It is the yardstick for proximal weights, and has the units of a weight, so that the units of a
signal change nothing. Each block estimates it from the rows that its variables appear in.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._standard_form import Block
from netdmpc.solver._topology import MAX_PATCH_MEMBERS
from netdmpc.solver.metrics._factors import Strip, schur_inverses, tridiagonal

# Stands in for a zero weight, relative to the rough scale.
NEGLIGIBLE = 1e-7
# The rough scale is at most this many times the largest cost that a variable drives.
IMBALANCE = 1e6
# Limits relative to the rough scale, for variables that cost nothing or cannot move at all.
SOFTEST, STIFFEST = 1e-5, 1e3
# An estimate this far below the rough scale may be made of those stand-ins and limits alone.
DOUBTFUL = 1e-3


# Block -> reader -> the reader's links, and the weights of the variables in them.
Surroundings = Mapping[str, Mapping[str, Any]]


def surroundings(communicator: Communicator, blocks: Mapping[str, Block]) -> Rounds[Surroundings]:
    """What the estimates need from the neighbours."""
    topology = communicator.topology
    weights = yield from communicator.deliver(
        (name, reader, blocks[name].weights)
        for name in communicator.local
        for reader in topology.readers[name]
    )
    return (
        yield from communicator.deliver(
            (name, source, [blocks[name].links, weights[name]])
            for name in communicator.local
            for source in topology.sources[name]
        )
    )


def estimate_stiffness(name: str, around: Mapping[str, Any]) -> tuple[Floats, Floats]:
    """A block's stiffness, and how much of that is assured; each as (variables, stages)."""
    readers = [name, *(reader for reader in around if reader != name)][:MAX_PATCH_MEMBERS]
    seen = {source: weights for reader in readers for source, weights in around[reader][1].items()}
    strip = Strip([around[reader][0] for reader in readers], seen)
    spans = strip.columns()
    outside = np.concatenate([np.full(len(seen[source]), source not in readers) for source in spans])
    defined = [_defined(around[reader][0][reader], seen[reader], spans[reader].start) for reader in readers]
    matrix, weights = strip.dense(), strip.stacked_compliance()
    rough = _rough_scale(matrix, weights, np.concatenate(defined))
    stiffness = _estimate(matrix, weights, rough[:, None], outside, spans[name])
    doubtful = (stiffness < DOUBTFUL * rough[spans[name], None]) & (seen[name] > 0)
    return stiffness, np.where(doubtful, np.minimum(seen[name], stiffness), stiffness)


def _defined(link: Floats, weights: Floats, start: int) -> Indices:
    """The column of the variable that each row defines, the last of its block's in it, or −1."""
    present = (link[0] != 0) & np.isfinite(weights).any(axis=1)
    return np.where(present, start + np.arange(len(weights)), -1).max(axis=1, initial=-1)


def _rough_scale(matrix: Floats, weights: Floats, defined: Indices) -> Floats:
    """A weight for each variable: its own, or one passed along the rows from weighted variables.

    What it costs to move a state that the inputs barely reach is huge, and what its moving costs
    may be tiny. Their geometric mean is moderate, as in a balanced realisation.
    """
    square = (matrix**2).sum(axis=0)
    own = np.where(np.isfinite(weights), weights, 0.0).max(axis=1)
    own[np.isinf(weights).all(axis=1)] = np.inf
    driven = np.isin(np.arange(len(own)), defined)
    rows, defined = square[defined >= 0], defined[defined >= 0]
    effect = _effect(rows, own, defined)
    # An input is as stiff as what it drives, however light its own weight.
    effect = np.where(driven, effect, np.maximum(effect, np.nan_to_num(effect[defined], posinf=0.0) @ rows))
    effort = _effort(square, np.where(driven, own, effect))
    mean = np.where(effect > 0, np.sqrt(effect) * np.sqrt(effort), effort)
    # Where the mean is extreme too, or there is none, a lighter weight does no harm.
    most = IMBALANCE * (effect[np.isfinite(effect)].max(initial=0.0) or 1.0)
    return np.where(own > 0, effort, np.minimum(np.minimum(effort, mean), most))


def _effect(square: Floats, scale: Floats, defined: Indices) -> Floats:
    """Fill the zeros with the cost of what a variable drives."""
    while True:
        passed = np.where(scale > 0, scale, np.nan_to_num(scale[defined], posinf=0.0) @ square)
        if np.array_equal(passed > 0, scale > 0):
            return scale
        scale = passed


def _effort(square: Floats, scale: Floats) -> Floats:
    """Fill the zeros with the cost of driving a variable."""
    while (unknown := scale == 0).any():
        spread = square @ (1 / np.where(unknown, np.inf, scale))
        passed = (1 / np.where(spread > 0, spread, np.inf)) @ square
        if not passed[unknown].any():
            passed[:] = 1.0
        scale[unknown] = passed[unknown]
    return scale


def _estimate(matrix: Floats, weights: Floats, rough: Floats, outside: Floats, own: slice) -> Floats:
    # An outside variable's own rows are out of sight, and would hold it back.
    weights = np.maximum(weights, rough * np.where(outside[:, None] & (weights == 0), 1.0, NEGLIGIBLE))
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
