"""The value of the objective, from the model's own terms."""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._discretise import terminal_weight
from netdmpc.model._readout import outputs_of
from netdmpc.model._scenario import Scenario
from netdmpc.model._subsystem import Coupling, Soft


def _square(rows: Floats, weight: Floats) -> float:
    return float(((rows @ weight) * rows).sum())


def _penalty(rows: Floats, low: Floats, high: Floats, soft: Soft | None) -> float:
    if soft is None:
        return 0.0
    violation = np.maximum(np.maximum(low - rows, rows - high), 0.0)
    return float((soft.linear * violation + soft.quadratic * violation**2 / 2).sum())


def tracking_cost(scenario: Scenario, name: str, x: Floats, u: Floats, y: Floats) -> float:
    """‖x − x_ref‖²_Q + ‖u − u_ref‖²_R + ‖y − y_ref‖²_Qy at this step. What is missing counts as on target."""
    part, total = scenario.project.subsystems[name], 0.0
    for values, key, weight in ((x, "x_ref", part.Q), (u, "u_ref", part.R), (y, "y_ref", part.Qy)):
        if len(values):
            error = values - scenario.signal(name, key).at(scenario.step)
            total += _square(np.where(np.isfinite(error), error, 0.0), weight)
    return total


def planned_outputs(scenario: Scenario, name: str, states: Mapping[str, Floats]) -> Floats:
    """For t = 1…N."""
    return outputs_of(scenario.project.subsystems, name, states)(states)[1:]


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
        total += float((u * scenario.signal(name, "u_price").window(start, horizon)).sum())
        if part.outputs:
            y = planned_outputs(scenario, name, states)
            y_ref, low, high = (
                scenario.signal(name, f"y_{k}").window(start + 1, horizon) for k in ("ref", "min", "max")
            )
            total += _square(y - y_ref, part.Qy) / 2 + _penalty(y, low, high, part.y_soft)
    for rows in project.couplings:
        if any(member in inputs for member in rows.members):
            stages = slice(None, -1) if rows.u else slice(1, None)
            terms = [states[j][stages] @ matrix.T for j, matrix in rows.x.items() if j in inputs]
            terms += [inputs[j] @ matrix.T for j, matrix in rows.u.items() if j in inputs]
            given = {
                key: scenario.row_signal(rows, key).window(start + rows.ahead, horizon)
                for key in rows.signals
            }
            total += _of_rows(rows, np.sum(terms, axis=0), given)
    return total


def _of_rows(rows: Coupling, s: Floats, given: Mapping[str, Floats]) -> float:
    if not rows.weights:
        return _penalty(s, given["min"], given["max"], rows.soft)
    target, weights = given["target"], rows.weights
    demand = weights["peak"] @ (s - target).max(axis=0, initial=0.0)
    return _penalty(s, target, target, Soft(weights["l1"], weights["l2"])) + float(
        (given["price"] * s).sum() + demand
    )
