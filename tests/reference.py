"""The MPC problem of a project, written straight from its tables for CVXPY and Clarabel.

It shares no code with the package.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy import linalg, signal


def vector(value, size):
    return np.broadcast_to(np.asarray(value, float), (size,))


def weight(value, size):
    value = np.asarray(value, float)
    return value if value.ndim == 2 else np.diag(vector(value, size))


def series(value, size, length):
    rows = np.asarray(value, float)
    rows = rows if rows.ndim == 2 else vector(rows, size)[None]
    return rows[np.minimum(np.arange(length), len(rows) - 1)]


def square(rows, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return cp.sum_squares(rows @ (vectors * np.sqrt(np.maximum(values, 0)))) / 2


def limit(rows, low, high, soft, costs, constraints):
    for sign, bound in ((-1, low), (1, high)):
        bound = np.broadcast_to(np.asarray(bound, float), rows.shape)
        where = np.nonzero(np.abs(bound) < 1e19)
        if not len(where[0]):
            continue
        excess = sign * (rows[where] - bound[where])
        if soft is None:
            constraints.append(excess <= 0)
        else:
            slack = cp.Variable(excess.shape, nonneg=True)
            a, b = (vector(soft.get(key, 0), rows.shape[1])[where[1]] for key in ("linear", "quadratic"))
            constraints.append(excess <= slack)
            costs.append(a @ slack + b @ cp.square(slack) / 2)


def optimum(project, states=None, u_prev=None):
    """Clarabel's status, the optimal inputs by subsystem, and the cost."""
    horizon = project["horizon"]
    parts = {name: part for name, part in project["subsystems"].items() if part.get("connected", True)}
    n = {name: len(part["A"]) for name, part in parts.items()}
    m = {name: np.shape(part["B"])[1] if "B" in part else 0 for name, part in parts.items()}
    x = {name: cp.Variable((horizon + 1, n[name])) for name in parts}
    u = {name: cp.Variable((horizon, m[name])) for name in parts if m[name]}
    x_op = {name: vector(part.get("x_op", 0), n[name]) for name, part in parts.items()}
    u_op = {name: vector(part.get("u_op", 0), m[name]) for name, part in parts.items()}
    costs, constraints = [], []
    for name, part in parts.items():
        links = {other: link for other, link in part.get("from", {}).items() if other in parts}
        a = np.array(part["A"], float) + sum(np.array(link.get("A_self", 0)) for link in links.values())
        hold = eye = np.eye(n[name])
        if project["time"] == "continuous":
            a, hold, *_ = signal.cont2discrete((a, eye, eye, 0 * eye), project["sample_time"])
        following = (x[name][:-1] - x_op[name][None]) @ a.T + x_op[name][None]
        for other, link in {**links, name: {**part, "A": None}}.items():
            if link.get("A") is not None:
                following += (x[other][:-1] - x_op[other][None]) @ (hold @ link["A"]).T
            if "B" in link:
                following += (u[other] - u_op[other][None]) @ (hold @ link["B"]).T
            if "E" in link:
                known = series(parts[other].get("disturbance", 0), np.shape(link["E"])[1], horizon)
                following += known @ (hold @ link["E"]).T
        start = states[name] if states else vector(part.get("x0", x_op[name]), n[name])
        constraints += [x[name][0] == start, x[name][1:] == following]

        q = weight(part["Q"], n[name])
        if isinstance(part.get("Qf"), str):
            qf = linalg.solve_discrete_are(a, hold @ part["B"], q, weight(part["R"], m[name]))
        else:
            qf = weight(part.get("Qf", q), n[name])
        error = x[name] - series(part.get("x_ref", x_op[name]), n[name], horizon + 1)
        costs += [square(error[:-1], q), square(error[-1:], qf)]
        low, high = (
            series(part.get(k, v), n[name], horizon + 1)[1:]
            for k, v in (("x_min", -np.inf), ("x_max", np.inf))
        )
        limit(x[name][1:], low, high, part.get("x_soft"), costs, constraints)
        limit(x[name][-1:], part.get("xf_min", -np.inf), part.get("xf_max", np.inf), None, costs, constraints)
        if m[name]:
            before = u_prev[name] if u_prev else vector(part.get("u_prev", u_op[name]), m[name])
            change = cp.diff(cp.vstack([before[None], u[name]]), axis=0)
            aim = series(part.get("u_ref", u_op[name]), m[name], horizon)
            costs += [square(u[name] - aim, weight(part.get("R", 0), m[name]))]
            costs += [square(change, weight(part.get("R_du", 0), m[name]))]
            for rows, key in ((u[name], "u"), (change, "du")):
                low, high = (
                    series(part.get(f"{key}_{k}", v), m[name], horizon)
                    for k, v in (("min", -np.inf), ("max", np.inf))
                )
                limit(rows, low, high, None, costs, constraints)

    for table in (*project.get("constraints", {}).values(), *project.get("costs", {}).values()):
        stages = slice(None, -1) if table.get("u") else slice(1, None)
        terms = [x[j][stages] @ np.array(c).T for j, c in table.get("x", {}).items() if j in parts]
        terms += [u[j] @ np.array(c).T for j, c in table.get("u", {}).items() if j in parts]
        if terms and "l1" in table:
            rows = sum(terms)
            aim = vector(table.get("target", 0), rows.shape[1])[None]
            costs.append(cp.sum(cp.abs(rows - aim) @ vector(table["l1"], rows.shape[1])))
        elif terms:
            limit(
                sum(terms),
                table.get("min", -np.inf),
                table.get("max", np.inf),
                table.get("soft"),
                costs,
                constraints,
            )

    problem = cp.Problem(cp.Minimize(sum(costs)), constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-11)
        except cp.SolverError:
            return "failed", None, None
    return problem.status, {name: variable.value for name, variable in u.items()}, problem.value


def relative_error(inputs, expected):
    got, want = (
        np.concatenate([np.ravel(plan[name]) for name in expected] or [[]]) for plan in (inputs, expected)
    )
    return np.linalg.norm(got - want) / max(np.linalg.norm(want), 1e-6)
