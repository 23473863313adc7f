"""Groups of about equal size in a weighted graph, with little weight between them.

Merging finds natural groups, also of unequal size. Halving cuts evenly where there are none.
The better of the two is taken.
"""

import heapq
import math
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph

from netdmpc._arrays import Floats
from netdmpc.project._coupling_strength import factor

# A group's size stays within this factor of the mean, rounded outwards.
SPREAD = 2.0
HALVING_SPREAD = 1.3
LARGEST_DENSE = 200
PASSES = 20


def group(graph: Any, count: int, marks: Floats) -> Any:
    """Each vertex's group. The groups are numbered in the order of their first vertices.

    Ties go by the vertices' `marks` and weights, and by their order only where those are equal too.
    """
    size, degrees = graph.shape[0], graph.sum(axis=1)
    order = np.lexsort(np.array([graph @ degrees, degrees, marks], np.float32))
    graph = graph[order][:, order].sorted_indices()
    halved = np.zeros(size, int)
    _halve(graph, np.arange(size), range(count), halved, size / count)
    candidates = [_polish(graph, halved, size / count)]
    merged = _merge(graph, count)
    sizes, (low, high) = np.bincount(merged), _bounds(size / count, SPREAD)
    if len(sizes) == count and low <= sizes.min() and sizes.max() <= high:
        candidates.append(_polish(graph, merged, size / count))
    best = min(candidates, key=lambda labels: _cost(graph, labels))[np.argsort(order)]
    return np.argsort(np.argsort(np.unique(best, return_index=True)[1]))[best]


def _bounds(mean: float, spread: float) -> tuple[int, int]:
    return max(1, math.floor(mean / spread)), math.ceil(mean * spread)


def _cost(graph: Any, labels: Any) -> tuple[float, float]:
    edges, unevenness = graph.tocoo(), float(np.square(np.bincount(labels)).sum())
    return edges.data[labels[edges.row] != labels[edges.col]].sum() * unevenness, unevenness


def _neighbours(graph: Any, vertex: int) -> dict[int, float]:
    span = slice(graph.indptr[vertex], graph.indptr[vertex + 1])
    return dict(zip(graph.indices[span].tolist(), graph.data[span].tolist(), strict=True))


def _merge(graph: Any, count: int) -> Any:
    """Average linkage: joins the two groups with the most weight per pair of their vertices."""
    size = graph.shape[0]
    links = [_neighbours(graph, vertex) for vertex in range(size)]
    members = {vertex: [vertex] for vertex in range(size)}
    largest = _bounds(size / count, SPREAD)[1]
    queue = [(-weight, i, j) for i in members for j, weight in links[i].items() if i < j]
    heapq.heapify(queue)

    def priority(i: int, j: int) -> float:
        return -links[i][j] / (len(members[i]) * len(members[j]))

    while queue and len(members) > count:
        queued, i, j = heapq.heappop(queue)
        if i not in members or j not in members or len(members[i]) + len(members[j]) > largest:
            continue
        if (present := priority(i, j)) > queued:  # One of them has grown since.
            heapq.heappush(queue, (present, i, j))
            continue
        if len(links[i]) < len(links[j]):
            i, j = j, i
        members[i] += members.pop(j)
        for other, weight in links[j].items():
            del links[other][j]
            if other != i:
                links[i][other] = links[other][i] = links[i].get(other, 0.0) + weight
                heapq.heappush(queue, (priority(i, other), i, other))
    labels = np.zeros(size, int)
    for label, vertices in enumerate(members.values()):
        labels[vertices] = label
    return labels


def _halve(graph: Any, vertices: Any, groups: range, labels: Any, mean: float) -> None:
    """Lines the vertices up, and cuts the line where that is cheap and leaves room for whole groups."""
    size, count = len(vertices), len(groups)
    if count in (1, size):
        labels[vertices] = groups
        return
    order = _line_up(graph, mean)
    graph, vertices = graph[order][:, order], vertices[order]
    edges = sparse.triu(graph).tocoo()
    cuts = np.cumsum(np.bincount(edges.row, edges.data, size) - np.bincount(edges.col, edges.data, size))[:-1]
    left = np.arange(1, size)
    fewest = max(1, count // 4)
    share = np.rint(left * count / size).clip(fewest, count - fewest)
    means = np.array([left / share, (size - left) / (count - share)])
    low, high = _bounds(mean, HALVING_SPREAD)
    # The floor lets evenness decide among cuts that are free.
    cost = np.maximum(cuts, 1e-9 * edges.data.sum() + 1e-100) / (share * (count - share))
    cost *= (means.max(axis=0) / means.min(axis=0)) ** 2
    best = np.lexsort((cost, ((means < low) | (means > high)).any(axis=0)))[0]
    at, taken = left[best], int(share[best])
    for side, own in ((slice(at), groups[:taken]), (slice(at, None), groups[taken:])):
        _halve(graph[side, side], vertices[side], own, labels, mean)


def _line_up(graph: Any, mean: float) -> Any:
    """Piece by piece, and along its slowest mode in each piece too large for one group."""
    pieces = csgraph.connected_components(graph, directed=False)[1]
    sizes, along = np.bincount(pieces), np.zeros(len(pieces))
    for piece in np.flatnonzero(sizes > max(mean, 2)):
        inside = np.flatnonzero(pieces == piece)
        along[inside] = _fiedler(graph if len(sizes) == 1 else graph[inside][:, inside])
    return np.lexsort((along, pieces, sizes[pieces]))


def _fiedler(graph: Any) -> Floats:
    size, degrees = graph.shape[0], graph.sum(axis=1)
    if size <= LARGEST_DENSE:
        vector = linalg.eigh(np.diag(degrees) - graph.toarray(), subset_by_index=(1, 1))[1][:, 0]
    else:
        solve = factor(sparse.diags_array(degrees * (1 + 1e-12)) - graph).solve

        def inverse(x: Floats) -> Floats:
            y = solve(x - x.mean())
            return y - y.mean()

        operator = sparse.linalg.LinearOperator(graph.shape, inverse, dtype=float)
        start = np.random.default_rng(0).normal(size=size)
        vector = sparse.linalg.eigsh(operator, k=1, v0=start, tol=1e-9)[1][:, 0]
    return vector if (vector**3).sum() > 0 else -vector


def _polish(graph: Any, labels: Any, mean: float) -> Any:
    """Moves single vertices to the group that holds them more strongly, the clearest cases first."""
    sizes, size = np.bincount(labels), len(labels)
    low, high = _bounds(mean, HALVING_SPREAD)
    for _ in range(PASSES):
        pulls = graph @ sparse.csr_array((np.ones(size), (np.arange(size), labels)))
        held = np.asarray(pulls[np.arange(size), labels]).ravel()
        gains, moved = pulls.max(axis=1).toarray().ravel() - held, False
        for vertex in np.argsort(-gains, kind="stable")[: np.count_nonzero(gains > 0)]:
            own = labels[vertex]
            pull = {own: 0.0}
            for other, weight in _neighbours(graph, vertex).items():
                pull[labels[other]] = pull.get(labels[other], 0.0) + weight
            best = max((label for label in pull if label == own or sizes[label] < high), key=pull.__getitem__)
            if sizes[own] > low and pull[best] > pull[own] * (1 + 1e-4):
                labels[vertex], moved = best, True
                sizes[[own, best]] += -1, 1
        if not moved:
            break
    return labels
