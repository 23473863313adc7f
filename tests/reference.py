"""The MPC problem of a project, written straight from its tables for CVXPY and Clarabel.

It shares no code with the package.
"""

import warnings

import cvxpy as cp
import numpy as np
from scipy import linalg, sparse

from tests.reference_model import Model, count, flow, series, vector


def weight(value, size):
    value = np.asarray(value, float)
    return value if value.ndim == 2 else np.diag(vector(value, size))


def square(rows, matrix):
    values, vectors = np.linalg.eigh(matrix)
    return cp.sum_squares(rows @ (vectors * np.sqrt(np.maximum(values, 0)))) / 2 if matrix.any() else 0


class Problem:
    """The problem after the inputs `sent`, a table for each earlier step.

    `x`, `u` and `y` hold each subsystem's plan, and `costs` the terms of the objective.
    """

    def __init__(self, project, states=None, u_prev=None, sent=()):
        self.model, self.horizon = Model(project), project["horizon"]
        self._lead = int(project.get("control", {}).get("delay_compensation", False))
        self._now, self._first = len(sent), len(sent) + self._lead
        self.costs, self._excesses, self._slacks = [], [], []
        self._dynamics(states, u_prev, sent)
        for name, part in self.model.parts.items():
            for signals, add in (
                ("states", self._states),
                ("inputs", self._inputs),
                ("outputs", self._outputs),
            ):
                if size := count(part, signals):
                    add(name, part, size)
        for kind in ("constraints", "costs"):
            for table in project.get(kind, {}).values():
                self._rows(kind, table)

    def solve(self):
        """Clarabel's status, the optimal inputs by subsystem, and the cost."""
        constraints = [self._x[0] == self._start, self._x[1:] == self._following] if self.x else []
        constraints += [excess <= 0 for excess in self._excesses]
        constraints += [excess <= slack for excess, slack in self._slacks]
        problem = cp.Problem(cp.Minimize(sum(self.costs)), constraints)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                problem.solve(solver="CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-11)
            except cp.SolverError:
                return "failed", None, None
        return problem.status, {name: variable.value for name, variable in self.u.items()}, problem.value

    def play(self, inputs):
        """The cost of these inputs, the size of its terms, and the worst violation. `x` and `y` follow."""
        for name, variable in self.u.items():
            variable.value = inputs[name]
        if self.x:
            model, x = self.model, np.tile(self._start, (self._x.shape[0], 1))
            for t, forcing in enumerate(self._forcing.value):
                x[t + 1] = model.x_op + model.transition @ (x[t] - model.x_op) + forcing
            self._x.value = x
        for excess, slack in self._slacks:
            slack.value = np.maximum(excess.value, 0)
        terms = np.array([float(term.value) for term in self.costs if isinstance(term, cp.Expression)])
        return (
            terms.sum(),
            np.abs(terms).sum(),
            max([0.0, *(excess.value.max() for excess in self._excesses)]),
        )

    def _dynamics(self, states, u_prev, sent):
        model, steps = self.model, self._first + self.horizon
        self.u, self._before, columns, self._start = {}, {}, [], model.x_op.copy()
        for name, part in model.parts.items():
            if m := count(part, "inputs"):
                rows = [vector(part.get("u_prev", part.get("u_op", 0)), m)] * (1 + self._lead)
                rows += [inputs[name] for inputs in sent]
                rows[-1] = self._before[name] = np.asarray(u_prev[name] if u_prev else rows[-1])
                self.u[name] = cp.Variable((self.horizon, m))
                columns.append(cp.vstack([np.array(rows), self.u[name]]))
            if size := count(part, "disturbances"):
                columns.append(np.vstack([np.zeros(size), series(part.get("disturbance", 0), size, steps)]))
            if "A" in part:
                self._start[model.x[name]] = states[name] if states else part.get("x0", part.get("x_op", 0))
        # A row for all time before the start, and one for each step since.
        self._w = cp.hstack(columns) - model.w_op[None] if columns else None
        self.x, self.y, ahead = {}, {}, np.arange(self._now, steps)
        if len(model.x_op):
            self._x = cp.Variable((len(ahead) + 1, len(model.x_op)))
            self.x = {j: self._x[self._lead :, span] for j, span in model.x.items() if span.stop > span.start}
            self._forcing = cp.Constant(np.zeros((len(ahead), len(model.x_op))))
            for lag, drive in model.drives.items():
                self._forcing += self._w[np.maximum(ahead + 1 - lag, 0)] @ sparse.csc_array(drive.T)
            free = (self._x[:-1] - model.x_op[None]) @ sparse.csc_array(model.transition.T)
            self._following = model.x_op[None] + free + self._forcing

    def _window(self, table, key, default, size, ahead=0):
        return series(table.get(key, default), size, self.horizon, self._first + ahead)

    def _limit(self, rows, table, prefix, ahead=0, soft=None):
        for sign, key in ((-1, "min"), (1, "max")):
            bound = self._window(table, prefix + key, sign * np.inf, rows.shape[1], ahead)[-rows.shape[0] :]
            where = np.nonzero(np.abs(bound) < 1e19)
            if not len(where[0]):
                continue
            excess = sign * (rows[where] - bound[where])
            if soft is None:
                self._excesses.append(excess)
            else:
                slack = cp.Variable(excess.shape, nonneg=True)
                a, b = (vector(soft.get(key, 0), rows.shape[1])[where[1]] for key in ("linear", "quadratic"))
                self._slacks.append((excess, slack))
                self.costs.append(a @ slack + b @ cp.square(slack) / 2)

    def _states(self, name, part, n):
        x, q = self.x[name], weight(part.get("Q", 0), n)
        if isinstance(part.get("Qf"), str):
            a, hold = self.model.own(name, "A"), np.eye(n)
            if self.model.project["time"] == "continuous":
                a, hold = flow(a, self.model.seconds)
            qf = linalg.solve_discrete_are(a, hold @ part["B"], q, weight(part["R"], count(part, "inputs")))
        else:
            qf = weight(part.get("Qf", q), n)
        error = x - series(part.get("x_ref", part.get("x_op", 0)), n, self.horizon + 1, self._first)
        self.costs += [square(error[:-1], q), square(error[-1:], qf)]
        self._limit(x[1:], part, "x_", 1, part.get("x_soft"))
        self._limit(x[-1:], part, "xf_", 1)

    def _inputs(self, name, part, m):
        u = self.u[name]
        change = cp.diff(cp.vstack([self._before[name][None], u]), axis=0)
        aim = self._window(part, "u_ref", part.get("u_op", 0), m)
        self.costs += [square(u - aim, weight(part.get("R", 0), m))]
        self.costs += [square(change, weight(part.get("R_du", 0), m))]
        self.costs += [cp.sum(cp.multiply(self._window(part, "u_price", 0, m), u))]
        self._limit(u, part, "u_")
        self._limit(change, part, "du_")
        if blocks := part.get("move_blocks"):
            moves = {sum(blocks[:k]) for k in range(len(blocks))}
            if held := [t for t in range(self.horizon) if t not in moves]:
                self._excesses += [change[held], -change[held]]

    def _outputs(self, name, part, p):
        model = self.model
        y_op, c = model.readout(name)
        y = cp.Constant(np.tile(y_op, (self.horizon, 1)))
        if c.any():
            y += (self._x[self._lead + 1 :] - model.x_op[None]) @ c.T
        for output, k, response in model.responses(name, self._first + self.horizon):
            y += response[self._first :] @ self._w[:, k : k + 1] @ np.eye(p)[output : output + 1]
        self.y[name] = y
        self.costs.append(square(y - self._window(part, "y_ref", y_op, p, 1), weight(part.get("Qy", 0), p)))
        self._limit(y, part, "y_", 1, part.get("y_soft"))

    def _rows(self, kind, table):
        ahead, stages = (0, slice(None, -1)) if table.get("u") else (1, slice(1, None))
        terms = [self.x[j][stages] @ np.array(c).T for j, c in table.get("x", {}).items() if j in self.x]
        terms += [self.u[j] @ np.array(c).T for j, c in table.get("u", {}).items() if j in self.u]
        if not terms:
            return
        rows = sum(terms)
        if kind == "constraints":
            self._limit(rows, table, "", ahead, table.get("soft"))
            return
        size = rows.shape[1]
        error = rows - self._window(table, "target", 0, size, ahead)
        l1, l2, peak = (vector(table.get(key, 0), size) for key in ("l1", "l2", "peak"))
        self.costs += [cp.sum(cp.abs(error) @ l1) if l1.any() else 0, square(error, np.diag(l2))]
        self.costs += [cp.sum(cp.multiply(self._window(table, "price", 0, size, ahead), rows))]
        self.costs += [cp.pos(cp.max(error, axis=0)) @ peak if peak.any() else 0]


def optimum(project, states=None, u_prev=None):
    """Clarabel's status, the optimal inputs by subsystem, and the cost."""
    return Problem(project, states, u_prev).solve()


def relative_error(inputs, expected):
    got, want = (
        np.concatenate([np.ravel(plan[name]) for name in expected] or [[]]) for plan in (inputs, expected)
    )
    return np.linalg.norm(got - want) / max(np.linalg.norm(want), 1e-6)
