"""Spreading a large shard's kernels over the cores."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise

import numpy as np

from netdmpc._arrays import Indices
from netdmpc.native._cores import available_threads
from netdmpc.native._kernel import Call, Step
from netdmpc.native._program import fuse

# Waking a thread takes about as long as this many multiply-adds.
WORTH_A_THREAD = 1_500_000


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(thread_name_prefix=f"netdmpc-{process}")


def threads_for(work: int) -> int:
    return max(1, min(available_threads(), work // WORTH_A_THREAD))


def spread(part: Callable[[int, int], Call], cumulative_work: Indices) -> Step:
    """One step that does all items; `part(first, last)` does a range of them."""
    total, items = int(cumulative_work[-1]), len(cumulative_work) - 1
    count = threads_for(total)
    cuts = np.searchsorted(cumulative_work, np.arange(1, count) * total / count)
    return side_by_side([part(first, last) for first, last in pairwise([0, *map(int, cuts), items])])


def side_by_side(calls: Sequence[Call]) -> Step:
    if len(calls) == 1:
        return calls[0]
    own, *others = map(fuse, calls)

    def together() -> None:
        running = [_pool(os.getpid()).submit(other) for other in others]
        try:
            own()
        finally:
            for other in running:
                other.result()

    return together
