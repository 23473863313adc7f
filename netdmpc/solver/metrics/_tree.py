"""The metric `tree`: L = A D⁻¹ Aᵀ itself, applied by one sweep up and down the spanning tree.

On the way up each shard eliminates what it can, and tells its parent how its subtree responds to the
signals that cross the subtree's boundary. On the way down it learns those signals, and solves for the rest.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._cache import digest
from netdmpc.native._kernel import Doubles, Integers, Offsets, Reals, Step, kernels
from netdmpc.native._program import copy
from netdmpc.native._simd import (
    DOUBLE,
    LANES,
    PRECISIONS,
    add,
    aligned_zeros,
    count,
    load,
    offset,
    padded_zeros,
)
from netdmpc.native._threads import side_by_side
from netdmpc.solver._communicator import Communicator, PeerError, Rounds
from netdmpc.solver._exchange import Exchange
from netdmpc.solver._reduction import combine
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver._workspace import Workspace
from netdmpc.solver.metrics._analysis import analyse
from netdmpc.solver.metrics._kkt import Cut, kkt_pattern
from netdmpc.solver.metrics._layout import Analysis, Clique, triangle
from netdmpc.solver.metrics._multifrontal import BACKWARD, COLLECT, CONTROL, FORWARD, Control, Numbers, mark
from netdmpc.solver.metrics._signals import Link, climb, split_link


class System(NamedTuple):
    """D·Δy + AᵀΔλ = −gradient and A·Δy = −residual, for one or two right-hand sides.

    The second follows the first in each vector, and has no residual. `residual` is a copy of the first's.
    """

    variables: int
    rows: int
    diagonal: Doubles
    gradient: Doubles
    residual: Doubles
    primal_step: Doubles
    dual_step: Doubles


class _Places(NamedTuple):
    """For each slot, its unknown; −1 if there is none. For each unknown, its front."""

    unknowns: int
    variables: Integers
    rows: Integers
    fronts: Offsets
    # By slot: the diagonal that the factor has.
    diagonal: Doubles


def _load(system: System, at: _Places, n: Numbers, control: Control, x: Reals) -> None:
    if not control.sides:
        return
    for i in range(0, system.variables, LANES):
        if count(load(system.diagonal, i) != load(at.diagonal, i)):
            for k in range(i, min(i + LANES, system.variables)):
                if at.variables[k] >= 0:
                    n.stale[at.fronts[at.variables[k]]] |= n.diagonal[at.variables[k]] != system.diagonal[k]
                    n.diagonal[at.variables[k]] = system.diagonal[k]
                at.diagonal[k] = system.diagonal[k]
    for i in range(control.sides * at.unknowns):
        x[i] = 0.0
    for side in range(control.sides):
        own, gradient = offset(x, side * at.unknowns), offset(system.gradient, side * system.variables)
        for i in range(system.variables):
            if at.variables[i] >= 0:
                own[at.variables[i]] = -gradient[i]
    for i in range(system.rows):
        if at.rows[i] >= 0:
            x[at.rows[i]] = -system.residual[i]


def _unload(system: System, at: _Places, control: Control, x: Reals) -> None:
    for side in range(control.sides):
        for i in range(system.variables):
            if at.variables[i] >= 0:
                system.primal_step[side * system.variables + i] = x[side * at.unknowns + at.variables[i]].real
        for i in range(system.rows):
            if at.rows[i] >= 0:
                system.dual_step[side * system.rows + i] = x[side * at.unknowns + at.rows[i]].real


def _from_child(x: Reals, places: Integers, size: int, reduced: Reals) -> None:
    for k in range(size):
        x[places[k]] = add(x[places[k]], reduced[k])


def _take_clique(n: Numbers, clique: Clique, changed: Doubles, matrix: Reals) -> None:
    """A child's matrix becomes an update like any other, in this shard's order."""
    for j in range(clique.order if changed[0] else 0):
        n.stale[clique.front] = 1
        for i in range(j, clique.order):
            column, row = min(clique.rank[i], clique.rank[j]), max(clique.rank[i], clique.rank[j])
            n.updates[clique.start + column * (2 * clique.order - column - 1) // 2 + row] = matrix[i - j]
        matrix = offset(matrix, clique.order - j)


def _to_child(x: Reals, places: Integers, size: int, signals: Reals) -> None:
    for k in range(size):
        signals[k] = x[places[k]]


LOAD, UNLOAD = kernels(_load, *PRECISIONS), kernels(_unload, *PRECISIONS)
FROM_CHILD, TO_CHILD = kernels(_from_child, *PRECISIONS), kernels(_to_child, *PRECISIONS)
TAKE_CLIQUE = kernels(_take_clique, *PRECISIONS)


def _cut(communicator: Communicator, blocks: Mapping[str, Block], columns: Columns) -> Rounds[Cut]:
    host, me = communicator.host, communicator.me
    splits = {
        (reader, name): split_link(link, block)
        for name, block in blocks.items()
        for reader, link in columns[name].items()
        if host[reader] != me
    }
    told = yield from communicator.deliver((source, reader, u) for (reader, source), (u, _) in splits.items())
    reads = {(reader, source): u for reader, box in told.items() for source, u in box.items()}
    for (reader, source), u in reads.items():
        if u.ndim != 3 or u.shape[:2] != (2, blocks[reader].rows) or not np.isfinite(u).all():
            raise PeerError(f"the signals from {source!r} to {reader!r} have shape {u.shape}")
    gives = {link: v for link, (_, v) in splits.items()}
    ranks = {link: u.shape[2] for link, u in reads.items()} | {link: len(v) for link, v in gives.items()}
    children: list[list[Link]] = []

    def closes(link: Link) -> bool:
        return [*climb((host[link[0]], host[link[1]]), communicator.parents, communicator.levels)][-1] == me

    def pass_up(from_children: list[Any]) -> list[Any]:
        for links in from_children:
            children.append([(reader, source) for reader, source, _ in links])
            for reader, source, rank in links:
                if ranks.setdefault((reader, source), rank) != rank or rank < 0:
                    raise PeerError(f"the two ends disagree about the link from {source!r} to {reader!r}")
        return [(*link, rank) for link, rank in sorted(ranks.items()) if not closes(link)]

    crossing = {(reader, source): rank for reader, source, rank in (yield from communicator.gather(pass_up))}
    return Cut(
        reads, gives, {link: ranks[link] for link in sorted(ranks.keys() - crossing)}, crossing, children
    )


class TreeMetric:
    """Fill `system` and `control["sides"]`, and take the steps of a `sweep`."""

    def __init__(self, communicator: Communicator, w: Workspace) -> None:
        self._communicator, self._w = communicator, w
        variables, rows = w.primal.size, w.dual.size
        sizes = variables, 2 * variables, rows, 2 * variables, 2 * rows
        self.system = System(variables, rows, *map(padded_zeros, sizes))
        self.control = np.zeros((), CONTROL)

    def initialize(
        self, blocks: Mapping[str, Block], columns: Columns, known: Mapping[str, Any]
    ) -> Rounds[dict[str, Analysis]]:
        """Find the signals, and the order of elimination unless that is `known`. Returns it by its digest."""
        cut = yield from _cut(self._communicator, blocks, columns)
        pattern, variables, rows = kkt_pattern(blocks, self._w, cut)
        key = digest(repr(pattern.kept), pattern.paired, pattern.light, *pattern.entries, *pattern.cliques)  # type: ignore[arg-type]
        self._analysis = analysis = known.get(key) or analyse(pattern)
        place, total = np.append(analysis.place, -1), analysis.fronts.unknowns
        self._places = total, place[variables], place[rows], analysis.homes
        shared = (place[2 * nodes[:, None] + np.arange(2)].ravel() for nodes in pattern.cliques)
        self._shared = [np.concatenate([places, places + total]) for places in shared]
        self._boundary = total - 2 * pattern.kept
        return {key: analysis}

    @property
    def entries(self) -> int:
        """Of the factor."""
        return self._analysis.room[0]

    def forget(self) -> None:
        """Factor anew at the next sweep, and tell the parent, which may have missed the last."""
        self.control["stale"] = 1

    def sweep(
        self, real: str, own: Floats, total: Floats, added: int, judge: Step
    ) -> Sequence[Step | Exchange]:
        """The steps of one solve, with a factor of its own in this precision.

        `own` rides along, and becomes `total`: its first `added` entries summed, and the largest of the
        others. `judge` comes as soon as that is known, and may call the solve off by zeroing `sides`.
        """
        communicator, analysis, control = self._communicator, self._analysis, self.control
        fronts, (panels, updates, front) = analysis.fronts, analysis.room
        rooms = (aligned_zeros(room, real) for room in (panels, updates, front, front))
        numbers = Numbers(analysis.idle.copy(), np.ones(fronts.length, np.int32), *rooms)
        at = _Places(*self._places, padded_zeros(self.system.variables))
        x = np.zeros((2 * len(analysis.parts), fronts.unknowns), real)
        eliminate, falling = self._solve(real, numbers, x)
        exchanges = [Exchange(communicator.peers) for _ in range(2 * communicator.depth)]
        up, down = communicator.depth - communicator.level, communicator.depth + communicator.level

        rising: list[Step] = [LOAD[real](self.system, at, numbers, control, x), copy(own, total)]
        for child, places, clique in zip(communicator.children, self._shared, analysis.cliques, strict=True):
            sums, changed, signals = np.zeros(len(own)), np.zeros(1), np.zeros(len(places), real)
            exchanges[up - 1].receive[child] += [sums, changed, signals.view(DOUBLE)]
            matrix = np.zeros(triangle(clique.order), real)
            exchanges[up - 1].kept[child] = matrix.view(DOUBLE)
            exchanges[down].send[child] += [total, signals.view(DOUBLE)]
            rising += [
                combine(sums, total, added, len(own)),
                FROM_CHILD[real](x, places, len(places), signals),
                TAKE_CLIQUE[real](numbers, clique, changed, matrix),
            ]
            falling.append(TO_CHILD[real](x, places, len(places), signals))
        if (parent := communicator.parent) is None:
            rising += [judge, *eliminate]
        else:
            boundary, changed = (
                [side[self._boundary :].view(DOUBLE) for side in x[:2]],
                control["changed"].reshape(1),
            )
            exchanges[up].send[parent] += [total, changed, *boundary]
            exchanges[up].renewed[parent] = changed, numbers.updates[analysis.complement].view(DOUBLE)
            exchanges[down - 1].receive[parent] += [total, *boundary]
            rising += eliminate
            falling.insert(0, judge)
        falling.append(UNLOAD[real](self.system, at, control, x))
        return [*exchanges[:up], *rising, *exchanges[up:down], *falling, *exchanges[down:]]

    def _solve(self, real: str, numbers: Numbers, x: Floats) -> tuple[list[Step], list[Step]]:
        """The steps on the way up and on the way down. Branches run side by side, below the trunk."""
        fronts, control, (*branches, trunk) = self._analysis.fronts, self.control, self._analysis.parts
        up: list[Step] = [
            mark(fronts, numbers.stale, control),
            FORWARD[real](fronts, numbers, control, x, trunk),
        ]
        down: list[Step] = [BACKWARD[real](fronts, numbers, control, x, trunk)]
        if branches:
            rooms = ([aligned_zeros(len(numbers.front), real) for _ in range(2)] for _ in branches)
            own = [numbers._replace(front=front, scaled=scaled) for front, scaled in rooms]
            forward, backward = (
                side_by_side(
                    [kind[real](fronts, n, control, x, part) for n, part in zip(own, branches, strict=True)]
                )
                for kind in (FORWARD, BACKWARD)
            )
            up[1:1] = [forward, *(COLLECT[real](fronts, control, x, part) for part in branches)]
            down.append(backward)
        return up, down
