"""The copying that every step does. On a small plant NumPy would take longer over it than the solve."""

from netdmpc._arrays import Floats, Indices
from netdmpc.native._kernel import Doubles, Integers, Step, kernel
from netdmpc.native._simd import LANES, leading, load, store_where

# One over the share of the horizon that may stay.
TAIL = 4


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


@kernel
def shift(
    vector: Doubles, before: Doubles, earlier: Doubles, lines: int, pitch: int, steps: Integers
) -> None:
    """Move the stages on by `steps[0]`, and repeat the last. `before` gets the vector as it was.

    What the end of the horizon causes stays where it is. So a variable's last stages do not move
    if they have not moved since the `earlier` plan, which is NaN while there is none.
    """
    for i in range(lines * pitch):
        before[i] = vector[i]
    for line in range(lines if steps[0] else 0):
        first, end = line * pitch + 1, (line + 1) * pitch - 1
        tail, gain, most = end, 0.0, 0.0
        for i in range(end - 1, end - pitch // TAIL, -1):
            gain += abs(before[i] - earlier[i + 1]) - abs(before[i] - earlier[i])
            tail, most = (i, gain) if gain > most else (tail, most)
        for i in range(first, tail - steps[0], LANES):
            store_where(vector, i, leading(tail - steps[0] - i), load(before, i + steps[0]))
        for i in range(max(tail - steps[0], first), tail):
            vector[i] = before[tail]
    for i in range(lines * pitch if steps[0] else 0):
        earlier[i] = before[i]
