"""A multifrontal LDLᵀ factorisation with fixed pivots, and solves with it, in either precision.

A front is a dense matrix: the unknowns that it eliminates, then those that they touch. What is left of
it is its update, which is added into its parent. Pivots of order two come first in a front, then single ones.

Most fronts are small, so they are laid out for loops with no remainder. Columns go in strips of four, with
idle unknowns to fill the last strip of pivots. Rows go in whole vectors, with the spare ones on top. Whatever
a vector takes in from above the diagonal lands in rows that are not used, or is multiplied by zero. Packed
columns are written from last to first, so that it is overwritten: without AVX-512 a masked store is slow.
"""

import math
from typing import Annotated, Any, NamedTuple

import numpy as np

from netdmpc.native._kernel import Doubles, Integers, Offsets, Reals, inlined, kernel, kernels
from netdmpc.native._simd import (
    LANES,
    PRECISIONS,
    add,
    expand,
    gather,
    load,
    multiply,
    multiply_add,
    offset,
    prefetch,
    reciprocal,
    store,
    total,
    zeros,
)

STRIP = 4
# A strip of minus L begins with six numbers of its triangle and six of its inverse pivots. Columns follow.
HEAD = 12
# The free entries before each update, for what its first columns write above the diagonal.
MARGIN = LANES + STRIP
# How many entries of L are fetched ahead of a solve.
AHEAD = 1024
# A line of `Fronts.table`. Each range ends where that of the next line begins. `TOP` is the first row in use.
FIRST_PIVOT, FIRST_ROW, FIRST_STRIP, PANEL, TOP, PAIRED, UPDATE, PARENT, LASTING = range(9)
WIDTH = 9

CONTROL = np.dtype([("sides", np.int64), ("stale", np.int64), ("changed", np.float64)])
# This sweep's number of right-hand sides, whether all fronts are out of date, and if any was just renewed.
Control = Annotated[Any, CONTROL]


class Fronts(NamedTuple):
    """A factor's structure. The last front eliminates nothing, and its update is the Schur complement."""

    length: int
    unknowns: int
    table: Integers
    # The unknown in each row of each front's update. Other rows have the unknown 0, which is always zero.
    rows: Offsets
    # For each strip, where its `terms` begin, and its entries.
    strips: Integers
    # What a child adds to a strip: its four columns among the updates, and where its `spreads` begin.
    terms: Integers
    # For each vector of the parent's rows: 256 times the child's rows above it, and a bit for each within.
    spreads: Offsets
    # The entries below the diagonal, by their place in their front; for the last, among the updates.
    places: Integers
    values: Doubles


class Numbers(NamedTuple):
    diagonal: Doubles
    # By front: whether it is out of date.
    stale: Offsets
    panels: Reals
    # Lower triangles, packed by columns, after a column of zeros.
    updates: Reals
    # Work space: a front's columns of minus L, and of L·D.
    front: Reals
    scaled: Reals


class Part(NamedTuple):
    """A range of fronts that one thread takes. What it adds to unknowns from `shared` on goes `aside`."""

    first: int
    last: int
    shared: int
    aside: int


@inlined
def _strip_at(f: Fronts, n: Numbers, strip: int, pitch: int, j: int, i: int, done: int) -> Any:
    """Columns j…j + 3 from row i on: the children's updates, less the part of the pivots that are done."""
    a = b = c = d = zeros(n.front)
    for k in range(f.strips[2 * strip], f.strips[2 * strip + 2]):
        term = offset(f.terms, 5 * k)
        spread = f.spreads[term[4] + (i >> 3)]
        rows, bits = offset(n.updates, spread >> 8), spread & 255
        a, b = add(a, expand(rows, term[0], bits)), add(b, expand(rows, term[1], bits))
        c, d = add(c, expand(rows, term[2], bits)), add(d, expand(rows, term[3], bits))
    for k in range(0, done, STRIP):
        for m in range(STRIP):
            column, w = load(n.front, (k + m) * pitch + i), offset(n.scaled, (k + m) * pitch + j)
            a, b = multiply_add(w[0], column, a), multiply_add(w[1], column, b)
            c, d = multiply_add(w[2], column, c), multiply_add(w[3], column, d)
    return a, b, c, d


@inlined
def _curved(pivot: Any, diagonal: float) -> Any:
    """Elimination only adds curvature to a variable. Any less is rounding."""
    return pivot if not pivot.real < diagonal else max(-pivot.real, diagonal)


@inlined
def _invert(first: Any, between: Any, second: Any, diagonal: Doubles, paired: bool) -> Any:
    """Two pivots, or one of order two: minus the entry of L between them, and the inverse of D."""
    first, second = _curved(add(diagonal[0], first), diagonal[0]), add(diagonal[1], second)
    if paired:
        # Nor does elimination take compliance from a row.
        second = -second if second.real > 0 else second
        scale = reciprocal(multiply_add(-between, between, multiply(first, second)))
        return 0.0, multiply(scale, second), multiply(scale, -between), multiply(scale, first)
    # An infinite weight holds a variable exactly.
    p = reciprocal(first) if diagonal[0] < math.inf else 0.0
    lower = multiply(p, -between)
    q = (
        reciprocal(_curved(multiply_add(lower, between, second), diagonal[1]))
        if diagonal[1] < math.inf
        else 0.0
    )
    return lower, p, 0.0, q


@inlined
def _scale(p: Any, a: Any, q: Any, first: Any, second: Any) -> Any:
    return multiply_add(p, first, multiply(a, second)), multiply_add(a, first, multiply(q, second))


@inlined
def _plus(start: Any, a: Any, first: Any, b: Any, second: Any) -> Any:
    return multiply_add(b, second, multiply_add(a, first, start))


@inlined
def _eliminate(
    front: Reals, scaled: Reals, pitch: int, j: int, diagonal: Doubles, paired: int, panel: Reals
) -> None:
    """Turn a strip into L. Its first pivot is in row j, and `paired` of its pivots come in pairs."""
    c0, c1, c2, c3 = front, offset(front, pitch), offset(front, 2 * pitch), offset(front, 3 * pitch)
    l10, p, a, q = _invert(c0[j], c0[j + 1], c1[j + 1], diagonal, paired > 0)
    w20, w30 = -c0[j + 2], -c0[j + 3]
    w21, w31 = multiply_add(l10, w20, -c1[j + 2]), multiply_add(l10, w30, -c1[j + 3])
    (l20, l21), (l30, l31) = _scale(p, a, q, w20, w21), _scale(p, a, q, w30, w31)
    l32, r, b, s = _invert(
        _plus(c2[j + 2], l20, -w20, l21, -w21),
        _plus(c2[j + 3], l30, -w20, l31, -w21),
        _plus(c3[j + 3], l30, -w30, l31, -w31),
        offset(diagonal, 2),
        paired > 2,
    )
    height = pitch - j - STRIP
    for i in range((j + STRIP) & -LANES, pitch, LANES):
        w0 = load(c0, i)
        w1 = multiply_add(l10, w0, load(c1, i))
        m0, m1 = _scale(-p, -a, -q, w0, w1)
        w2 = _plus(load(c2, i), -w20, m0, -w21, m1)
        w3 = multiply_add(l32, w2, _plus(load(c3, i), -w30, m0, -w31, m1))
        m2, m3 = _scale(-r, -b, -s, w2, w3)
        at = HEAD + i - j - STRIP
        _keep(c3, offset(scaled, 3 * pitch), i, w3, m3, offset(panel, at + 3 * height))
        _keep(c2, offset(scaled, 2 * pitch), i, w2, m2, offset(panel, at + 2 * height))
        _keep(c1, offset(scaled, pitch), i, w1, m1, offset(panel, at + height))
        _keep(c0, scaled, i, w0, m0, offset(panel, at))
    panel[0], panel[1], panel[2], panel[3], panel[4], panel[5] = l10, l20, l21, l30, l31, l32
    panel[6], panel[7], panel[8], panel[9], panel[10], panel[11] = p, a, q, r, b, s


@inlined
def _keep(column: Reals, scaled: Reals, i: int, w: Any, lower: Any, panel: Reals) -> None:
    store(column, i, lower)
    store(scaled, i, w)
    store(panel, 0, lower)


@inlined
def _factor_front(f: Fronts, n: Numbers, line: Integers) -> None:
    first, top, strip = line[FIRST_PIVOT], line[TOP], line[FIRST_STRIP]
    pivots, pitch = line[WIDTH + FIRST_PIVOT] - first, line[WIDTH + FIRST_ROW] - line[FIRST_ROW]
    panel = offset(n.panels, line[PANEL])
    for done in range(0, pivots, STRIP):
        j, front = top + done, offset(n.front, done * pitch)
        for i in range(j & -LANES, pitch, LANES):
            a, b, c, d = _strip_at(f, n, strip, pitch, j, i, done)
            store(front, i, a)
            store(front, pitch + i, b)
            store(front, 2 * pitch + i, c)
            store(front, 3 * pitch + i, d)
        for k in range(f.strips[2 * strip + 1], f.strips[2 * strip + 3]):
            n.front[f.places[k]] = add(f.values[k], n.front[f.places[k]])
        diagonal = offset(n.diagonal, first + done)
        _eliminate(front, offset(n.scaled, done * pitch), pitch, j, diagonal, line[PAIRED] - done, panel)
        panel, strip = offset(panel, HEAD + STRIP * (pitch - j - STRIP)), strip + 1
    order = pitch - top - pivots
    strips = (order + STRIP - 1) // STRIP
    for k in range(strips - 1, -1, -1):
        j, height = top + pivots + STRIP * k, order - STRIP * k
        update = offset(n.updates, line[UPDATE] + 2 * k * (order + height + 1))
        for i in range(j & -LANES, pitch, LANES):
            a, b, c, d = _strip_at(f, n, strip + k, pitch, j, i, pivots)
            store(update, i - j + 3 * height - 6, d)
            store(update, i - j + 2 * height - 3, c)
            store(update, i - j + height - 1, b)
            store(update, i - j, a)
    for k in range(
        f.strips[2 * line[FIRST_STRIP] + 1], 0 if pivots else f.strips[2 * strips + 2 * strip + 1]
    ):
        n.updates[f.places[k]] = add(f.values[k], n.updates[f.places[k]])


@kernel
def mark(f: Fronts, stale: Offsets, control: Control) -> None:
    """The fronts above a change are out of date, and so are those below them whose updates did not last."""
    last, control.changed = f.length - 1, 0
    if not control.sides:
        return
    for index in range(last):
        if stale[index]:
            stale[f.table[WIDTH * index + PARENT]] = 1
    if stale[last] or control.stale:
        for index in range(last, -1, -1):
            line = offset(f.table, WIDTH * index)
            stale[index] |= control.stale | (stale[line[PARENT]] & ~line[LASTING])
        control.stale, control.changed = 0, 1


@inlined
def _fetch(panel: Reals, start: int) -> None:
    """A strip is read from four places at once, which the processor does not see as one stream."""
    for k in range(STRIP):
        prefetch(panel, start + k * LANES)


def _forward(f: Fronts, n: Numbers, control: Control, sides: Reals, part: Part) -> None:
    """Factor what is marked, and solve with L and D. Other unknowns get their reduced right side."""
    work = n.front
    for index in range(part.first, part.last if control.sides else part.first):
        line = offset(f.table, WIDTH * index)
        if n.stale[index]:
            _factor_front(f, n, line)
            n.stale[index] = 0
        first, top, rows = line[FIRST_PIVOT], line[TOP], offset(f.rows, line[FIRST_ROW])
        end, pitch = top + line[WIDTH + FIRST_PIVOT] - first, line[WIDTH + FIRST_ROW] - line[FIRST_ROW]
        for side in range(control.sides):
            x, panel = offset(sides, side * f.unknowns), offset(n.panels, line[PANEL])
            sofar = n.updates
            for j in range(top, end, STRIP):
                own, height = offset(x, first + j - top), pitch - j - STRIP
                a = add(own[0], sofar[j])
                b = multiply_add(panel[0], a, add(own[1], sofar[j + 1]))
                c = _plus(add(own[2], sofar[j + 2]), panel[1], a, panel[2], b)
                d = multiply_add(panel[5], c, _plus(add(own[3], sofar[j + 3]), panel[3], a, panel[4], b))
                own[0], own[1] = _scale(panel[6], panel[7], panel[8], a, b)
                own[2], own[3] = _scale(panel[9], panel[10], panel[11], c, d)
                column = offset(panel, HEAD - j - STRIP)
                for i in range((j + STRIP) & -LANES, pitch, LANES):
                    _fetch(panel, AHEAD + STRIP * (i - j))
                    half = _plus(load(sofar, i), a, load(column, i), b, load(column, height + i))
                    store(
                        work, i, _plus(half, c, load(column, 2 * height + i), d, load(column, 3 * height + i))
                    )
                panel, sofar = offset(panel, HEAD + STRIP * height), work
            for i in range(end, pitch if end > top else end):
                at = rows[i] + (part.aside if rows[i] >= part.shared else 0)
                x[at] = add(x[at], work[i])


def _collect(f: Fronts, control: Control, sides: Reals, part: Part) -> None:
    for side in range(control.sides):
        for i in range(side * f.unknowns + part.shared, (side + 1) * f.unknowns):
            sides[i], sides[i + part.aside] = add(sides[i], sides[i + part.aside]), 0.0


def _backward(f: Fronts, n: Numbers, control: Control, sides: Reals, part: Part) -> None:
    """Solve with Lᵀ, given the unknowns that were not eliminated."""
    work = n.front
    for index in range(part.last - 1 if control.sides else -1, part.first - 1, -1):
        line = offset(f.table, WIDTH * index)
        first, top, rows = line[FIRST_PIVOT], line[TOP], offset(f.rows, line[FIRST_ROW])
        end, pitch = top + line[WIDTH + FIRST_PIVOT] - first, line[WIDTH + FIRST_ROW] - line[FIRST_ROW]
        for side in range(control.sides):
            x, panel = offset(sides, side * f.unknowns), offset(n.panels, line[WIDTH + PANEL])
            for i in range(0, pitch, LANES):
                store(work, i, gather(x, offset(rows, i)))
            for j in range(end - STRIP, top - 1, -STRIP):
                own, height = offset(x, first + j - top), pitch - j - STRIP
                panel = offset(panel, -HEAD - STRIP * height)
                column = offset(panel, HEAD - j - STRIP)
                sum_a = sum_b = sum_c = sum_d = zeros(work)
                for i in range(pitch - LANES, j + STRIP - LANES, -LANES):
                    _fetch(panel, STRIP * (i - j) - AHEAD)
                    known = load(work, i)
                    sum_a = multiply_add(load(column, i), known, sum_a)
                    sum_b = multiply_add(load(column, height + i), known, sum_b)
                    sum_c = multiply_add(load(column, 2 * height + i), known, sum_c)
                    sum_d = multiply_add(load(column, 3 * height + i), known, sum_d)
                d = add(own[3], total(sum_d))
                c = multiply_add(panel[5], d, add(own[2], total(sum_c)))
                b = _plus(add(own[1], total(sum_b)), panel[4], d, panel[2], c)
                a = multiply_add(panel[0], b, _plus(add(own[0], total(sum_a)), panel[3], d, panel[1], c))
                own[0], own[1], own[2], own[3] = a, b, c, d
                work[j], work[j + 1], work[j + 2], work[j + 3] = a, b, c, d


FORWARD, COLLECT, BACKWARD = (kernels(function, *PRECISIONS) for function in (_forward, _collect, _backward))
