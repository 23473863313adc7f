"""The iteration's exchanges: which numbers go to which peer, and the sums that ride along."""

from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.solver._native import Step, bind
from netdmpc.solver._planes import SUMS
from netdmpc.solver._rounds import Post


@dataclass(frozen=True)
class Flow:
    """By peer: the arrays that one exchange sends, and those that it fills."""

    send: dict[str, list[Floats]]
    receive: dict[str, list[Floats]]


def _copy(source: Floats, target: Floats) -> Step:
    return bind("copy", source, target, source.size)


def _joined(arrays: list[Floats]) -> tuple[bytearray, list[tuple[Floats, Floats]]]:
    """A buffer for them all, and each array with its place in it."""
    ends = np.cumsum([0, *map(len, arrays)])
    buffer = bytearray(8 * ends[-1])
    return buffer, list(zip(arrays, np.split(np.frombuffer(buffer), ends[1:])[:-1], strict=True))


class Trade:
    """A flow as one buffer for each peer and direction. `pack` and `unpack` copy to and from them."""

    def __init__(self, flow: Flow) -> None:
        self.outboxes: dict[str, bytearray] = {}
        self.inboxes: list[tuple[str, memoryview]] = []
        self.pack: list[Step] = []
        self.unpack: list[Step] = []
        for peer, arrays in flow.send.items():
            self.outboxes[peer], places = _joined(arrays)
            self.pack += [_copy(array, place) for array, place in places]
        for peer, arrays in flow.receive.items():
            inbox, places = _joined(arrays)
            self.inboxes.append((peer, memoryview(inbox)))
            self.unpack += [_copy(place, array) for array, place in places]


class Tally:
    """Network-wide sums, one set per iteration, riding up and down the tree on the iterates.

    They move one level with each exchange, so the timetable is fixed, and is added to `flows` here.
    The `steps` of an exchange follow the work on it. After the last, `total` is the sum of what
    `own` was in all shards `delay` iterations ago.
    """

    def __init__(self, post: Post, flows: list[Flow]) -> None:
        count, self.delay = len(flows), post.topology.lag(post.depth)
        # Exchanges from an iteration's end until this shard passes the sums up, and then down.
        up, down = post.depth - post.level, post.depth + post.level
        self.own, subtotal, *from_children = np.zeros((2 + len(post.children), SUMS))
        announced = subtotal if post.parent is None else np.zeros(SUMS)
        if post.parent is not None:
            flows[up % count].send[post.parent].append(subtotal)
            flows[(down - 1) % count].receive[post.parent].append(announced)
        for child, inbox in zip(post.children, from_children, strict=True):
            flows[(up - 1) % count].receive[child].append(inbox)
            flows[down % count].send[child].append(announced)

        self.steps: list[list[Step]] = [[] for _ in flows]
        waited = self._delayed(self.own, up // count)
        self.steps[(up - 1) % count] += [
            _copy(waited, subtotal),
            *(bind("increase", inbox, subtotal, SUMS) for inbox in from_children),
        ]
        self.total = self._delayed(announced, self.delay - 1 - (down - 1) // count)

    def _delayed(self, sums: Floats, iterations: int) -> Floats:
        """What they were at the end of an iteration so long ago."""
        line = [sums, *np.zeros((iterations + 1, SUMS))]
        self.steps[-1] += [_copy(line[k], line[k + 1]) for k in range(iterations, -1, -1)]
        return line[-1]
