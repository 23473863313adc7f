"""Network-wide sums, one set per iteration, riding up and down the spanning tree on the iterates."""

from collections.abc import Sequence

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._kernel import Doubles, Step, kernel
from netdmpc.native._program import copy
from netdmpc.solver._communicator import Communicator
from netdmpc.solver._exchange import Exchange


@kernel
def combine(source: Doubles, target: Doubles, added: int, size: int) -> None:
    """Add the first entries, and keep the larger of the others."""
    for i in range(size):
        target[i] = target[i] + source[i] if i < added else max(target[i], source[i])


class Reduction:
    """The sums move one level with each exchange, so the timetable is fixed, and is added to `exchanges`.

    Fill `own` after an iteration's last exchange, and take `steps`. Then `total` is the sum of what
    `own` was in all shards `delay` iterations ago.
    """

    def __init__(self, communicator: Communicator, exchanges: Sequence[Exchange], size: int) -> None:
        count, parent, children = len(exchanges), communicator.parent, communicator.children
        self.delay = communicator.topology.lag(communicator.depth)
        # Exchanges from an iteration's end until this shard passes the sums up, and then down.
        up, down = communicator.depth - communicator.level, communicator.depth + communicator.level
        self.own, subtotal, *from_children = np.zeros((2 + len(children), size))
        announced = subtotal if parent is None else np.zeros(size)
        if parent is not None:
            exchanges[up % count].send[parent].append(subtotal)
            exchanges[(down - 1) % count].receive[parent].append(announced)
        for child, inbox in zip(children, from_children, strict=True):
            exchanges[(up - 1) % count].receive[child].append(inbox)
            exchanges[down % count].send[child].append(announced)

        self.steps: list[Step] = []
        waited = self._delayed(self.own, up // count)
        adding = exchanges[(up - 1) % count].on_arrival if up % count else self.steps
        adding += [copy(waited, subtotal), *(combine(inbox, subtotal, size, size) for inbox in from_children)]
        self.total = self._delayed(announced, self.delay - 1 - (down - 1) // count)

    def _delayed(self, sums: Floats, iterations: int) -> Floats:
        """What they were at the end of an iteration so long ago."""
        line = [sums, *np.zeros((iterations + 1, len(sums)))]
        self.steps += [copy(line[k], line[k + 1]) for k in range(iterations, -1, -1)]
        return line[-1]
