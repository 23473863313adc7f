"""The order in which a sparse symmetric matrix is eliminated, and the fronts that follow from it.

Unknowns come in nodes: a variable with the row that defines it, or a variable by itself. Any set of
such nodes is a well-posed problem, so the pivots need no search and the rows no regularisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats, Indices
from netdmpc.solver.metrics._multifrontal import Fronts, pitch_of

# A front is merged into its parent if that stores at most this many zeros, or as many as its update has rows.
FREE_ZEROS = 24


@dataclass(frozen=True)
class Pattern:
    """Node k has the unknown 2k, and 2k + 1 if it is `paired`. The last `kept` nodes are not eliminated."""

    paired: NDArray[np.bool_]
    # Variables with so little weight of their own that they should come after their rows.
    light: NDArray[np.bool_]
    kept: int
    # Off the diagonal, each once: two unknowns and a value.
    entries: tuple[Indices, Indices, Floats]
    # The nodes of each dense matrix that will be added.
    cliques: Sequence[Indices]


@dataclass(frozen=True)
class Analysis:
    fronts: Fronts
    # Each unknown's place in the order of elimination.
    place: Indices
    # Among the updates: each clique's matrix, and the Schur complement.
    cliques: list[slice]
    complement: slice
    # Entries that the panels, the updates and the largest front take.
    room: tuple[int, int, int]


@dataclass(slots=True)
class _Front:
    nodes: list[int]
    # The nodes of its update, and the unknowns that it eliminates and that it updates.
    touched: Any
    pivots: int
    updated: int
    children: list["_Front"] = field(default_factory=list)
    # The unknowns of its update, in order, and where that is kept.
    rows: Any = None
    start: int = 0


def triangle(order: Any) -> Any:
    return order * (order + 1) // 2


def _order(pattern: Pattern, first: Indices, second: Indices) -> Indices:
    """Each node's turn: approximate minimum degree, then the constraints."""
    import qdldl
    from scipy import sparse

    count = len(pattern.paired)
    ends = np.minimum(first, second), np.maximum(first, second)
    graph = sparse.csc_matrix((np.zeros(len(first)), ends), shape=(count, count))
    # Only the order is used. Entries that are zero would be dropped.
    graph.data[:] = 1e-3 / count
    turn = np.empty(count)
    turn[qdldl.Solver(graph + sparse.identity(count, format="csc"), upper=True).factors()[2]] = np.arange(
        count
    )
    inner = count - pattern.kept
    for one, other in ((first, second), (second, first)):
        late = pattern.light[one] & (other < inner)
        np.maximum.at(turn, one[late], turn[other[late]] + 0.5)
    turn[inner:] = count + np.arange(pattern.kept)
    return np.argsort(np.argsort(turn, kind="stable"))


def _tree(sizes: list[int], kept: int, later: list[list[int]], cliques: list[_Front]) -> _Front:
    """The last front, with all the others below it. Nodes are named by their turn."""
    inner = len(sizes) - kept
    single = {node for node, size in enumerate(sizes) if size == 1}
    waiting: list[list[_Front]] = [[] for _ in range(inner + 1)]
    for clique in cliques:
        waiting[min(*clique.touched, inner)].append(clique)
    for node in range(inner):
        touched = set(later[node]).union(*(child.touched for child in waiting[node]))
        touched.discard(node)
        front = _Front([node], touched, sizes[node], 2 * len(touched) - len(touched & single))
        for child in sorted(waiting[node], key=lambda child: -child.updated):
            zeros = child.pivots * (front.pivots + front.updated - child.updated)
            if child.nodes and zeros <= max(FREE_ZEROS, child.updated):
                front.nodes[:0] = child.nodes
                front.pivots += child.pivots
                front.children += child.children
            else:
                front.children.append(child)
        waiting[node] = []
        waiting[min(min(touched, default=inner), inner)].append(front)
    return _Front([], range(inner, len(sizes)), 0, sum(sizes[inner:]), waiting[inner])


def _postorder(last: _Front) -> list[_Front]:
    found, stack = [], [last]
    while stack:
        found.append(front := stack.pop())
        stack += [child for child in front.children if child.nodes]
    return found[::-1]


def analyse(pattern: Pattern) -> Analysis:
    from scipy import sparse

    one, other, values = pattern.entries
    apart = one // 2 != other // 2
    first, second = one[apart] // 2, other[apart] // 2
    turn, count = _order(pattern, first, second), len(pattern.paired)
    sizes = np.empty(count, np.int64)
    sizes[turn] = 1 + pattern.paired
    ends = np.minimum(turn[first], turn[second]), np.maximum(turn[first], turn[second])
    graph = sparse.csr_array((np.ones(len(first)), ends), shape=(count, count))
    flat, cuts, size_of = graph.indices.tolist(), graph.indptr.tolist(), sizes.tolist()
    cliques = [_Front([], turn[nodes].tolist(), 0, 2 * len(nodes)) for nodes in pattern.cliques]
    later = [flat[cuts[node] : cuts[node + 1]] for node in range(count)]
    fronts = _postorder(_tree(size_of, pattern.kept, later, [clique for clique in cliques if clique.touched]))

    # Within a front the order is free, and pairs go first.
    sequence = [node for front in fronts for node in sorted(front.nodes, key=lambda node: -size_of[node])]
    sequence += fronts[-1].touched
    start = np.empty(count, np.int64)
    start[sequence] = np.cumsum(sizes[sequence]) - sizes[sequence]
    unknowns = [[at, at + 1][:size] for at, size in zip(start.tolist(), size_of, strict=True)]
    for front in fronts:
        front.rows = sorted([unknown for node in front.touched for unknown in unknowns[node]])
    for clique in cliques:
        clique.rows = [unknown for node in clique.touched for unknown in unknowns[node]]
    place = (start[turn][:, None] + np.arange(2)).ravel()
    paired = [2 * sum(size_of[node] == 2 for node in front.nodes) for front in fronts]
    return _tables(fronts, cliques, paired, place, (place[one], place[other], values))


def _tables(
    fronts: list[_Front],
    cliques: list[_Front],
    paired: list[int],
    place: Indices,
    entries: tuple[Indices, Indices, Floats],
) -> Analysis:
    pivots, updated = np.array([(front.pivots, front.updated) for front in fronts]).T
    orders, total = pivots + updated, int(pivots.sum() + updated[-1])

    # The cliques have places of their own, and the other updates share a stack.
    top = 0
    for clique in cliques:
        clique.start, top = top, top + triangle(clique.updated)
    most, done, rows, children, relative, parents = top, 0, [], [], list[int](), []
    for index, front in enumerate(fronts):
        rows += [*range(done, done + front.pivots), *front.rows]
        done += front.pivots
        for child in front.children:
            children.append((child.start, child.updated, len(relative)))
            relative += child.rows
            parents += [index] * child.updated
            top -= triangle(child.updated) if child.nodes else 0
        front.start, top = top, top + triangle(front.updated)
        most = max(most, top)

    def begins(counts: Any) -> Indices:
        return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)

    keys, first_row = (
        np.repeat(np.arange(len(fronts)), orders) * total + np.array(rows, np.int64),
        begins(orders),
    )

    def row_in(front: Any, unknown: Any) -> Indices:
        front = np.asarray(front, np.int64)
        return np.searchsorted(keys, front * total + np.asarray(unknown, np.int64)) - first_row[front]

    column, row = np.minimum(*entries[:2]), np.maximum(*entries[:2])
    order = np.argsort(column, kind="stable")
    column, row = column[order], row[order]
    home = np.searchsorted(begins(pivots)[:-1], column, side="right") - 1
    panels = begins(triangle(orders) - triangle(updated))
    table = np.column_stack(
        [
            begins(pivots),
            first_row,
            begins(np.bincount(home, minlength=len(fronts))),
            begins([len(front.children) for front in fronts]),
            panels,
            [*paired, 0],
            [*(front.start for front in fronts), 0],
        ]
    )
    structure = Fronts(
        len(fronts),
        total,
        table,
        np.array(rows, np.int32),
        row_in(home, column) * pitch_of(orders)[home] + row_in(home, row),
        entries[2][order],
        np.array(children, np.int64),
        row_in(parents, relative).astype(np.int32),
    )
    spans = [slice(front.start, front.start + triangle(front.updated)) for front in (*cliques, fronts[-1])]
    widest = int(orders.max())
    return Analysis(
        structure, place, spans[:-1], spans[-1], (int(panels[-1]), most, (widest + 4) * pitch_of(widest))
    )
