"""The order in which a sparse symmetric matrix is eliminated, and the fronts that follow from it.

Unknowns come in nodes: a variable with the row that defines it, or a variable by itself. Any set of
such nodes is a well-posed problem, so the pivots need no search and the rows no regularisation.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain, pairwise

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats, Indices
from netdmpc.native._simd import LANES
from netdmpc.native._threads import threads_for
from netdmpc.solver.metrics._layout import Analysis, Front, lay_out, triangle
from netdmpc.solver.metrics._multifrontal import STRIP

# Rough costs in cycles: of a front, of each of its rows, of an entry of L, of a multiply-add, and of an
# entry of the front.
PER_FRONT, PER_ROW, PER_STORED, PER_PRODUCT, PER_ENTRY = 200, 6, 1.5, 0.15, 0.8
# An update lasts if making it again would take this many cycles for each of its entries.
WORTH_KEEPING = 12
# For each thread, how often the largest branch may be split to even them out.
MOST_SPLITS = 50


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


@cache
def _cost(pivots: int, updated: int) -> float:
    """Of a front, in one factorisation and one solve."""
    order = updated + -(-pivots // STRIP) * STRIP
    stored, products = triangle(order) - triangle(updated), (order**3 - updated**3) / 6
    return (
        PER_FRONT
        + PER_ROW * order
        + PER_STORED * stored
        + PER_PRODUCT * products
        + PER_ENTRY * triangle(order + LANES)
    )


def _tree(sizes: list[int], kept: int, later: list[list[int]], cliques: list[Front]) -> Front:
    """The last front, with all the others below it. Nodes are named by their turn.

    A front has only the unknowns that it does touch: often a later node's variable or its row, but not both.
    """
    inner = len(sizes) - kept
    waiting: list[list[Front]] = [[] for _ in range(inner + 1)]
    for clique in cliques:
        waiting[min(min(clique.touched) // 2, inner)].append(clique)
    for node in range(inner):
        touched = set(later[node]).union(*(child.touched for child in waiting[node])) - {
            2 * node,
            2 * node + 1,
        }
        front, updated = Front([node], touched, sizes[node]), len(touched)
        for child in sorted(waiting[node], key=lambda child: -len(child.touched)):
            apart = _cost(front.pivots, updated) + _cost(child.pivots, len(child.touched))
            if child.nodes and _cost(front.pivots + child.pivots, updated) <= apart:
                front.nodes[:0] = child.nodes
                front.pivots += child.pivots
                front.children += child.children
            else:
                front.children.append(child)
        waiting[node] = []
        waiting[min(min(touched, default=2 * inner) // 2, inner)].append(front)
    return Front([], range(2 * inner, 2 * len(sizes)), 0, waiting[inner])


def _postorder(last: Front) -> list[Front]:
    found, stack = [], [last]
    while stack:
        found.append(front := stack.pop())
        stack += [child for child in front.children if child.nodes]
    return found[::-1]


def _choose_lasting(fronts: list[Front]) -> None:
    """So that a change of a few weights costs only the fronts on their way up."""
    for front in fronts:
        front.work = _cost(front.pivots, len(front.touched)) + sum(child.work for child in front.children)
        front.lasting = front is fronts[-1] or front.work > WORTH_KEEPING * triangle(
            len(front.touched) + LANES
        )
        front.work *= not front.lasting


def _divide(fronts: list[Front]) -> list[list[Front]]:
    """Branches of about equal work for each thread, and then the trunk that they hang from."""
    size: dict[Front, int] = {}
    for front in fronts:
        own = front.pivots * (front.pivots // 2 + len(front.touched))
        size[front] = own + sum(size.get(child, 0) for child in front.children)
    # An entry of L takes about as long to fetch as a few multiply-adds.
    count = threads_for(4 * size[fronts[-1]])
    if count == 1:
        return [fronts]
    roots, branches = [fronts[-1]], [list[Front]() for _ in range(count)]
    for _ in range(MOST_SPLITS * count):
        roots += [child for child in roots.pop().children if child.nodes]
        roots.sort(key=size.__getitem__)
        loads, branches = [0] * count, [[] for _ in range(count)]
        for root in reversed(roots):
            loads[lightest := loads.index(min(loads))] += size[root]
            branches[lightest].append(root)
        if max(loads) <= 1.1 * min(loads):
            break
    parts = [[front for root in branch for front in _postorder(root)] for branch in branches]
    for root in roots:
        root.lasting = True
    taken = set(chain.from_iterable(parts))
    return [*parts, [front for front in fronts if front not in taken]]


def analyse(pattern: Pattern) -> Analysis:
    one, other, values = pattern.entries
    apart = one // 2 != other // 2
    turn, count = _order(pattern, one[apart] // 2, other[apart] // 2), len(pattern.paired)
    sizes = np.empty(count, np.int64)
    sizes[turn] = 1 + pattern.paired
    renamed = (2 * turn[:, None] + np.arange(2)).ravel()
    ends = renamed[one[apart]], renamed[other[apart]]
    earlier = np.minimum(*ends) // 2
    order = np.argsort(earlier, kind="stable")
    flat, cuts = (
        np.maximum(*ends)[order].tolist(),
        np.searchsorted(earlier[order], np.arange(count + 1)).tolist(),
    )
    later, size_of = [flat[start:end] for start, end in pairwise(cuts)], sizes.tolist()
    cliques = [Front([], renamed.reshape(-1, 2)[nodes].ravel().tolist(), 0) for nodes in pattern.cliques]
    fronts = _postorder(_tree(size_of, pattern.kept, later, [clique for clique in cliques if clique.touched]))
    _choose_lasting(fronts)
    return lay_out(_divide(fronts), cliques, sizes, renamed, (one, other, values))
