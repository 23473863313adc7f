"""An exchange of numbers with the peers, and steps cut into what runs between two exchanges."""

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._kernel import Step
from netdmpc.native._program import copy, fuse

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

    @cached_property
    def outboxes(self) -> Buffers:
        return {peer: _joined(arrays) for peer, arrays in self.send.items()}

    @cached_property
    def inboxes(self) -> Buffers:
        return {peer: _joined(arrays) for peer, arrays in self.receive.items()}

    def pack(self) -> list[Step]:
        return [copy(array, place) for _, places in self.outboxes.values() for array, place in places]

    def unpack(self) -> list[Step]:
        return [copy(place, array) for _, places in self.inboxes.values() for array, place in places]


class Round(NamedTuple):
    """What to send, where the answers go, and the work from there up to the next exchange."""

    outboxes: dict[str, bytearray]
    inboxes: list[tuple[str, memoryview]]
    work: Callable[[], None]


def schedule(steps: Sequence[Step | Exchange]) -> list[Round]:
    """For steps that repeat, and that begin with an exchange. Pack that one before the first round."""
    pieces: list[tuple[Exchange, list[Step]]] = []
    for step in steps:
        # A shard with no peers still pauses once, so that its driver can look at the clock.
        if isinstance(step, Exchange) and (step.send or not pieces):
            pieces.append((step, [*step.unpack(), *step.on_arrival]))
        else:
            pieces[-1][1].extend(step.on_arrival if isinstance(step, Exchange) else [step])
    return [
        Round(
            {peer: buffer for peer, (buffer, _) in exchange.outboxes.items()},
            [(peer, memoryview(buffer)) for peer, (buffer, _) in exchange.inboxes.items()],
            fuse(*work, *following.pack()),
        )
        for (exchange, work), (following, _) in zip(pieces, pieces[1:] + pieces[:1], strict=True)
    ]
