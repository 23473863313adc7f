"""Keeping bounds in order, and inputs within them."""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Key, Problems
from netdmpc.model._series import Series
from netdmpc.model._subsystem import BOUND_PAIRS, Coupling, Subsystem


def check_bounds(
    table: Subsystem | Coupling, signals: Mapping[str, Series], step: int, problems: Problems, key: Key
) -> None:
    """No lower bound may pass its upper bound, from `step` on."""
    if isinstance(table, Coupling):
        pairs = [("min", "max")] * (table.table == "constraints")
    else:
        pairs = [pair for pair in BOUND_PAIRS if table.names_of(pair[0])]
        pairs += [] if table.x_soft else [("xf_min", "x_max"), ("x_min", "xf_max")]
    for low, high in pairs:
        length = max(1, *(signals[side].start + len(signals[side].rows) - step for side in (low, high)))
        wrong = signals[low].window(step, length) > signals[high].window(step, length)
        if wrong.any():
            ahead, index = np.argwhere(wrong)[0]
            values = (signals[side].at(step + ahead)[index] for side in (low, high))
            when = f" at step {step + ahead}" if step + ahead else ""
            name = table.names_of(low)[index]
            where = f"in {name}" if isinstance(table, Coupling) else f"for {name!r}"
            problems.add((*key, low), "is above {} {}{}: {:g} > {:g}".format(high, where, when, *values))


def admissible(u: Floats, previous: Floats, limits: Floats) -> Floats:
    """The nearest input within `limits` (u_min, u_max, du_min, du_max). Bounds win over rates."""
    paced = np.minimum(np.maximum(u, previous + limits[2]), previous + limits[3])
    return np.minimum(np.maximum(paced, limits[0]), limits[1])
