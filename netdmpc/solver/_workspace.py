"""Where a shard keeps each number, and which numbers it exchanges with each peer."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats, Indices
from netdmpc.native._simd import SLACK
from netdmpc.solver._communicator import Communicator
from netdmpc.solver._exchange import Exchange
from netdmpc.solver._products import stage_matrix, stage_product
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver._state import STATE
from netdmpc.solver._vectors import Dual, Primal, Terms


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

    def view(self, array: NDArray[Any], key: object) -> NDArray[Any]:
        """The key's part of a vector, as (lines, slots)."""
        return array[self.slots(key)].reshape(len(self.span[key]), self.pitch)

    def zeros(self, *count: int) -> Floats:
        """A vector, or so many of them."""
        return np.zeros((*count, self.count * self.pitch + SLACK))


class Workspace:
    """A shard's flat arrays: its own blocks first, then copies of what it needs from its peers."""

    def __init__(
        self,
        communicator: Communicator,
        blocks: Mapping[str, Block],
        columns: Columns,
        heights: Mapping[str, int],
    ) -> None:
        topology, local = communicator.topology, communicator.local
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
        self.primal = Primal(
            self.variables.slots(local[-1]).stop, *self.variables.zeros(len(Primal._fields) - 1)
        )
        self.dual = Dual(self.rows.slots(local[-1]).stop, *self.rows.zeros(len(Dual._fields) - 1))
        self.terms = Terms.free(len(self.primal.y))
        # The slots that are neither known signals, nor given, nor a peer's.
        self.free = self.variables.zeros() > 0
        for name, block in blocks.items():
            free = self.variables.view(self.free, name)[:, 1:] = np.isfinite(block.weights)
            self.variables.view(self.primal.weight, name)[:, 1:] = np.where(free, block.weights, 0.0)
            self.variables.view(self.primal.watched, name)[: block.watched, 1:] = free[: block.watched]
        self.corrections = self.pieces.zeros()
        self.state = np.zeros((), STATE)

        self.matrix = stage_matrix(self._rows_of(blocks[name]) for name in local)
        self.transposed = stage_matrix(self._columns_of(columns[name], widths[name]) for name in local)
        pieces = stage_matrix(self._pieces_of(name, topology.patches_of[name]) for name in local)
        # residual = A·y, force = Aᵀ·z, and step = the sum of each row's corrections.
        self.multiply = stage_product(self.matrix, self.primal.y, self.dual.residual, self.stages)
        self.multiply_transposed = stage_product(self.transposed, self.dual.z, self.primal.force, self.stages)
        self.add_corrections = stage_product(pieces, self.corrections, self.dual.step, self.stages)
        self.exchanges = self._exchanges(communicator, blocks, columns)
        self.exchange_z, self.exchange_y, *self.patch_exchanges = self.exchanges

    def send_y_with_z(self) -> None:
        """For a method whose y does not wait for the neighbours' z."""
        for peer in list(self.exchange_y.send):
            self.exchange_z.send[peer] += self.exchange_y.send.pop(peer)
            self.exchange_z.receive[peer] += self.exchange_y.receive.pop(peer)

    def terms_of(self, name: str) -> Terms:
        """A block's terms, each as (variables, slots)."""
        return Terms(*(self.variables.view(vector, name) for vector in self.terms))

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

    def _exchanges(
        self, communicator: Communicator, blocks: Mapping[str, Block], columns: Columns
    ) -> list[Exchange]:
        """Multipliers to sources, variables to readers, residuals to owners, corrections back."""
        topology, host = communicator.topology, communicator.host
        # For each exchange: (from, to, key) -> lines. Both ends sort by key, so their orders agree.
        routes: list[dict[tuple[str, str, object], int | None]] = [{}, {}, {}, {}]
        for name in communicator.local:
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
            (self.dual.z, self.rows),
            (self.primal.y, self.variables),
            (self.dual.residual, self.rows),
            (self.corrections, self.pieces),
        )
        exchanges = []
        for carried, (array, lines) in zip(routes, places, strict=True):
            exchanges.append(exchange := Exchange(communicator.peers))
            for (sender, receiver, key), count in sorted(carried.items()):
                if sender == communicator.me != receiver:
                    exchange.send[receiver].append(array[lines.slots(key, count)])
                elif receiver == communicator.me != sender:
                    exchange.receive[sender].append(array[lines.slots(key, count)])
        return exchanges[: topology.exchanges_per_iteration]
