"""Where a shard keeps each number, and which numbers it trades with each peer."""

from collections.abc import Iterable, Mapping

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc.solver._block import Block
from netdmpc.solver._native import Step, aligned_zeros, bind
from netdmpc.solver._patch_metric import Columns
from netdmpc.solver._planes import (
    DUAL_PLANES,
    FORCE,
    LOWER,
    PRIMAL_PLANES,
    RESIDUAL,
    SLACK,
    SOFT_LOWER,
    SOFT_UPPER,
    STEP,
    TERM_PLANES,
    UPPER,
    Y,
    Z,
)
from netdmpc.solver._rounds import Post
from netdmpc.solver._threads import spread
from netdmpc.solver._trade import Flow


class Lines:
    """Consecutive ranges of lines, by key. A line is one variable or row over all its slots."""

    def __init__(self, sizes: Iterable[tuple[object, int]], pitch: int) -> None:
        self.pitch, self.count = pitch, 0
        self.span: dict[object, range] = {}
        for key, size in sizes:
            if key not in self.span:
                self.span[key] = range(self.count, self.count + size)
                self.count += size

    def slots(self, key: object, lines: int | None = None) -> slice:
        span = self.span[key][:lines]
        return slice(span.start * self.pitch, (span.start + len(span)) * self.pitch)

    def view(self, array: Floats, key: object) -> Floats:
        """The key's part of a plane, or of a stack of planes, as (…, lines, slots)."""
        return array[..., self.slots(key)].reshape(*array.shape[:-1], len(self.span[key]), self.pitch)

    def planes(self, count: int) -> Floats:
        return np.zeros((count, self.count * self.pitch + SLACK))


def stage_product(
    parts: Iterable[tuple[int, Indices, Indices, Floats]], x: Floats, out: Floats, stages: int
) -> Step:
    """out = M·x, for a matrix that acts alike at every stage.

    Each part is some further lines: their number, and the line, offset and value of each entry.
    """
    counts, offsets, values = [np.zeros(1, np.int64)], [], []
    for size, line, offset, value in parts:
        order = np.argsort(line, kind="stable")
        counts.append(np.bincount(line, minlength=size))
        offsets.append(offset[order].astype(np.int32))
        values.append(value[order])
    starts = np.cumsum(np.concatenate(counts))
    matrix = starts, np.concatenate(offsets), np.concatenate(values)
    return spread(
        lambda *lines: bind("product", *matrix, x, out, stages, aligned_zeros(stages, np.float64), *lines),
        starts * (stages + 8),
    )


class Layout:
    """A shard's flat arrays: its own blocks first, then copies of what it needs from its peers."""

    def __init__(
        self, post: Post, blocks: Mapping[str, Block], columns: Columns, heights: Mapping[str, int]
    ) -> None:
        topology, local = post.topology, post.local
        self.stages = blocks[local[0]].weights.shape[1]
        pitch = self.stages + 1
        widths: dict[str, int] = {name: len(blocks[name].weights) for name in local}
        for name in local:
            for source, link in blocks[name].links.items():
                widths[source] = max(widths.get(source, 0), link.shape[2])
        self.variables = Lines(widths.items(), pitch)
        self.rows = Lines([*((name, blocks[name].rows) for name in local), *heights.items()], pitch)
        # A patch's correction to a member is kept by the patch's owner and by the member.
        self.pieces = Lines(
            (
                ((index, member), len(self.rows.span[member]))
                for index, patch in enumerate(topology.patches)
                for member in patch.members
                if member in blocks or patch.owner in blocks
            ),
            pitch,
        )
        self.own_variables = self.variables.slots(local[-1]).stop
        self.own_rows = self.rows.slots(local[-1]).stop

        self.terms = self.variables.planes(TERM_PLANES)
        self.terms[[LOWER, SOFT_LOWER]], self.terms[[UPPER, SOFT_UPPER]] = -np.inf, np.inf
        self.primal = self.variables.planes(PRIMAL_PLANES)
        self.dual = self.rows.planes(DUAL_PLANES)
        self.corrections = self.pieces.planes(1)[0]

        rows = (self._rows_of(blocks[name]) for name in local)
        transposed = (self._columns_of(columns[name], widths[name]) for name in local)
        pieces = (self._pieces_of(name, topology.patches_of[name]) for name in local)
        # RESIDUAL = A·Y, FORCE = Aᵀ·Z, and STEP = the sum of each row's corrections.
        self.forward = stage_product(rows, self.primal[Y], self.dual[RESIDUAL], self.stages)
        self.backward = stage_product(transposed, self.dual[Z], self.primal[FORCE], self.stages)
        self.combine = stage_product(pieces, self.corrections, self.dual[STEP], self.stages)
        self.flows = self._flows(post, blocks, columns)

    def _rows_of(self, block: Block) -> tuple[int, Indices, Indices, Floats]:
        entries = []
        for source, link in sorted(block.links.items()):
            lag, row, column = np.nonzero(link)
            offset = self.variables.slots(source).start + column * self.variables.pitch + 1 - lag
            entries.append((row, offset, link[lag, row, column]))
        return (block.rows, *map(np.concatenate, zip(*entries, strict=True)))  # type: ignore[return-value]

    def _columns_of(self, readers: Mapping[str, Floats], width: int) -> tuple[int, Indices, Indices, Floats]:
        entries = []
        for reader, link in readers.items():
            lag, row, column = np.nonzero(link)
            offset = self.rows.slots(reader).start + row * self.rows.pitch + 1 + lag
            entries.append((column, offset, link[lag, row, column]))
        return (width, *map(np.concatenate, zip(*entries, strict=True)))  # type: ignore[return-value]

    def _pieces_of(self, name: str, patches: list[int]) -> tuple[int, Indices, Indices, Floats]:
        height = len(self.rows.span[name])
        lines = np.concatenate([np.array(self.pieces.span[patch, name], np.int64) for patch in patches])
        return (
            height,
            np.tile(np.arange(height), len(patches)),
            lines * self.rows.pitch + 1,
            np.ones(len(lines)),
        )

    def _flows(self, post: Post, blocks: Mapping[str, Block], columns: Columns) -> list[Flow]:
        """Multipliers to sources, variables to readers, residuals to owners, corrections back."""
        topology, host = post.topology, post.host
        # For each exchange: (from, to, key) -> lines. Both ends sort by key, so their orders agree.
        routes: list[dict[tuple[str, str, object], int | None]] = [{}, {}, {}, {}]
        for name in post.local:
            links = [(name, source, link) for source, link in blocks[name].links.items()]
            for reader, source, link in links + [
                (reader, name, link) for reader, link in columns[name].items()
            ]:
                routes[0][host[reader], host[source], reader] = None
                route = host[source], host[reader], source
                routes[1][route] = max(routes[1].get(route) or 0, link.shape[2])
        for index, patch in enumerate(topology.patches):
            for member in patch.members:
                routes[2][host[member], host[patch.owner], member] = None
                routes[3][host[patch.owner], host[member], (index, member)] = None

        places = (
            (self.dual[Z], self.rows),
            (self.primal[Y], self.variables),
            (self.dual[RESIDUAL], self.rows),
            (self.corrections, self.pieces),
        )
        flows = []
        for carried, (array, lines) in zip(routes, places, strict=True):
            flows.append(flow := Flow({peer: [] for peer in post.peers}, {peer: [] for peer in post.peers}))
            for (sender, receiver, key), count in sorted(carried.items()):
                if sender == post.me != receiver:
                    flow.send[receiver].append(array[lines.slots(key, count)])
                elif receiver == post.me != sender:
                    flow.receive[sender].append(array[lines.slots(key, count)])
        return flows[: topology.exchanges_per_iteration]
