"""A multifrontal LDLᵀ factorisation with fixed pivots, and solves with it, in either precision.

A front is a dense matrix: the unknowns that it eliminates, then those that they touch. What is left of
it is its update, which is added into its parent. Pivots of order two come first in a front, then single ones.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from netdmpc.native._kernel import Doubles, Integers, Offsets, Reals, inlined, kernels
from netdmpc.native._simd import (
    PRECISIONS,
    add,
    load,
    multiply,
    multiply_add,
    offset,
    reciprocal,
    store,
)

LANES = 8
# A line of `Fronts.table`. Each range ends where that of the next line begins.
FIRST_PIVOT, FIRST_ROW, FIRST_ENTRY, FIRST_CHILD, PANEL, PAIRED, UPDATE = range(7)
WIDTH = 7

CONTROL = np.dtype([("sides", np.int64), ("stale", np.int64), ("changed", np.float64)])
# This sweep's number of right-hand sides, whether the factor is out of date, and whether it was just renewed.
Control = Annotated[Any, CONTROL]


class Fronts(NamedTuple):
    """A factor's structure. The last front eliminates nothing, and its update is the Schur complement."""

    length: int
    unknowns: int
    table: Integers
    # The unknown in each row of each front.
    rows: Offsets
    # The entries below the diagonal, by their place in their front.
    places: Integers
    values: Doubles
    # For each child: where its update is, its order, and where its `relative` rows in the parent begin.
    children: Integers
    relative: Offsets


class Numbers(NamedTuple):
    diagonal: Doubles
    # L by columns, a panel for each front; and for each unknown, its row of the inverse of its pivot.
    panels: Reals
    pivots: Reals
    # Lower triangles, packed by columns.
    updates: Reals
    # Work space: the front, and minus its columns of L·D.
    front: Reals
    scaled: Reals


@inlined
def pitch_of(order: Any) -> Any:
    """The length of a front's columns, with room for whole vectors."""
    return (order + 2 * LANES - 1) & -LANES


@inlined
def _assemble(f: Fronts, n: Numbers, line: Integers, pitch: int) -> None:
    front, first = n.front, line[FIRST_PIVOT]
    for i in range(pitch * (line[WIDTH + FIRST_ROW] - line[FIRST_ROW] + 3)):
        front[i] = 0.0
    for j in range(line[WIDTH + FIRST_PIVOT] - first):
        front[j * pitch + j] = n.diagonal[first + j]
    for k in range(line[FIRST_ENTRY], line[WIDTH + FIRST_ENTRY]):
        front[f.places[k]] = f.values[k]
    for k in range(line[FIRST_CHILD], line[WIDTH + FIRST_CHILD]):
        update, order = offset(n.updates, f.children[3 * k]), f.children[3 * k + 1]
        rows = offset(f.relative, f.children[3 * k + 2])
        for j in range(order):
            # A peer's rows need not be in this shard's order.
            for i in range(j, order):
                at = min(rows[i], rows[j]) * pitch + max(rows[i], rows[j])
                front[at] = add(front[at], update[i - j])
            update = offset(update, order - j)


@inlined
def _update_four(n: Numbers, pitch: int, order: int, j: int, done: int) -> None:
    """Bring columns j…j + 3 up to date with the pivots that are done."""
    c0, c1 = offset(n.front, j * pitch), offset(n.front, (j + 1) * pitch)
    c2, c3 = offset(n.front, (j + 2) * pitch), offset(n.front, (j + 3) * pitch)
    for i in range(j & -LANES, order, 2 * LANES):
        h = i + LANES
        a0, a1, a2, a3 = load(c0, i), load(c1, i), load(c2, i), load(c3, i)
        b0, b1, b2, b3 = load(c0, h), load(c1, h), load(c2, h), load(c3, h)
        for k in range(done):
            a, b, w = (
                load(n.front, k * pitch + i),
                load(n.front, k * pitch + h),
                offset(n.scaled, k * pitch + j),
            )
            a0, b0 = multiply_add(w[0], a, a0), multiply_add(w[0], b, b0)
            a1, b1 = multiply_add(w[1], a, a1), multiply_add(w[1], b, b1)
            a2, b2 = multiply_add(w[2], a, a2), multiply_add(w[2], b, b2)
            a3, b3 = multiply_add(w[3], a, a3), multiply_add(w[3], b, b3)
        store(c0, i, a0)
        store(c1, i, a1)
        store(c2, i, a2)
        store(c3, i, a3)
        store(c0, h, b0)
        store(c1, h, b1)
        store(c2, h, b2)
        store(c3, h, b3)


@inlined
def _eliminate(n: Numbers, pitch: int, order: int, j: int, unknown: int, paired: bool) -> None:
    """Turn column j, or the pair from j on, into L, and update the rest of its four columns."""
    first, second = offset(n.front, j * pitch), offset(n.front, (j + 1) * pitch)
    w1, w2, inverse = (
        offset(n.scaled, j * pitch),
        offset(n.scaled, (j + 1) * pitch),
        offset(n.pivots, 2 * unknown),
    )
    # Elimination only adds curvature to a variable and compliance to a row. Any less is rounding.
    if first[j].real < n.diagonal[unknown]:
        first[j] = max(-first[j].real, n.diagonal[unknown])
    if paired and second[j + 1].real > 0:
        second[j + 1] = -second[j + 1]
    for i in range(j + 1, order):
        w1[i] = -first[i]
    if paired:
        p, a, q = first[j], first[j + 1], second[j + 1]
        scale = reciprocal(multiply_add(-a, a, multiply(p, q)))
        p, a, q = multiply(scale, q), multiply(scale, -a), multiply(scale, p)
        inverse[0], inverse[1], inverse[2], inverse[3] = p, a, a, q
        for i in range(j + 2, order):
            w2[i] = -second[i]
        for i in range(j & -LANES, order, LANES):
            u, v = load(first, i), load(second, i)
            store(first, i, multiply_add(p, u, multiply(a, v)))
            store(second, i, multiply_add(a, u, multiply(q, v)))
        first[j + 1] = 0.0
    else:
        # An infinite weight holds a variable exactly.
        inverse[0] = p = reciprocal(first[j]) if n.diagonal[unknown] < math.inf else 0.0
        first[j] = 0.0
        for i in range(j & -LANES, order, LANES):
            store(first, i, multiply(p, load(first, i)))
    for c in range(j + 1 + paired, min((j | 3) + 1, order)):
        column = offset(n.front, c * pitch)
        for i in range(c & -LANES, order, LANES):
            total = multiply_add(w1[c], load(first, i), load(column, i))
            store(column, i, multiply_add(w2[c], load(second, i), total) if paired else total)


def _factor(f: Fronts, n: Numbers, control: Control) -> None:
    control.changed = control.stale * (control.sides > 0)
    if not control.changed:
        return
    control.stale = 0
    for index in range(f.length):
        line = offset(f.table, WIDTH * index)
        first, order = line[FIRST_PIVOT], line[WIDTH + FIRST_ROW] - line[FIRST_ROW]
        pivots, paired, pitch = line[WIDTH + FIRST_PIVOT] - first, line[PAIRED], pitch_of(order)
        _assemble(f, n, line, pitch)
        for block in range(0, order if pivots else 0, 4):
            if block:
                _update_four(n, pitch, order, block, min(block, pivots))
            for j in range(block, min(block + 4, pivots)):
                if j >= paired or not j & 1:
                    _eliminate(n, pitch, order, j, first + j, j < paired)
        panel, update = offset(n.panels, line[PANEL]), offset(n.updates, line[UPDATE])
        for j in range(order):
            below, target = offset(n.front, j * pitch + j), panel if j < pivots else update
            for i in range(order - j):
                target[i] = below[i]
            if j < pivots:
                panel = offset(panel, order - j)
            else:
                update = offset(update, order - j)


def _forward(f: Fronts, n: Numbers, control: Control, sides: Reals) -> None:
    """Solve with L and D. The unknowns that are not eliminated get their reduced right-hand side."""
    work = n.front
    for side in range(control.sides):
        x = offset(sides, side * f.unknowns)
        for index in range(f.length - 1):
            line = offset(f.table, WIDTH * index)
            first, order = line[FIRST_PIVOT], line[WIDTH + FIRST_ROW] - line[FIRST_ROW]
            rows, panel = offset(f.rows, line[FIRST_ROW]), offset(n.panels, line[PANEL])
            pivots, inverse = line[WIDTH + FIRST_PIVOT] - first, offset(n.pivots, 2 * first)
            for i in range(order):
                work[i] = x[rows[i]]
            for j in range(pivots):
                known, rest = -work[j], offset(work, j)
                for i in range(1, order - j):
                    rest[i] = multiply_add(known, panel[i], rest[i])
                panel = offset(panel, order - j)
            for j in range(line[PAIRED]):
                partial = multiply(inverse[2 * j], work[j & -2])
                x[first + j] = multiply_add(inverse[2 * j + 1], work[j | 1], partial)
            for j in range(line[PAIRED], pivots):
                x[first + j] = multiply(inverse[2 * j], work[j])
            for i in range(pivots, order):
                x[rows[i]] = work[i]


def _backward(f: Fronts, n: Numbers, control: Control, sides: Reals) -> None:
    """Solve with Lᵀ, given the unknowns that were not eliminated."""
    work = n.front
    for side in range(control.sides):
        x = offset(sides, side * f.unknowns)
        for index in range(f.length - 2, -1, -1):
            line = offset(f.table, WIDTH * index)
            first, order = line[FIRST_PIVOT], line[WIDTH + FIRST_ROW] - line[FIRST_ROW]
            rows, panel = offset(f.rows, line[FIRST_ROW]), offset(n.panels, line[WIDTH + PANEL])
            for i in range(order):
                work[i] = -x[rows[i]]
            for j in range(line[WIDTH + FIRST_PIVOT] - first - 1, -1, -1):
                panel, rest = offset(panel, j - order), offset(work, j)
                # Two sums, to hide the latency of the additions.
                even, odd = -rest[0], rest[0] * 0.0
                for i in range(order - j - 1, 1, -2):
                    even, odd = (
                        multiply_add(panel[i], rest[i], even),
                        multiply_add(panel[i - 1], rest[i - 1], odd),
                    )
                if not (order - j) & 1:
                    odd = multiply_add(panel[1], rest[1], odd)
                x[first + j] = add(even, odd)
                rest[0] = -x[first + j]


FACTOR, FORWARD, BACKWARD = (
    kernels(_factor, *PRECISIONS),
    kernels(_forward, *PRECISIONS),
    kernels(_backward, *PRECISIONS),
)
