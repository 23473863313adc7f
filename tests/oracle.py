"""The true answer to a project's problem, verified in multi-precision, and the verdict on a solver's.

It shares no code with the package. The states are eliminated, every bound becomes a very steep
penalty, and a very weak pull makes the minimum unique. Clarabel only guesses which bounds are active.
An active-set method corrects the guess, and its answer counts if the gradient vanishes there, or if
its multipliers prove that no inputs keep the bounds.
"""

from dataclasses import dataclass
from typing import NamedTuple

import clarabel
import numpy as np
from flint import arb, arb_mat, ctx
from scipy import linalg, sparse

TOLERANCE = 1e-3
# Feasibility that hangs on less than this may have either verdict.
MARGIN = 1e-9
RIGHT, WRONGLY_SOLVED, WRONGLY_INFEASIBLE = "right", "wrongly solved", "wrongly infeasible"
UNDECIDED, UNKNOWN = "undecided", "unknown"


@dataclass(frozen=True)
class Truth:
    """`optimal`, `infeasible` or `unknown`. All fields are plain JSON.

    `violation` is the least 2-norm of the hard bounds' violations, each relative to its signal's size.
    `floor` is the least norm that an error of the inputs is taken relative to.
    """

    status: str
    inputs: dict | None = None
    cost: float | None = None
    unique: bool | None = None
    violation: float | None = None
    floor: float | None = None


class Verdict(NamedTuple):
    """`outcome` is `unknown` where the solver gave an answer and the oracle has none."""

    outcome: str
    error: float | None = None

    @property
    def wrong(self):
        return self.outcome in (WRONGLY_SOLVED, WRONGLY_INFEASIBLE)


def truth(project, states=None, u_prev=None):
    return _solve(_Tables(project, states, u_prev))


def judge(project, result, states=None, u_prev=None, known=None):
    """The verdict on a `Result`. `known` is the truth, if the caller has it."""
    if result.status not in ("solved", "infeasible"):
        return Verdict(UNDECIDED)
    known = known or truth(project, states, u_prev)
    if known.status == "unknown":
        return Verdict(UNKNOWN)
    if result.status == "infeasible" and known.status == "infeasible":
        return Verdict(RIGHT, 0.0)
    tables = _Tables(project, states, u_prev)
    if result.status == "infeasible":
        tighter = _solve(tables, tighten=MARGIN).status
        return Verdict({"optimal": WRONGLY_INFEASIBLE, "infeasible": RIGHT}.get(tighter, UNKNOWN))
    if known.status == "infeasible" and known.violation > MARGIN:
        return Verdict(WRONGLY_SOLVED, known.violation)
    error = _error(tables, known, tables.flat(result.inputs))
    return Verdict(RIGHT if error <= TOLERANCE else WRONGLY_SOLVED, error)


def next_states(project, states, inputs):
    """One step of the model, with the first row of any time series."""
    tables = _Tables(project, states, None)
    u = np.concatenate([inputs[name] for name in tables.u]) - tables.u_op
    x = tables.x_op + tables.a @ (tables.x0 - tables.x_op) + tables.b @ u + tables.drift[0]
    return {name: x[span] for name, span in tables.x.items()}


def _error(tables, known, plan):
    if not np.isfinite(plan).all():
        return float("inf")

    def distance(optimum):
        best = tables.flat(optimum.inputs)
        return float(np.linalg.norm(plan - best) / max(np.linalg.norm(best), optimum.floor))

    if known.status == "optimal" and (known.unique or distance(known) <= TOLERANCE):
        return distance(known)
    with ctx.workprec(400):
        problem = _Condensed(tables)
        point = problem.point(plan)
        error = float(problem.violations(point).max(initial=0))
        if known.status == "infeasible":
            return error
        error = max(error, abs(problem.cost(point) - known.cost) / max(known.cost, 1e-300))
    if error <= TOLERANCE:
        return error
    # A steep penalty or an unstable plant magnifies a small error of the inputs, so look for an optimum
    # near the plan.
    nearest = _solve(tables, near=plan)
    return min(error, distance(nearest)) if nearest.status == "optimal" else error


def _vector(value, size, absent=np.nan):
    """Numbers, with `absent` for null and for anything that stands for no bound."""
    value = np.array(value, float)
    value = np.where(np.abs(value) < 1e19, value, absent)
    return value if value.ndim == 2 else np.broadcast_to(value, (size,))


def _series(value, size, length, absent=np.nan):
    rows = np.atleast_2d(_vector(value, size, absent))
    return rows[np.minimum(np.arange(length), len(rows) - 1)]


def _weight(value, size):
    value = np.array(value, float)
    return value if value.ndim == 2 else np.diag(np.broadcast_to(value, (size,)))


def _exact(array):
    return arb_mat(*array.shape, array.ravel().tolist())


def _column(values):
    return arb_mat(len(values), 1, list(values))


def _floats(matrix):
    return np.array([float(entry) for entry in matrix.entries()]).reshape(matrix.nrows(), matrix.ncols())


def _stack(blocks, columns):
    entries = [entry for block in blocks for entry in block.entries()]
    return arb_mat(len(entries) // columns, columns, entries).mid()


def _spans(sizes):
    ends = np.cumsum(list(sizes.values())).tolist()
    return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}, ends[-1]


class _Limit(NamedTuple):
    """Bounds on `rows` @ (x(t), u(t), Δu(t)), a row of `low` and `high` for each of the `steps`."""

    rows: np.ndarray
    steps: range
    low: np.ndarray
    high: np.ndarray
    soft: dict | None


class _Tables:
    """The project as one discrete model in doubles, with its weights and limits."""

    def __init__(self, project, states, u_prev):
        parts = {name: part for name, part in project["subsystems"].items() if part.get("connected", True)}
        self.horizon = horizon = project["horizon"]
        self.x, n = _spans({name: len(part["A"]) for name, part in parts.items()})
        self.u, m = _spans({name: np.shape(part["B"])[1] for name, part in parts.items() if "B" in part})
        self.n, self.m = n, m
        self.a, self.q, self.qf = np.zeros((3, n, n))
        self.r, self.r_du = np.zeros((2, m, m))
        self.b, self.drift = np.zeros((n, m)), np.zeros((horizon, n))
        self.x0, self.x_op = np.zeros((2, n))
        self.u_prev, self.u_op = np.zeros((2, m))
        self.x_ref, self.u_ref = np.zeros((horizon + 1, n)), np.zeros((horizon, m))
        self.u_min, self.u_max = np.zeros((2, horizon, m))
        self.limits = []
        for name, part in parts.items():
            self._model(project, parts, name)
            if "B" in part:
                self._inputs(name, part, u_prev)
            self._states(name, part, states)
        for table in (*project.get("constraints", {}).values(), *project.get("costs", {}).values()):
            self._coupled(table)

    def _model(self, project, parts, name):
        part, rows = parts[name], self.x[name]
        links = {other: link for other, link in part.get("from", {}).items() if other in parts}
        own = np.array(part["A"], float) + sum(np.array(link.get("A_self", 0)) for link in links.values())
        n = len(own)
        hold = np.eye(n)
        if project["time"] == "continuous":
            with ctx.workprec(400):
                block = _exact(np.block([[own, hold], [np.zeros((n, 2 * n))]]))
                held = _floats((block * project["sample_time"]).exp())
            own, hold = held[:n, :n], held[:n, n:]
        for other, link in {**links, name: part}.items():
            if "A" in link:
                self.a[rows, self.x[other]] = own if other == name else hold @ link["A"]
            if "B" in link:
                self.b[rows, self.u[other]] = hold @ link["B"]
            if "E" in link:
                known = _series(parts[other].get("disturbance", 0), np.shape(link["E"])[1], self.horizon)
                self.drift[:, rows] += known @ (hold @ link["E"]).T

    def _bounds(self, table, prefix, size, length):
        return (
            _series(table.get(prefix + key), size, length, absent)
            for key, absent in (("min", -np.inf), ("max", np.inf))
        )

    def _select(self, span, offset=0):
        return np.eye(span.stop - span.start, self.n + 2 * self.m, offset + span.start)

    def _states(self, name, part, states):
        span, n, horizon = self.x[name], len(part["A"]), self.horizon
        self.x_op[span] = part.get("x_op", 0)
        self.x0[span] = states[name] if states else part.get("x0", self.x_op[span])
        self.x_ref[:, span] = _series(part.get("x_ref", self.x_op[span]), n, horizon + 1)
        self.q[span, span] = q = _weight(part["Q"], n)
        if isinstance(part.get("Qf"), str):
            own = self.u[name]
            self.qf[span, span] = linalg.solve_discrete_are(
                self.a[span, span], self.b[span, own], q, self.r[own, own]
            )
        else:
            self.qf[span, span] = _weight(part.get("Qf", q), n)
        rows, (low, high) = self._select(span), self._bounds(part, "x_", n, horizon + 1)
        self.limits.append(_Limit(rows, range(1, horizon + 1), low[1:], high[1:], part.get("x_soft")))
        self.limits.append(_Limit(rows, range(horizon, horizon + 1), *self._bounds(part, "xf_", n, 1), None))

    def _inputs(self, name, part, u_prev):
        span, m, horizon = self.u[name], np.shape(part["B"])[1], self.horizon
        self.u_op[span] = part.get("u_op", 0)
        self.u_prev[span] = u_prev[name] if u_prev else part.get("u_prev", self.u_op[span])
        self.u_ref[:, span] = _series(part.get("u_ref", self.u_op[span]), m, horizon)
        self.r[span, span], self.r_du[span, span] = (_weight(part.get(key, 0), m) for key in ("R", "R_du"))
        self.u_min[:, span], self.u_max[:, span] = self._bounds(part, "u_", m, horizon)
        for prefix, offset in (("u_", self.n), ("du_", self.n + self.m)):
            low, high = self._bounds(part, prefix, m, horizon)
            self.limits.append(_Limit(self._select(span, offset), range(horizon), low, high, None))

    def _coupled(self, table):
        terms = [
            np.array(gain, float) @ self._select(spans[name], offset)
            for key, spans, offset in (("x", self.x, 0), ("u", self.u, self.n))
            for name, gain in table.get(key, {}).items()
            if name in spans
        ]
        if not terms:
            return
        rows, first = sum(terms), 0 if table.get("u") else 1
        steps, soft = range(first, self.horizon + first), table.get("soft")
        low, high = (bound[first:] for bound in self._bounds(table, "", len(rows), steps.stop))
        if "l1" in table:
            low = high = _series(table.get("target", 0), len(rows), steps.stop)[first:]
            soft = {"linear": table["l1"]}
        self.limits.append(_Limit(rows, steps, low, high, soft))

    def flat(self, inputs):
        return np.hstack([np.reshape(inputs[name], (self.horizon, -1)) for name in self.u]).ravel()

    def by_name(self, plan):
        return {name: plan.reshape(self.horizon, -1)[:, span].tolist() for name, span in self.u.items()}


class _Condensed:
    """The problem in v, where u = u_op + reach·v, as exact matrices that act on the point (v, 1).

    `gradient` gives that of the quadratic cost. `rows` gives each one-sided bound's excess e, relative to
    its signal's size. Where e > 0 it costs linear·e + ½ quadratic·e², and `linear` is inf if it is hard.
    """

    def __init__(self, tables, tighten=0.0):
        self.tables, self.size = tables, tables.horizon * tables.m
        low, high, op = tables.u_min, tables.u_max, tables.u_op
        ends = np.abs(np.vstack([low, high, tables.u_prev, tables.u_ref]) - op)
        reach = np.where(np.isfinite(ends), ends, 0).max(axis=0)
        self.reach = np.tile(np.where(reach > 0, reach, 1), tables.horizon)
        self.op = np.tile(op, tables.horizon)
        self.box = np.maximum(np.abs(low - op), np.abs(high - op)).ravel() / self.reach
        self._predict()
        self._differentiate()
        self._limit(tighten)

    def _constant(self, values):
        matrix = arb_mat(len(values), self.size + 1)
        for i, value in enumerate(values.tolist()):
            matrix[i, self.size] = value
        return matrix

    def _predict(self):
        tables = self.tables
        a, b = _exact(tables.a), _exact(tables.b)
        x_op, u_op, last = map(self._constant, (tables.x_op, tables.u_op, tables.u_prev))
        self.x, self.u, self.du = [self._constant(tables.x0)], [], []
        for t in range(tables.horizon):
            move = arb_mat(tables.m, self.size + 1)
            for j in range(tables.m):
                move[j, t * tables.m + j] = float(self.reach[j])
            self.u.append(u_op + move)
            self.du.append(self.u[t] - last)
            last = self.u[t]
            self.x.append((x_op + a * (self.x[t] - x_op) + b * move + self._constant(tables.drift[t])).mid())

    def _differentiate(self):
        tables = self.tables
        a, b, q, qf, r, r_du = (
            _exact(matrix) for matrix in (tables.a.T, tables.b.T, tables.q, tables.qf, tables.r, tables.r_du)
        )
        reach = _exact(np.diag(self.reach[: tables.m]))
        costate, blocks = qf * (self.x[-1] - self._constant(tables.x_ref[-1])), []
        for t in reversed(range(tables.horizon)):
            bend = self.du[t] - self.du[t + 1] if blocks else self.du[t]
            own = r * (self.u[t] - self._constant(tables.u_ref[t])) + r_du * bend
            blocks.append(reach * (b * costate + own))
            costate = (q * (self.x[t] - self._constant(tables.x_ref[t])) + a * costate).mid()
        self.gradient = _stack(reversed(blocks), self.size + 1)

    def _limit(self, tighten):
        tables, width = self.tables, self.size + 1
        origin = np.concatenate([tables.x_op, tables.u_op, np.zeros(tables.m)])
        entries, rough, weights = [], [], []
        for rows, steps, low, high, soft in tables.limits:
            used = np.isfinite(low).any(axis=0) | np.isfinite(high).any(axis=0)
            linear, quadratic = (
                np.broadcast_to(np.array(soft.get(key, 0) if soft else hard, float), len(rows))[used]
                for key, hard in (("linear", np.inf), ("quadratic", 0))
            )
            rows, low, high = rows[used], low[:, used], high[:, used]
            parts = np.split(rows, [tables.n, tables.n + tables.m], axis=1)
            terms = [
                (_exact(part), signal)
                for part, signal in zip(parts, (self.x, self.u, self.du), strict=True)
                if part.any()
            ]
            # An input's own bounds are given, not computed, so no rounding blurs them.
            blurred = not soft and (parts[0].any() or (np.count_nonzero(rows, axis=1) > 1).any())
            for k, t in enumerate(steps if len(rows) else ()):
                signals = sum((gain * signal[t] for gain, signal in terms), arb_mat(len(rows), width))
                for i, (exact, op) in enumerate(zip(signals.tolist(), rows @ origin, strict=True)):
                    exact = arb_mat([exact])
                    row = _floats(exact)[0]
                    swing = np.abs(row[:-1]).sum() + abs(row[-1] - op)
                    for sign, bound in ((-1, low[k, i]), (1, high[k, i])):
                        if np.isinf(bound) or not linear[i] + quadratic[i]:
                            continue
                        # The cap keeps the swing of an unstable plant from hiding a violation.
                        away = abs(bound - op)
                        size = away + min(swing, 10 * away or np.inf) + 1e-9 * swing + 1e-6 * abs(op) or 1
                        size = 2.0 ** np.floor(np.log2(size))
                        shift = tighten if blurred and low[k, i] < high[k, i] else 0
                        excess = (exact * float(sign / size)).entries()
                        excess[-1] = excess[-1] - float(sign * bound / size) + shift
                        entries += excess
                        rough.append([*(sign / size * row[:-1]), float(excess[-1])])
                        weights.append((linear[i] * size, quadratic[i] * size**2))
        self.rows = arb_mat(len(rough), width, entries).mid()
        self.rough = np.reshape(rough, (-1, width))
        self.linear, self.quadratic = np.reshape(weights, (-1, 2)).T
        self.hard = np.isinf(self.linear)

    def point(self, plan):
        moves = zip(plan.tolist(), self.op.tolist(), self.reach.tolist(), strict=True)
        return _column([*((arb(u) - op) / reach for u, op, reach in moves), 1]).mid()

    def plan(self, point):
        return self.op + self.reach * _floats(point)[:-1, 0]

    def violations(self, point):
        return np.maximum(_floats(self.rows * point)[self.hard, 0], 0)

    def cost(self, point):
        tables, total = self.tables, 0.0
        for signals, aims, weights in (
            (self.x, tables.x_ref, [tables.q] * tables.horizon + [tables.qf]),
            (self.u, tables.u_ref, [tables.r] * tables.horizon),
            (self.du, 0 * tables.u_ref, [tables.r_du] * tables.horizon),
        ):
            for signal, aim, weight in zip(signals, aims, weights, strict=True):
                error = _floats(signal * point - _exact(aim[:, None]))[:, 0]
                total += error @ weight @ error / 2
        soft = ~self.hard
        excess = np.maximum(_floats(self.rows * point)[soft, 0], 0)
        return float(total + self.linear[soft] @ excess + self.quadratic[soft] @ excess**2 / 2)


# The pieces of a bound's penalty: none, the steep one that holds the signal, and a soft bound's beyond.
_FREE, _HELD, _BEYOND = range(3)


def _clarabel(gradient, rows, linear, quadratic):
    """Whether the problem seems feasible, its rough optimum, and the piece that each bound is on."""
    size, soft = len(gradient), np.flatnonzero(np.isfinite(linear))
    unit = np.median(np.abs(np.diag(gradient))) or np.median(
        linear[soft] + quadratic[soft] if len(soft) else 1
    )
    unit = max(unit, 1e-7 * np.max(linear[soft], initial=0), 1e-9 * np.abs(gradient).max())
    slack = sparse.eye(len(rows), format="csc")[:, soft]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_iter, settings.max_threads = False, 60, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-13
    answer = clarabel.DefaultSolver(
        sparse.block_diag([sparse.triu(gradient[:, :-1]), np.diag(quadratic[soft])], "csc") / unit,
        np.concatenate([gradient[:, -1], linear[soft]]) / unit,
        sparse.bmat([[sparse.csc_matrix(rows[:, :-1]), -slack], [None, -sparse.eye(len(soft))]], "csc"),
        np.concatenate([-rows[:, -1], np.zeros(len(soft))]),
        [clarabel.NonnegativeConeT(len(rows) + len(soft))],
        settings,
    ).solve()
    active = np.array(answer.z) > np.array(answer.s)
    pieces = active[: len(rows)].astype(int)
    pieces[soft] += active[soft] & ~active[len(rows) :] & (linear[soft] > 0)
    return (
        "PrimalInfeasible" not in str(answer.status),
        np.nan_to_num(answer.x[:size]).clip(-1e3, 1e3),
        pieces,
    )


def _guess(problem, gradient):
    pieces = np.zeros(len(problem.rough), int)
    # Clarabel is slow on dense rows, so it is spared those that the inputs cannot break.
    most = np.abs(problem.rough[:, :-1]) @ np.minimum(problem.box, 1e12) + problem.rough[:, -1]
    kept = (most > -1e-6) | (np.count_nonzero(problem.rough[:, :-1], axis=1) == 1)
    if not kept.any():
        return np.zeros(problem.size), pieces.tolist()
    rows, linear, hard = problem.rough[kept], problem.linear[kept], problem.hard[kept]
    feasible, v, pieces[kept] = _clarabel(gradient, rows, linear, problem.quadratic[kept])
    if not feasible:
        _, v, _ = _clarabel(0 * gradient, rows[hard], np.zeros(hard.sum()), np.ones(hard.sum()))
        pieces[kept] = (rows @ [*v, 1] > 1e-8) * np.where(hard | (linear == 0), _HELD, _BEYOND)
    return v, pieces.tolist()


class _ActiveSet:
    """Minimises the cost, the penalties and ½ weak·‖v‖² + tilt·v, from any guess of the pieces."""

    def __init__(self, problem, pieces, weak, steep, rng):
        self.problem, self.pieces, self.weak, self.rng = problem, pieces, arb(weak), rng
        size, steep, zero = problem.size, arb(steep), arb(0)
        # For each bound and piece: the slope and offset of the multiplier, and where the piece ends.
        self.lines = []
        for linear, quadratic in zip(problem.linear.tolist(), problem.quadratic.tolist(), strict=True):
            lines = [(zero, zero, None, zero)]
            if linear in (0, np.inf):
                lines.append((steep if linear else arb(quadratic), zero, zero, None))
            else:
                knee = (linear / steep).mid()
                lines.append((steep, zero, zero, knee))
                lines.append((arb(quadratic), (steep * knee - quadratic * knee).mid(), knee, None))
            self.lines.append(lines)
        self.normals = [row[:-1] for row in problem.rows.tolist()]
        self.normal = arb_mat(len(pieces), size, [entry for row in self.normals for entry in row])
        self.transposed = self.normal.transpose()
        self.v = arb_mat(size, 1)
        self._invert()

    def _invert(self):
        problem, pieces, size = self.problem, self.pieces, self.problem.size
        matrix = arb_mat([row[:-1] for row in problem.gradient.tolist()])
        slopes = {
            i: self.lines[i][piece][0] for i, piece in enumerate(pieces) if self.lines[i][piece][0] != 0
        }
        if slopes:
            weighted = _stack((arb_mat([self.normals[i]]) * slope for i, slope in slopes.items()), size)
            matrix += arb_mat([self.normals[i] for i in slopes]).transpose() * weighted
        identity = _exact(np.eye(size))
        self.inverse = (matrix + identity * self.weak).mid().solve(identity, algorithm="approx").mid()

    @property
    def point(self):
        return _column([*self.v.entries(), 1])

    def excess(self):
        return (self.problem.rows * self.point).mid().entries()

    def _residual(self, tilt, excess, pieces):
        lines = (lines[piece] for lines, piece in zip(self.lines, pieces, strict=True))
        self.multipliers = _column([line[0] * e + line[1] for line, e in zip(lines, excess, strict=True)])
        smooth = self.problem.gradient * self.point + self.v * self.weak + tilt
        return (smooth + self.transposed * self.multipliers.mid()).mid()

    def minimise(self, tilt):
        """Whether v is now within 1e-12 of the minimum, as the gradient and the convexity show."""
        for attempt in range(30):
            if attempt > 1:
                # The updates of the inverse have lost too many digits.
                self._invert()
            for _ in range(3):
                self.v = (self.v - self.inverse * self._residual(tilt, self.excess(), self.pieces)).mid()
            excess = self.excess()
            pieces = [
                sum(e > line[2] for line in lines[1:]) for e, lines in zip(excess, self.lines, strict=True)
            ]
            if np.linalg.norm(_floats(self._residual(tilt, excess, pieces) / self.weak).clip(-1, 1)) < 1e-12:
                return True
            self._follow(excess)
        return False

    def _follow(self, excess):
        """Slide the penalties so that the present pieces are right, then slide them back, piece by piece."""
        at = []
        for e, lines, piece in zip(excess, self.lines, self.pieces, strict=True):
            (_, _, low, high), share = lines[piece], self.rng.uniform(0.3, 0.9)
            if low is not None and e < low:
                e = low + share * (low - e if high is None else min(low - e, high - low))
            elif high is not None and e > high:
                e = high - share * (e - high if low is None else high - low)
            elif low is not None or high is not None:
                # Bounds that coincide must not be reached at the same moment.
                e += 1e-3 * share * ((high if low is None else low) - e)
            at.append(e)
        at = _column(at).mid()
        rate, left = (_column(excess) - at).mid(), arb(1)
        last = None
        for _ in range(10 * len(excess) + 100):
            step, first = left, None
            for i, (e, speed) in enumerate(zip(at.entries(), rate.entries(), strict=True)):
                end = self.lines[i][self.pieces[i]][3 if speed > 0 else 2]
                if end is not None and speed != 0 and (reached := ((end - e) / speed).mid()) < step:
                    step, first = reached, i
            # Only rounding can lead backwards, or straight back into the piece just left.
            if first is None or step < 0 or last == (first, rate[first, 0] < 0):
                return
            last = first, rate[first, 0] > 0
            at, left, speed = (at + rate * step).mid(), (left - step).mid(), rate[first, 0]
            before = self.lines[first][self.pieces[first]][0]
            self.pieces[first] += 1 if speed > 0 else -1
            change = self.lines[first][self.pieces[first]][0] - before
            direction = (self.inverse * _column(self.normals[first])).mid()
            effect = (self.normal * direction).mid()
            factor = (change / (1 + change * effect[first, 0]).mid()).mid()
            rate = (rate - effect * (factor * speed)).mid()
            self.inverse = (self.inverse - (direction * factor).mid() * direction.transpose()).mid()

    def proves_infeasible(self):
        """Whether the violations weigh the hard bounds into one that no input keeps (Farkas)."""
        problem = self.problem
        weights = [e if hard and e > 0 else 0 for e, hard in zip(self.excess(), problem.hard, strict=True)]
        *slopes, constant = _floats(arb_mat([weights]) * problem.rows)[0]
        return constant > 2 * np.abs(slopes) @ np.minimum(problem.box, 1e12)


def _is_unique(problem, method, tilt, gradient, floor):
    """Whether the optimum stays where it is when the gradient changes by little more than rounding."""
    tables, best = problem.tables, problem.plan(method.point)
    weights = tables.r + tables.r_du
    diagonal = np.sqrt(np.diag(weights))
    if diagonal.all() and np.linalg.eigvalsh(weights / np.outer(diagonal, diagonal))[0] > 1e-12:
        return True
    terms = np.abs(gradient).sum(axis=1) + np.abs(problem.rough[:, :-1].T) @ _floats(method.multipliers)[:, 0]
    push = _column(((1e-13 * terms + 1e3 * float(method.weak)) * method.rng.normal(size=len(terms))).tolist())
    for sign in (1, -1):
        if not method.minimise(tilt + push * sign):
            return None
        if np.linalg.norm(problem.plan(method.point) - best) > 1e-4 * max(np.linalg.norm(best), floor):
            return False
    return True


def _solve(tables, tighten=0.0, near=None):
    """The truth, with the computed bounds tightened. Of several optima, it is the one nearest to `near`."""
    rng = np.random.default_rng(0)
    with ctx.workprec(400):
        problem = _Condensed(tables, tighten)
    gradient = _floats(problem.gradient)
    start, pieces = _guess(problem, gradient)
    if near is not None:
        start = (near - problem.op) / problem.reach
    own = [np.diag(weight) * problem.reach[: tables.m] ** 2 for weight in (tables.r, tables.r_du)]
    sizes = np.concatenate([np.diag(gradient), *own, problem.linear[~problem.hard], problem.quadratic])
    sizes = sizes[sizes > 0] if sizes.any() else np.ones(1)
    large = max(sizes.max(), np.abs(gradient).max())
    weak = 1e-22 * max(sizes.min(), 1e-60 * large)
    floor = 1e-3 * float(np.linalg.norm(problem.reach))
    for steep in (1e30 * large, 1e60 * large, 1e90 * large):
        spread = np.log2(steep / weak) + 2 * np.log2(np.abs(problem.rough).max(initial=1))
        # Releasing a bound cancels twice as many bits as the slopes span.
        with ctx.workprec(int(2 * spread) + 128):
            method = _ActiveSet(problem, pieces, weak, steep, rng)
            # A random centre of the pull breaks the ties between bounds.
            tilt = _column((-weak * (start + 1e-7 * rng.normal(size=len(start)))).tolist())
            if not method.minimise(tilt):
                continue
            point = method.point
            violation = float(np.linalg.norm(problem.violations(point)))
            if violation < 1e-22:
                plan, cost = problem.plan(point), problem.cost(point)
                unique = _is_unique(problem, method, tilt, gradient, floor)
                if unique is not None:
                    return Truth("optimal", tables.by_name(plan), cost, unique, 0.0, floor)
            elif method.proves_infeasible():
                return Truth("infeasible", violation=violation)
    return Truth("unknown")
