"""Keeping bounds in order, and inputs within them."""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Key, Problems
from netdmpc.model._series import Series
from netdmpc.model._subsystem import BOUND_PAIRS, Subsystem


def check_bounds(
    subsystem: Subsystem, signals: Mapping[str, Series], step: int, problems: Problems, key: Key
) -> None:
    """No lower bound may pass its upper bound, from `step` on."""
    crossed = () if subsystem.x_soft else (("xf_min", "x_max"), ("x_min", "xf_max"))
    for low, high in BOUND_PAIRS + crossed:
        length = max(1, *(signals[side].start + len(signals[side].rows) - step for side in (low, high)))
        wrong = signals[low].window(step, length) > signals[high].window(step, length)
        if wrong.any():
            ahead, index = np.argwhere(wrong)[0]
            values = (signals[side].at(step + ahead)[index] for side in (low, high))
            when = f" at step {step + ahead}" if step + ahead else ""
            name = subsystem.names_of(low)[index]
            problems.add((*key, low), "is above {} for {!r}{}: {:g} > {:g}".format(high, name, when, *values))


def admissible(u: Floats, previous: Floats, limits: Floats) -> Floats:
    """The nearest input within `limits` (u_min, u_max, du_min, du_max). Bounds win over rates."""
    paced = np.minimum(np.maximum(u, previous + limits[2]), previous + limits[3])
    return np.minimum(np.maximum(paced, limits[0]), limits[1])
