"""The copying that every step does. On a small plant NumPy would take longer over it than the solve."""

from netdmpc._arrays import Floats, Indices
from netdmpc.native._kernel import Doubles, Integers, Step, kernel
from netdmpc.native._simd import LANES, leading, load, store_where


@kernel
def _copy_runs(
    source: Doubles, taken: Integers, target: Doubles, put: Integers, runs: int, length: int
) -> None:
    for run in range(runs):
        for t in range(0, length, LANES):
            store_where(target, put[run] + t, leading(length - t), load(source, taken[run] + t))


def copy_runs(source: Floats, taken: Indices, target: Floats, put: Indices, length: int) -> Step:
    """Runs of entries, each from a place in `taken` to one in `put`. `source` needs slack at its end."""
    assert len(taken) == len(put)
    return _copy_runs(source, taken, target, put, len(put), length)
