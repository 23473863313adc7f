"""Keeping bounds in order, and inputs within them."""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Key, Problems
from netdmpc.model._series import Series, telling_steps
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
        pair = signals[low], signals[high]
        if len(pair[0].rows) == len(pair[1].rows) == 1:
            steps, wrong = np.array([step]), pair[0].rows > pair[1].rows
        else:
            steps = telling_steps(pair, step)
            wrong = pair[0].take(steps) > pair[1].take(steps)
        if wrong.any():
            first, index = np.argwhere(wrong)[0]
            values = (series.at(steps[first])[index] for series in pair)
            when = f" at step {steps[first]}" if steps[first] else ""
            name = table.names_of(low)[index]
            where = f"in {name}" if isinstance(table, Coupling) else f"for {name!r}"
            problems.add((*key, low), "is above {} {}{}: {:g} > {:g}".format(high, where, when, *values))


def admissible(u: Floats, previous: Floats, limits: Floats) -> Floats:
    """The nearest input within `limits` (u_min, u_max, du_min, du_max). Bounds win over rates."""
    paced = np.minimum(np.maximum(u, previous + limits[2]), previous + limits[3])
    return np.minimum(np.maximum(paced, limits[0]), limits[1])


def paced(wanted: Floats, previous: Floats, limits: Floats) -> Floats:
    """Rows of inputs that follow the `wanted` ones within the limits. Where those are NaN they stay."""
    rows = np.empty_like(wanted)
    for t, row in enumerate(wanted):
        rows[t] = previous = admissible(np.where(np.isnan(row), previous, row), previous, limits)
    return rows
