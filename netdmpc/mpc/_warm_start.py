"""The solver's y and z from one step to the next."""

from collections.abc import Callable

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._kernel import Doubles, Integers, kernel
from netdmpc.native._program import fuse
from netdmpc.native._simd import LANES, leading, load, padded_zeros, store_where

# One over the share of the horizon that may stay unshifted.
TAIL = 4


@kernel
def _shift(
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


class WarmStart:
    """`y` and `z` are (lines, slots). `at` is the step that they are for, or None when cold."""

    def __init__(self, y: Floats, z: Floats, at: int | None) -> None:
        self.at, self._vectors, self._steps = at, (y, z), np.zeros(1, np.int64)
        # The step that they were for before the last `move_to`, if any.
        self.was_at: int | None = None
        self._before = [padded_zeros(vector.size).reshape(vector.shape) for vector in (y, z)]
        self._earlier = [np.full_like(vector, np.nan) for vector in (y, z)]
        plans = zip((y, z), self._before, self._earlier, strict=True)
        self._shift = fuse(
            *(_shift(v, old, older, len(v), v.shape[1], self._steps) for v, old, older in plans)
        )

    def move_to(self, step: int) -> bool:
        """Returns whether there was anything to shift."""
        self.was_at, self.at = self.at if self.at is not None and self.at <= step else None, step
        if self.was_at is None:
            for plan in self._earlier:
                plan[:] = np.nan
            return False
        self._steps[0] = step - self.was_at if step - self.was_at < self._vectors[0].shape[1] else 0
        self._shift()
        return True

    def go_back(self) -> None:
        """To before the last `move_to`."""
        self.at = self.was_at
        for vector, before in zip(self._vectors, self._before, strict=True):
            vector[:] = before

    def bookmark(self) -> Callable[[], None]:
        """What brings all back to as it is now."""
        at, plans = self.at, [(plan, plan.copy()) for plan in (*self._vectors, *self._earlier)]

        def restore() -> None:
            self.at = at
            for plan, content in plans:
                plan[:] = content

        return restore
