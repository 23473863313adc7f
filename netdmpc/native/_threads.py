"""Spreading a large shard's kernels over the cores."""

import os
from collections.abc import Callable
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


def spread(part: Callable[[int, int], Call], cumulative_work: Indices) -> Step:
    """One step that does all items; `part(first, last)` does a range of them."""
    total, items = int(cumulative_work[-1]), len(cumulative_work) - 1
    count = max(1, min(available_threads(), total // WORTH_A_THREAD))
    cuts = np.searchsorted(cumulative_work, np.arange(1, count) * total / count)
    if count == 1:
        return part(0, items)
    own, *others = (fuse(part(first, last)) for first, last in pairwise([0, *map(int, cuts), items]))

    def together() -> None:
        running = [_pool(os.getpid()).submit(other) for other in others]
        try:
            own()
        finally:
            for other in running:
                other.result()

    return together
