"""An exchange of numbers with the peers, and steps cut into what runs between two exchanges."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._kernel import Step
from netdmpc.native._program import copy, fuse
from netdmpc.solver._communicator import Sparse

Buffers = dict[str, tuple[bytearray, list[tuple[Floats, Floats]]]]


def _joined(arrays: list[Floats]) -> tuple[bytearray, list[tuple[Floats, Floats]]]:
    """A buffer for them all, and each array with its place in it."""
    ends = np.cumsum([0, *map(len, arrays)])
    buffer = bytearray(8 * ends[-1])
    return buffer, list(zip(arrays, np.split(np.frombuffer(buffer), ends[1:])[:-1], strict=True))


class Exchange:
    """By peer, the arrays that one round sends and those that it fills; and what follows their arrival."""

    def __init__(self, peers: Iterable[str]) -> None:
        self.send: dict[str, list[Floats]] = {peer: [] for peer in peers}
        self.receive: dict[str, list[Floats]] = {peer: [] for peer in self.send}
        self.on_arrival: list[Step] = []
        # A large array that seldom changes. The sender leaves it out while its flag is zero.
        self.renewed: dict[str, tuple[Floats, Floats]] = {}
        self.kept: dict[str, Floats] = {}
        # While this flag is set in all shards, the round would repeat the last one, and is left out.
        self.needless: memoryview | None = None

    @cached_property
    def outboxes(self) -> Buffers:
        return {peer: _joined(arrays) for peer, arrays in self.send.items() if arrays}

    @cached_property
    def inboxes(self) -> Buffers:
        return {peer: _joined(arrays) for peer, arrays in self.receive.items() if arrays}

    def pack(self) -> list[Step]:
        return [copy(array, place) for _, places in self.outboxes.values() for array, place in places]

    def unpack(self) -> list[Step]:
        return [copy(place, array) for _, places in self.inboxes.values() for array, place in places]


class _Appended:
    """An inbox whose payload may go on with a kept array."""

    def __init__(self, inbox: memoryview, kept: Floats) -> None:
        self._inbox, self._kept = inbox, kept.view(np.uint8).data

    def __setitem__(self, _: slice, payload: bytes) -> None:
        whole, size = memoryview(payload), len(self._inbox)
        self._inbox[:] = whole[:size]
        if len(whole) > size:
            self._kept[:] = whole[size:]


def _append(
    outboxes: dict[str, bytearray], peer: str, outbox: bytearray, flag: Floats, array: Floats
) -> None:
    outboxes[peer] = outbox + array.data if flag[0] else outbox


class Round(NamedTuple):
    """What to send, where the answers go, and the work from there up to the next exchange."""

    outboxes: Sparse
    inboxes: list[tuple[str, memoryview | _Appended]]
    work: Callable[[], None] | None
    needless: memoryview | None


def schedule(steps: Sequence[Step | Exchange]) -> list[Round]:
    """For steps that repeat, and that begin with an exchange. Pack that one before the first round."""
    pieces: list[tuple[Exchange, list[Step]]] = []
    for step in steps:
        # A shard with no peers still pauses once, so that its driver can look at the clock.
        if isinstance(step, Exchange) and (step.send or not pieces):
            pieces.append((step, [*step.unpack(), *step.on_arrival]))
        else:
            pieces[-1][1].extend(step.on_arrival if isinstance(step, Exchange) else [step])
    outboxes = [
        Sparse({peer: buffer for peer, (buffer, _) in exchange.outboxes.items()}, exchange.inboxes)
        for exchange, _ in pieces
    ]
    rounds = []
    for k, (exchange, work) in enumerate(pieces):
        following, boxes = pieces[k + 1 - len(pieces)][0], outboxes[k + 1 - len(pieces)]
        work += following.pack()
        work += [
            partial(_append, boxes, peer, boxes[peer], *pair) for peer, pair in following.renewed.items()
        ]
        inboxes: dict[str, Any] = {peer: memoryview(buffer) for peer, (buffer, _) in exchange.inboxes.items()}
        inboxes |= {peer: _Appended(inboxes[peer], kept) for peer, kept in exchange.kept.items()}
        rounds.append(
            Round(outboxes[k], list(inboxes.items()), fuse(*work) if work else None, exchange.needless)
        )
    return rounds
