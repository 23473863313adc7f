"""From a tree of fronts to the tables that the kernels read."""

from dataclasses import dataclass, field
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc.native._kernel import Integers
from netdmpc.native._simd import LANES
from netdmpc.solver.metrics._multifrontal import HEAD, MARGIN, STRIP, Fronts, Part


@dataclass(slots=True, eq=False)
class Front:
    """Node k has the unknown 2k, and may have 2k + 1. A clique is a front with no nodes and no children."""

    nodes: list[int]
    # The unknowns of its update, and how many it eliminates.
    touched: Any
    pivots: int
    children: list["Front"] = field(default_factory=list)
    # Whether its update has a place of its own, and if not, what making it again takes.
    lasting: bool = True
    work: float = 0.0
    index: int = 0


class Clique(NamedTuple):
    """A dense matrix that is added: each row's `rank` here, its place, and the front that takes it."""

    order: int
    rank: Integers
    start: int
    front: int


@dataclass(frozen=True)
class Analysis:
    fronts: Fronts
    # The branches, if there are any, and the trunk.
    parts: list[Part]
    # Each unknown's place in the order of elimination; and by that, its front, and infinity if it is idle.
    place: Indices
    homes: Indices
    idle: Floats
    cliques: list[Clique]
    # Among the updates.
    complement: slice
    # Entries that the panels, the updates and the largest front take.
    room: tuple[int, int, int]


def triangle(order: Any) -> Any:
    return order * (order + 1) // 2


def _begins(counts: Any) -> Indices:
    return np.concatenate([[0], np.cumsum(counts)]).astype(np.int64)


def _within(counts: Indices) -> tuple[Indices, Indices]:
    """For items in groups of these sizes: each one's group, and its place in that."""
    groups = np.repeat(np.arange(len(counts)), counts)
    return groups, np.arange(len(groups)) - _begins(counts)[groups]


def _number(fronts: list[Front], sizes: Indices) -> tuple[Indices, Indices, Indices]:
    """Each unknown's place; and for each front, its first, and how many come in pairs."""
    nodes = np.fromiter(chain.from_iterable(front.nodes for front in fronts), np.int64)
    homes = _within(np.array([len(front.nodes) for front in fronts]))[0]
    # Within a front the order is free, and pairs go first.
    nodes = nodes[np.lexsort((-sizes[nodes], homes))]
    pivots = np.array([front.pivots for front in fronts])
    first = 1 + _begins(pivots + -pivots % STRIP)
    start = first[-1] + 2 * (np.arange(len(sizes)) - len(nodes))
    start[nodes] = _begins(sizes[nodes])[:-1] + (first - _begins(pivots))[homes]
    paired = 2 * np.bincount(homes[sizes[nodes] == 2], minlength=len(fronts))
    return (start[:, None] + np.arange(2)).ravel(), first, paired


def _allot(parts: list[list[Front]], parents: Indices, floor: int) -> tuple[Indices, int]:
    """Where each update goes, from `floor` on, and the room for all.

    A part has two stacks for those that do not last, since a front reads its children's as it writes.
    """
    odd = [False] * len(parents)
    for index, parent in reversed([*enumerate(parents[:-1].tolist())]):
        odd[index] = not odd[parent]
    tops, starts = [0] * (2 * len(parts) + 1), []
    most = tops.copy()
    for k, part in enumerate(parts):
        for front in part:
            area = len(tops) - 1 if front.lasting else 2 * k + odd[front.index]
            starts.append((area, tops[area] + MARGIN))
            tops[area] += MARGIN + triangle(len(front.touched))
            most[area] = max(most[area], tops[area])
            for child in (child for child in front.children if not child.lasting):
                tops[2 * k + odd[child.index]] -= MARGIN + triangle(len(child.touched))
    areas, places = np.array(starts).T
    return floor + _begins(most)[areas] + places, floor + sum(most)


def lay_out(
    parts: list[list[Front]],
    cliques: list[Front],
    sizes: Indices,
    renamed: Indices,
    entries: tuple[Indices, Indices, Floats],
) -> Analysis:
    """Each part is in postorder. `entries` name the unknowns as they were before they were `renamed`."""
    fronts, ends = list(chain.from_iterable(parts)), _begins([len(part) for part in parts]).tolist()
    everyone, length = fronts + cliques, len(fronts)
    for index, front in enumerate(everyone):
        front.index = index
    parents = np.full(len(everyone), length - 1)
    for front in fronts:
        parents[[child.index for child in front.children]] = front.index
    place, first, paired = _number(fronts, sizes)
    pivots, updated = np.diff(first), np.array([len(front.touched) for front in everyone])
    unknowns, orders = int(first[-1] + updated[length - 1]), pivots + updated[:length]
    top = -orders % LANES
    pitch = top + orders
    first_row = _begins(pitch)
    starts, room = _allot([*parts, cliques], parents[:length], int(pitch.max()) + 2 * LANES)

    # The rows of all updates, each front's in order, and then as rows of their parents.
    owner, rank = _within(updated)
    touched = place[np.fromiter(chain.from_iterable(front.touched for front in everyone), np.int64)]
    keys = np.sort(owner * unknowns + touched)
    unknown, first_key = keys - owner * unknowns, _begins(updated)

    def row_in(front: Indices, unknown: Indices) -> Indices:
        later = np.searchsorted(keys, front * unknowns + unknown) - first_key[front] + pivots[front]
        return top[front] + np.where(unknown < first[front + 1], unknown - first[front], later)

    rows, own = np.zeros(first_row[-1], np.int32), owner < length
    rows[(first_row[1:] - updated[:length])[owner[own]] + rank[own]] = unknown[own]
    passed = owner != length - 1
    child, rank, parent = owner[passed], rank[passed], parents[owner[passed]]
    row = row_in(parent, unknown[passed])

    first_spread = _begins(pitch[parents] // LANES)
    vector = first_spread[child] + row // LANES
    bits = np.bincount(vector, 1 << row % LANES, first_spread[-1]).astype(np.int64)
    above = _begins(np.bincount(vector, minlength=len(bits)))
    spreads = (above[:-1] - np.repeat(above[first_spread[:-1]], np.diff(first_spread))) * 256 + bits

    first_strip = _begins(-(-orders // STRIP))
    strip, column = np.divmod(row - top[parent], STRIP)
    pairs, term = np.unique((first_strip[parent] + strip) * len(everyone) + child, return_inverse=True)
    terms = np.zeros((len(pairs), STRIP + 1), np.int64)
    terms[term, column] = starts[child] + _packed(updated[child], rank, 0)
    terms[:, STRIP] = first_spread[pairs % len(everyone)]

    homes = np.searchsorted(first[:-1], np.arange(unknowns), side="right") - 1
    place = place[renamed]
    left, right = (
        np.minimum(place[entries[0]], place[entries[1]]),
        np.maximum(place[entries[0]], place[entries[1]]),
    )
    order = np.argsort(left, kind="stable")
    home = homes[left[order]]
    column, row = left[order] - first[home], row_in(home, right[order])
    in_complement = starts[home] + _packed(updated[home], column, row - top[home])
    everywhere = np.arange(first_strip[-1] + 1)
    strips = [
        np.searchsorted(of, everywhere)
        for of in (pairs // len(everyone), first_strip[home] + column // STRIP)
    ]

    # The first strip reads a little from before its start.
    panels = LANES + _begins(
        pivots // STRIP * HEAD + pivots * updated[:length] + pivots * (pivots - STRIP) // 2
    )
    lasting = [front.lasting for front in fronts]
    by_front = (np.append(values[:length], 0) for values in (top, paired, starts, parents, lasting))
    structure = Fronts(
        length,
        unknowns,
        np.column_stack([first, first_row, first_strip, panels, *by_front]),
        rows,
        np.column_stack(strips),
        terms,
        spreads.astype(np.int32),
        np.where(home == length - 1, in_complement, column * pitch[home] + row),
        entries[2][order],
    )
    idle = np.full(unknowns, np.inf)
    idle[place[renamed % 2 < sizes[renamed // 2]]] = 0.0
    taken = [
        Clique(
            updated[k],
            np.argsort(np.argsort(touched[first_key[k] : first_key[k + 1]])),
            starts[k],
            parents[k],
        )
        for k in range(length, len(everyone))
    ]
    complement = slice(starts[length - 1], starts[length - 1] + triangle(updated[length - 1]))
    work = int((pitch * (pivots + 1)).max()) + LANES
    spans = [
        Part(*span, first[ends[-2]], 2 * (k + 1) % (2 * len(parts)) * unknowns)
        for k, span in enumerate(pairwise(ends))
    ]
    return Analysis(
        structure,
        spans,
        place,
        homes.astype(np.int32),
        idle,
        taken,
        complement,
        (int(panels[-1]), room, work),
    )


def _packed(order: Any, column: Any, row: Any) -> Any:
    """The place of an entry in a lower triangle that is packed by columns."""
    return column * (2 * order - column - 1) // 2 + row
