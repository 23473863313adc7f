"""Products with a matrix that acts alike at every stage.

A lag is an offset of one slot, so a product is vectorised along the horizon. Results never depend on
where a block sits in the arrays, so every layout gives the same iterates, bit for bit.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc.native._kernel import Doubles, Integers, Offsets, Step, kernel
from netdmpc.native._simd import add, lanes, leading, load, multiply_add, store_where, zeros
from netdmpc.native._threads import spread


@kernel
def _product(
    starts: Integers,
    offsets: Offsets,
    values: Doubles,
    x: Doubles,
    out: Doubles,
    stages: int,
    first: int,
    last: int,
) -> None:
    """out[line, t] = Σ values · x[offsets + t] for lines first…last−1 of a stage matrix."""
    width = lanes(x)
    for line in range(first, last):
        begin, end = starts[line], starts[line + 1]
        for t in range(0, stages, 2 * width):
            low, high, odd_low, odd_high = zeros(x), zeros(x), zeros(x), zeros(x)
            for k in range(begin, end - 1, 2):
                even, odd = offsets[k] + t, offsets[k + 1] + t
                low = multiply_add(values[k], load(x, even), low)
                odd_low = multiply_add(values[k + 1], load(x, odd), odd_low)
                if stages - t > width:
                    high = multiply_add(values[k], load(x, even + width), high)
                    odd_high = multiply_add(values[k + 1], load(x, odd + width), odd_high)
            if (end - begin) & 1:
                low = multiply_add(values[end - 1], load(x, offsets[end - 1] + t), low)
                high = multiply_add(values[end - 1], load(x, offsets[end - 1] + t + width), high)
            slot = line * (stages + 1) + 1 + t
            store_where(out, slot, leading(stages - t), add(low, odd_low))
            store_where(out, slot + width, leading(stages - t - width), add(high, odd_high))


class StageMatrix(NamedTuple):
    """A matrix that acts alike at every stage, by lines. An offset is a slot at the first stage."""

    starts: Integers
    offsets: Offsets
    values: Doubles


def stage_matrix(parts: Iterable[tuple[int, Indices, Indices, Floats]]) -> StageMatrix:
    """Each part is some further lines: their number, and the line, offset and value of each entry."""
    counts, offsets, values = [np.zeros(1, np.int64)], [], []
    for size, line, offset, value in parts:
        order = np.argsort(line, kind="stable")
        counts.append(np.bincount(line, minlength=size))
        offsets.append(offset[order].astype(np.int32))
        values.append(value[order])
    return StageMatrix(np.cumsum(np.concatenate(counts)), np.concatenate(offsets), np.concatenate(values))


def stage_product(matrix: StageMatrix, x: Floats, out: Floats, stages: int) -> Step:
    """out = matrix·x."""
    return spread(
        lambda *lines: _product(*matrix, x, out, stages, *lines),
        matrix.starts * (stages + 8),
    )
