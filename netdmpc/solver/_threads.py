"""Spreading a large shard's kernels over the cores."""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from netdmpc._arrays import Indices

# Waking a thread takes about as long as this many multiply-adds.
WORTH_A_THREAD = 1_500_000

Shares = list[tuple[int, int]]


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    # Keyed by process, because a forked child inherits the pool but not its threads.
    return ThreadPoolExecutor(thread_name_prefix=f"netdmpc-{process}")


def available_threads() -> int:
    """`NETDMPC_THREADS`, or else the cores that this process may use."""
    chosen = os.environ.get("NETDMPC_THREADS", "")
    if chosen.isdecimal() and int(chosen) > 0:
        return int(chosen)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Team:
    """Runs a kernel whose last two arguments are a range of independent items."""

    def __init__(self) -> None:
        self._size = available_threads()

    def split(self, cumulative_work: Indices) -> Shares:
        total, items = int(cumulative_work[-1]), len(cumulative_work) - 1
        count = max(1, min(self._size, total // WORTH_A_THREAD))
        cuts = np.searchsorted(cumulative_work, np.arange(1, count) * total / count)
        return list(pairwise([0, *map(int, cuts), items]))

    def run(self, kernel: Callable[..., None], arguments: tuple[Any, ...], shares: Shares) -> None:
        if len(shares) == 1:
            kernel(*arguments, *shares[0])
            return
        others = [_pool(os.getpid()).submit(kernel, *arguments, *share) for share in shares[1:]]
        try:
            kernel(*arguments, *shares[0])
        finally:
            for other in others:
                other.result()
