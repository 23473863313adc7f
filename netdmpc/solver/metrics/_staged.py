"""Kernels that assemble and factor the block-tridiagonal matrix of a patch.

A block is a square of `side` lines, of which `order` are in use. Those below the diagonal are transposed.
"""

import math
from typing import NamedTuple

from netdmpc.native._kernel import Doubles, Integers, Offsets, Reals, Singles, inlined, kernel, kernels
from netdmpc.native._simd import LANES, lanes, load, multiply_add, offset, store, zeros
from netdmpc.solver._products import StageMatrix

# Added to the diagonal, relatively. It keeps L ⪰ Q and makes redundant rows harmless.
RIDGE = 1e-11
# Single precision halves the memory traffic. Below this condition estimate its rounding stays
# far inside the margin by which the step is shortened.
SINGLE_CONDITION = 2e3
SINGLE_MARGIN = 1.005
# Which factor a patch uses.
RESTING, SINGLE, DOUBLE = range(3)


class Blocks(NamedTuple):
    """`below` has `couplings` blocks: one for each stage but the last, or one for all."""

    order: int
    side: int
    stages: int
    couplings: int
    diagonal: Doubles
    below: Doubles
    # Room for four blocks.
    work: Doubles


@inlined
def _four_lines(
    out: Doubles,
    step: int,
    left: Doubles,
    right: Doubles,
    pitch: int,
    lines: int,
    first: int,
    last: int,
    sign: float,
) -> None:
    """Add sign·leftᵀ·right to four lines of `out`, which are `step` apart, from column `first` on."""
    for i in range(first & -LANES, last, LANES):
        a = b = c = d = zeros(out)
        for k in range(lines):
            line, w = load(right, k * pitch + i), offset(left, k * pitch)
            a, b = multiply_add(w[0], line, a), multiply_add(w[1], line, b)
            c, d = multiply_add(w[2], line, c), multiply_add(w[3], line, d)
        store(out, i, load(out, i) + sign * a)
        store(out, step + i, load(out, step + i) + sign * b)
        store(out, 2 * step + i, load(out, 2 * step + i) + sign * c)
        store(out, 3 * step + i, load(out, 3 * step + i) + sign * d)


@inlined
def _reduce(work: Doubles, n: int, side: int) -> bool:
    """Multiply [S, Eᵀ, I] by the inverse of S's Cholesky factor. Returns whether S is positive definite."""
    pitch, positive = 3 * side, True
    for block in range(0, n, 4):
        end = 2 * side + block + 4
        _four_lines(
            offset(work, block * pitch),
            pitch,
            offset(work, block),
            work,
            pitch,
            block,
            block,
            end if block else 0,
            -1.0,
        )
        for j in range(block, min(block + 4, n)):
            line = offset(work, j * pitch)
            positive &= line[j] > 0
            scale = 1 / math.sqrt(line[j])
            w1, w2, w3 = -scale * line[j + 1], -scale * line[j + 2], -scale * line[j + 3]
            for i in range(block & -LANES, end, LANES):
                scaled = scale * load(line, i)
                store(line, i, scaled)
                if j < block + 3:
                    store(line, pitch + i, multiply_add(w1, scaled, load(line, pitch + i)))
                if j < block + 2:
                    store(line, 2 * pitch + i, multiply_add(w2, scaled, load(line, 2 * pitch + i)))
                if j < block + 1:
                    store(line, 3 * pitch + i, multiply_add(w3, scaled, load(line, 3 * pitch + i)))
    return positive


@inlined
def _invert(b: Blocks) -> int:
    """Turn the diagonal blocks into the inverse Schur complements. Returns the precision that they need."""
    n, side, size, work, single = b.order, b.side, b.side**2, b.work, True
    taken, nothing = offset(work, 3 * size), zeros(work)
    for i in range(0, size, LANES):
        store(taken, i, nothing)
    for t in range(b.stages):
        block, coupled = offset(b.diagonal, t * size), t + 1 < b.stages
        below, ridge = offset(b.below, min(t, b.couplings - 1) * size), RIDGE
        while True:
            for j in range(side):
                line = offset(work, 3 * j * side)
                for i in range(0, side, LANES):
                    store(line, i, load(block, j * side + i) - load(taken, j * side + i))
                    store(line, side + i, load(below, j * side + i) if coupled else nothing)
                    store(line, 2 * side + i, nothing)
                # An empty row is as good as any, so it gets one.
                entry = block[j * side + j]
                line[j], line[2 * side + j] = line[j] + (ridge * entry if entry > 0 else 1.0), 1.0
            if _reduce(work, n, side) or ridge > 1e3:
                break
            ridge *= 100
        for j in range(n):
            work[3 * j * side] = block[j * side + j] if block[j * side + j] > 0 else 1.0
        for i in range(0, size, LANES):
            store(block, i, nothing)
            store(taken, i, nothing)
        for j in range(0, n, 4):
            # The inverse factor is triangular, and of `taken` only the upper half is read.
            root, half = offset(work, 3 * j * side + 2 * side), offset(work, side)
            _four_lines(offset(block, j * side), side, offset(root, j), root, 3 * side, n - j, 0, n, 1.0)
            _four_lines(
                offset(taken, j * side), side, offset(half, j), half, 3 * side, n, j, n * coupled, 1.0
            )
        for j in range(n):
            entry = work[3 * j * side]
            single &= block[j * side + j] * entry < SINGLE_CONDITION and 1e-15 < entry < 1e15
    return SINGLE if single else DOUBLE


@inlined
def _pack(b: Blocks, numbers: Reals) -> None:
    """Into the layout of `StagedFactor`."""
    n, side, width = b.order + (b.order & 1), b.side, lanes(numbers)
    pitch, margin = (b.order + width - 1) & -width, 1.0 if width == LANES else SINGLE_MARGIN
    down, shorter = offset(numbers, b.stages * n * pitch), 1 / margin
    up = offset(down, b.couplings * n * pitch)
    for i in range((b.stages + 2 * b.couplings) * n * pitch // width):
        store(numbers, i * width, zeros(numbers))
    for t in range(b.stages):
        for j in range(b.order):
            inverse, line = offset(b.diagonal, (t * side + j) * side), offset(numbers, (t * n + j) * pitch)
            for i in range(b.order):
                line[i] = shorter * inverse[i]
            for i in range(b.order if t < b.couplings else 0):
                down[(t * n + j) * pitch + i] = up[(t * n + i) * pitch + j] = (
                    -margin * b.below[(t * side + j) * side + i]
                )


@kernel
def invert(b: Blocks, precision: Integers) -> None:
    precision[0] = _invert(b)


def _packing(b: Blocks, numbers: Reals) -> None:
    _pack(b, numbers)


PACK = kernels(_packing, "float32", "float64")


class Patches(NamedTuple):
    """What is needed to factor a shard's patches with other weights. Variables and rows are lines."""

    stages: int
    # The members' rows. An offset is twice a variable, plus one if it is that of the stage before.
    matrix: StageMatrix
    # By patch: its index, where its rows and its variables begin, its place in the pool, and its precision.
    table: Integers
    rows: Integers
    variables: Integers
    shares: Doubles
    # By variable and stage; and by variable, whether that is not the resting one, and not the last one.
    compliance: Doubles
    changed: Offsets
    moved: Offsets
    singles: Singles
    doubles: Doubles


@inlined
def _assemble(p: Patches, line: Integers, b: Blocks, columns: Integers, dense: Doubles) -> None:
    """`dense` takes `now` and `before` by columns, and then one over each column's share."""
    a, side, count = p.matrix, b.side, line[7] - line[2]
    spread = offset(dense, 2 * count * side)
    for i in range(2 * count * side):
        dense[i] = 0.0
    for k in range(count):
        columns[p.variables[line[2] + k]], spread[k] = k, 1 / p.shares[line[2] + k]
    for j in range(b.order):
        for k in range(a.starts[p.rows[line[1] + j]], a.starts[p.rows[line[1] + j] + 1]):
            dense[(2 * columns[a.offsets[k] >> 1] + (a.offsets[k] & 1)) * side + j] = a.values[k]
    for t in range(b.stages):
        for j in range(side):
            first, last = (
                (a.starts[p.rows[line[1] + j]], a.starts[p.rows[line[1] + j] + 1]) if j < b.order else (0, 0)
            )
            for i in range(0, side, LANES):
                own = later = zeros(dense)
                for k in range(first, last):
                    variable, lag = a.offsets[k] >> 1, a.offsets[k] & 1
                    column = columns[variable]
                    if t >= lag:
                        weight = a.values[k] * p.compliance[variable * b.stages + t - lag] * spread[column]
                        own = multiply_add(weight, load(dense, (2 * column + lag) * side + i), own)
                        if not lag:
                            later = multiply_add(weight, load(dense, (2 * column + 1) * side + i), later)
                store(b.diagonal, (t * side + j) * side + i, own)
                store(b.below, (t * side + j) * side + i, later)


@kernel
def refit(p: Patches, modes: Offsets, columns: Integers, scratch: Doubles, first: int, last: int) -> None:
    """Give each patch in which some weight is not the resting one a factor of its own."""
    for patch in range(first, last):
        line, changed, moved = offset(p.table, 5 * patch), 0, 0
        for k in range(line[2], line[7]):
            changed, moved = changed | p.changed[p.variables[k]], moved | p.moved[p.variables[k]]
        if changed and moved:
            order = line[6] - line[1]
            side = (order + LANES - 1) & -LANES
            below, work = offset(scratch, p.stages * side**2), offset(scratch, 2 * p.stages * side**2)
            b = Blocks(order, side, p.stages, p.stages - 1, scratch, below, work)
            _assemble(p, line, b, columns, work)
            line[4] = _invert(b)
            if line[4] == SINGLE:
                _pack(b, offset(p.singles, 2 * line[3]))
            else:
                _pack(b, offset(p.doubles, line[3]))
        modes[line[0]] = line[4] if changed else RESTING
