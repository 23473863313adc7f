"""Targets, disturbances and bounds over time."""

from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats


@dataclass(frozen=True, eq=False)
class Series:
    """Row k holds at step `start` + k, and the last row from then on."""

    rows: Floats
    start: int = 0

    def at(self, step: int) -> Floats:
        row: Floats = self.rows[min(max(step - self.start, 0), len(self.rows) - 1)]
        return row

    def window(self, step: int, length: int) -> Floats:
        """The rows for `length` steps, or the single row that holds for all of them."""
        if len(self.rows) == 1:
            return self.rows
        return self.rows[np.clip(np.arange(length) + step - self.start, 0, len(self.rows) - 1)]
