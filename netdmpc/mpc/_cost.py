"""The value of the objective, from the model's own terms."""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._discretise import terminal_weight
from netdmpc.model._scenario import Scenario
from netdmpc.model._subsystem import Soft


def _square(rows: Floats, weight: Floats) -> float:
    return float(((rows @ weight) * rows).sum())


def _penalty(rows: Floats, low: Floats, high: Floats, soft: Soft | None) -> float:
    if soft is None:
        return 0.0
    violation = np.maximum(np.maximum(low - rows, rows - high), 0.0)
    return float((soft.linear * violation + soft.quadratic * violation**2 / 2).sum())


def tracking_cost(scenario: Scenario, name: str, x: Floats, u: Floats) -> float:
    """‖x − x_ref‖²_Q + ‖u − u_ref‖²_R at the current step. A missing state counts as on target."""
    part, step = scenario.project.subsystems[name], scenario.step
    error = x - scenario.signal(name, "x_ref").at(step)
    error[~np.isfinite(error)] = 0.0
    return _square(error, part.Q) + _square(u - scenario.signal(name, "u_ref").at(step), part.R)


def plan_cost(
    scenario: Scenario,
    inputs: Mapping[str, Floats],
    states: Mapping[str, Floats],
    u_prev: Mapping[str, Floats],
) -> float:
    project, total = scenario.project, 0.0
    start, horizon = scenario.step + project.control.delay_compensation, project.horizon
    for name, u in inputs.items():
        part, x = project.subsystems[name], states[name]
        x_ref, u_ref, low, high = (
            scenario.signal(name, key).window(start + ahead, length)
            for key, ahead, length in (
                ("x_ref", 0, horizon + 1),
                ("u_ref", 0, horizon),
                ("x_min", 1, horizon),
                ("x_max", 1, horizon),
            )
        )
        error, terminal = x - x_ref, terminal_weight(part, project.discrete(name, inputs.keys()))
        changes = np.diff(u, axis=0, prepend=u_prev[name][None])
        total += (_square(error[:-1], part.Q) + _square(error[-1], terminal)) / 2
        total += (_square(u - u_ref, part.R) + _square(changes, part.R_du)) / 2
        total += _penalty(x[1:], low, high, part.x_soft)
    for rows in project.couplings:
        if any(member in inputs for member in rows.members):
            stages = slice(None, -1) if rows.u else slice(1, None)
            terms = [states[j][stages] @ matrix.T for j, matrix in rows.x.items() if j in inputs]
            terms += [inputs[j] @ matrix.T for j, matrix in rows.u.items() if j in inputs]
            total += _penalty(np.sum(terms, axis=0), rows.min, rows.max, rows.soft)
    return total
