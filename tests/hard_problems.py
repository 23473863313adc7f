"""Seeded projects of the kinds on which solvers go wrong.

A plant is drawn with signals of size 1, then given its features, and its units last.
"""

import numpy as np
from scipy import linalg, optimize

# The features of each kind, and the further ones that it may have.
_KINDS = {
    "zero-weights": (["sparse"], ["soft", "hard", "rates"]),
    "chain": (["chain"], ["soft", "hard", "terminal"]),
    "stiff": (["stiff"], ["sparse", "soft", "hard"]),
    "unstable": (["unstable"], ["sparse", "rates"]),
    "scaled-weights": (["scaled"], ["soft", "hard", "rates"]),
    "split-weights": (["split"], ["soft", "soft", "hard", "rates", "rows"]),
    "own-weights": (["own"], ["soft", "hard", "rates"]),
    "units": (["units"], ["soft", "hard", "rates", "rows"]),
    "linear-costs": (["linear"], ["soft", "hard", "rates", "rows"]),
    "rate-limits": (["rates"], ["hard", "terminal", "sparse"]),
    "long-horizon": (["long"], ["soft", "hard", "rates", "sparse"]),
    "hard-bounds": (["hard"], ["terminal", "rates", "impossible"]),
    "soft-bounds": (["soft"], ["terminal", "sparse", "rates"]),
    "coupled-rows": (["rows"], ["hard", "soft", "rates", "impossible"]),
    "barely-active": (["barely"], ["sparse", "light", "light"]),
    "edge": (["edge"], ["rates", "sparse", "soft"]),
    "mixed": ([], []),
}
KINDS = list(_KINDS)
_CYCLE = [*KINDS, "edge", "mixed", "mixed"]
_MIXED = [
    ["chain", "stiff", "unstable", None],
    ["scaled", "split", "own", "light", None],
    ["hard", "soft", None],
    ["barely", "edge", "terminal", None],
    *([feature, None, None] for feature in ("sparse", "units", "linear", "rates", "rows")),
    ["long", *[None] * 7],
]


def kind_of(seed):
    return _CYCLE[seed % len(_CYCLE)]


def hard_project(seed):
    """A project as plain tables, lists and numbers."""
    rng = np.random.default_rng([seed, 2])
    always, optional = _KINDS[kind_of(seed)]
    features = {*always, *(feature for feature in optional if rng.random() < 0.3)}
    if kind_of(seed) == "mixed":
        features = {group[rng.integers(len(group))] for group in _MIXED}
    project = _plant(rng, features)
    for feature, add in _FEATURES.items():
        if feature in features:
            add(rng, project)
    return _plain(project)


def _plain(value):
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    return np.asarray(value).tolist()


def _decades(rng, low, high, size=None):
    return 10 ** rng.uniform(low, high, size)


def _pick(rng, options):
    options = list(options)
    return options[rng.integers(len(options))]


def _margin(rng):
    return _pick(rng, [-1, 1]) * _decades(rng, -5, -2)


def _parts(project):
    return list(project["subsystems"].values())


def _driven(project):
    return {name: part for name, part in project["subsystems"].items() if "B" in part}


def _ordinary(rng, continuous):
    if rng.random() < 0.3:
        spring, friction = _pick(rng, [0, rng.uniform(0.2, 3)]), _pick(rng, [0, rng.uniform(0, 1)])
        a, b = np.array([[0, 1], [-spring, -friction]], float), np.array([[0], [rng.uniform(0.5, 2)]])
        return (a, b) if continuous else (linalg.expm(0.2 * a), (0.2 * np.eye(2) + 0.02 * a) @ b)
    n = rng.integers(1, 5)
    a = rng.normal(size=(n, n))
    a *= rng.uniform(0.4, 0.98) / np.abs(np.linalg.eigvals(a)).max()
    return a - continuous * np.eye(n), rng.normal(size=(n, rng.integers(1, min(n, 2) + 1)))


def _chain(rng, continuous, longest):
    n, style = rng.integers(3, longest + 1), _pick(rng, ["rod", "rod", "lags", "transport"])
    below, eye = np.eye(n, k=-1), np.eye(n)
    if style == "transport" and not continuous:
        a = below.copy()
        a[-1, -1] = rng.uniform(0.8, 1)
        return a, eye[:, :1]
    rate = _decades(rng, -1, 0.7) if continuous else rng.uniform(0.02, 0.45)
    a = rate * (below + below.T - 2 * eye if style == "rod" else below - eye)
    return a + (not continuous) * eye, rate * eye[:, :1]


def _stiff(rng, continuous):
    n = rng.integers(2, 5)
    rates = _decades(rng, -3, 4, n)
    rates[0], rates[-1] = _decades(rng, 2, 5), _decades(rng, -4, -0.5)
    a = rates[:, None] * (np.tril(rng.uniform(0.2, 1, (n, n)), -1) - np.eye(n))
    a[0, -1] = -rates[0] * rng.uniform(0, 0.5)
    b = rates[0] * np.eye(n, 1)
    if continuous:
        return a, b
    held = linalg.expm(np.block([[a, b], [np.zeros((1, n + 1))]]))
    return held[:n, :n], held[:n, n:]


def _unstable(rng, continuous, sample_time, horizon):
    # The free response grows by at most 1e10, so doubles still describe the problem.
    growth = min(rng.uniform(1.05, 2.5), 1e10 ** (1 / horizon))
    n = rng.integers(1, 4)
    a = rng.normal(size=(n, n))
    poles = np.linalg.eigvals(a)
    if continuous:
        a += (np.log(growth) / sample_time - poles.real.max()) * np.eye(n)
    else:
        a *= growth / np.abs(poles).max()
    return a, rng.normal(size=(n, rng.integers(1, min(n, 2) + 1)))


def _edges(rng, count):
    chain = [(i, i - 1) for i in range(1, count)]
    pairs = {
        "chain": chain,
        "ring": chain + [(0, count - 1)] * int(count > 2),
        "star": [(i, 0) for i in range(1, count)],
        "tree": [(i, rng.integers(i)) for i in range(1, count)],
        "complete": [(i, j) for i in range(count) for j in range(i)],
        "islands": chain[::2],
    }
    pairs = _pick(rng, pairs.values())
    return pairs if rng.random() < 0.25 else pairs + [(j, i) for i, j in pairs]


def _plant(rng, features):
    count = rng.choice([1, 2, 3, 4, 5, 6], p=[0.22, 0.3, 0.22, 0.12, 0.08, 0.06])
    horizon = rng.integers(2, max(9, 30 // count) + 1)
    if "long" in features:
        count = _pick(rng, [1, 1, 2, 3])
        horizon = _pick(rng, [40, 50, 60, 80, 100])
    continuous, sample_time = rng.random() < 0.5, _pick(rng, [0.1, 0.2, 0.5, 1.0])
    parts, inputs = [], 0
    for index in range(count):
        special = index == 0 or rng.random() < 0.6
        if "chain" in features:
            a, b = _chain(rng, continuous, max(4, (10 if "long" in features else 24) // count))
        elif "stiff" in features and special:
            a, b = _stiff(rng, continuous)
        elif "unstable" in features and special:
            a, b = _unstable(rng, continuous, sample_time, horizon)
        else:
            a, b = _ordinary(rng, continuous)
        n = len(a)
        part = {"A": a, "Q": _decades(rng, -1, 1.5, n), "x0": rng.normal(size=n)}
        if "chain" in features:
            part["Q"] *= np.eye(n)[_pick(rng, [0, -1, -1, rng.integers(n)])]
            part["x0"] = _pick(rng, [np.ones(n), np.zeros(n), part["x0"]])
            part["x_ref"] = np.full(n, rng.uniform(-0.5, 0.5))
        elif "unstable" in features:
            part["x0"] *= _decades(rng, -2, 0.5)
        elif rng.random() < 0.3:
            part["x_ref"] = rng.normal(size=n) / 2
        # The oracle's time grows with the cube of the number of planned inputs.
        b = b[:, : max(0, 120 // horizon - inputs)]
        if b.size and (index == 0 or rng.random() < 0.85):
            m = b.shape[1]
            inputs += m
            part |= {"B": b, "R": _decades(rng, -2, 0.5, m), "u_max": rng.uniform(0.3, 2, m).round(2)}
            part["u_min"] = _pick(rng, [-1, -1, -0.5, 0]) * part["u_max"]
        if rng.random() < 0.25:
            gain = part["B"][:, :1] if "B" in part else 0.2 * np.eye(n, 1)
            part |= {"E": gain.copy(), "disturbance": rng.normal(size=1) / 4}
        if rng.random() < 0.3:
            part["Qf"] = part["Q"] * _pick(rng, [0, 10, 100])
        parts.append(part)

    strength = rng.uniform(0.03, 0.3) / np.sqrt(count) * (0.2 if "long" in features else 1)
    through = _pick(rng, ["A", "A", "B", "AB"])
    for i, j in _edges(rng, count):
        own, other, link = parts[i], parts[j], {}
        n, k = len(own["A"]), len(other["A"])
        if "chain" in features:
            near, far = (0, -1) if j < i else (-1, 0)
            link = {"A": np.zeros((n, k)), "A_self": np.zeros((n, n))}
            link["A"][near, far], link["A_self"][near, near] = strength / 2, -strength / 2
        else:
            if "B" in through and "B" in other:
                link["B"] = strength * rng.normal(size=(n, other["B"].shape[1]))
            if "A" in through or not link:
                link["A"] = strength * rng.normal(size=(n, k))
        own.setdefault("from", {})[f"s{j}"] = link
    return {
        "sample_time": sample_time,
        "horizon": horizon,
        "time": "continuous" if continuous else "discrete",
        "subsystems": {f"s{i}": part for i, part in enumerate(parts)},
    }


class _Response:
    """The states x(1)…x(N) as `free + forced @ u`, to place bounds by. Before any change of units."""

    def __init__(self, project):
        parts, self.horizon = project["subsystems"], project["horizon"]
        self.parts, self.driven = parts, _driven(project)
        self.x, n = self._spans({name: len(part["A"]) for name, part in parts.items()})
        self.u, self.m = self._spans({name: part["B"].shape[1] for name, part in self.driven.items()})
        a, b, drift = np.zeros((n, n)), np.zeros((n, self.m)), np.zeros(n)
        for name, part in parts.items():
            rows, links = self.x[name], part.get("from", {})
            own = part["A"] + sum(link.get("A_self", 0) for link in links.values())
            k = len(own)
            hold = np.eye(k)
            if project["time"] == "continuous":
                held = linalg.expm(project["sample_time"] * np.block([[own, hold], [np.zeros((k, 2 * k))]]))
                own, hold = held[:k, :k], held[:k, k:]
            for other, link in {**links, name: part}.items():
                if "A" in link:
                    a[rows, self.x[other]] = own if other == name else hold @ link["A"]
                if "B" in link:
                    b[rows, self.u[other]] = hold @ link["B"]
            if "E" in part:
                drift[rows] = hold @ part["E"] @ part["disturbance"]
        self.free, self.forced = (
            np.zeros((self.horizon, n)),
            np.zeros((self.horizon, n, self.horizon * self.m)),
        )
        free, forced = np.concatenate([part["x0"] for part in parts.values()]), self.forced[0]
        for t in range(self.horizon):
            free, forced = a @ free + drift, a @ forced
            forced[:, t * self.m : (t + 1) * self.m] = b
            self.free[t], self.forced[t] = free, forced
        self.low, self.high = self.planned("u_min", 0), self.planned("u_max", 0)
        self.change = np.eye(len(self.low)) - np.eye(len(self.low), k=-self.m)

    @staticmethod
    def _spans(sizes):
        ends = np.cumsum(list(sizes.values()))
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}, ends[-1]

    def planned(self, key, default):
        row = [np.broadcast_to(part.get(key, default), part["B"].shape[1]) for part in self.driven.values()]
        return np.tile(np.concatenate(row), self.horizon).astype(float)

    def states(self, u):
        return self.free + self.forced @ u

    def wanted(self):
        """Roughly the optimum under the quadratic costs and the input bounds alone."""
        stage, final, aim = (
            np.concatenate([part.get(key, default * part["Q"]) for part in self.parts.values()])
            for key, default in (("Q", 1), ("Qf", 1), ("x_ref", 0))
        )
        root = np.sqrt(np.vstack([np.tile(stage, (self.horizon - 1, 1)), final]))
        rows = np.vstack(
            [
                *(root[:, :, None] * self.forced),
                np.diag(np.sqrt(self.planned("R", 0))),
                np.sqrt(self.planned("R_du", 0))[:, None] * self.change,
            ]
        )
        target = np.concatenate([(root * (aim - self.free)).ravel(), np.zeros(2 * len(self.low))])
        size = np.abs(rows).max() or 1
        basis, square = np.linalg.qr(rows / size)
        with np.errstate(all="ignore"):
            fit = optimize.lsq_linear(
                square, basis.T @ target / size, (self.low, self.high), "bvls", tol=1e-14
            )
        return np.clip(np.nan_to_num(fit.x), self.low, self.high)

    def possible(self):
        """Inputs within all bounds and rate limits. Bounds that they keep are feasible together."""
        up, down = self.planned("du_max", np.inf), self.planned("du_min", -np.inf)
        plan, last = [], np.zeros(self.m)
        for row in 0.4 * self.wanted().reshape(-1, self.m):
            last = last + np.clip(row - last, down[: self.m], up[: self.m])
            plan.append(last)
        return np.concatenate(plan)

    def least_peak(self, offset, rows):
        """The least that the largest of `offset + rows @ u` can be, or None."""
        limits = np.concatenate([self.planned("du_max", np.inf), -self.planned("du_min", -np.inf)])
        rates = np.vstack([self.change, -self.change])[np.isfinite(limits)]
        size = np.abs(rows).max() or 1
        answer = optimize.linprog(
            np.eye(len(self.low) + 1)[-1],
            np.block([[rows / size, -np.ones((len(rows), 1))], [rates, np.zeros((len(rates), 1))]]),
            np.concatenate([-offset / size, limits[np.isfinite(limits)]]),
            bounds=[*zip(self.low, self.high, strict=True), (None, None)],
        )
        return answer.fun * size if answer.success else None


def _bound(part, key, index, value):
    absent = np.inf if key.endswith("max") else -np.inf
    part.setdefault(key, np.full(len(part["A"]), absent))[index] = value


def _penalty(rng):
    keys = _pick(rng, [["linear"], ["linear"], ["quadratic"], ["linear", "quadratic"]])
    return {key: 10.0 ** rng.integers(1, 5) for key in keys}


def _sparse(rng, project):
    for index, part in enumerate(_parts(project)):
        n = len(part["A"])
        kept = np.eye(n)[rng.integers(n)] * (index == 0 or rng.random() < 0.6)
        part["Q"] = kept * _decades(rng, -1, 2)
        part.pop("Qf", None)


def _light(rng, project):
    for part in _parts(project):
        part["Q"] = part["Q"] * _decades(rng, -4, 1.5, len(part["A"]))


def _rates(rng, project):
    for index, part in enumerate(_driven(project).values()):
        if index == 0 or rng.random() < 0.7:
            part["du_max"] = part["u_max"] * _decades(rng, -1.7, -0.3)
            part["du_min"] = -part["du_max"] * _pick(rng, [1, 1, 3])
            if rng.random() < 0.5:
                part["R_du"] = _decades(rng, -1, 1, len(part["R"]))
                part["R"] = part["R"] * _pick(rng, [0, 1])


def _state_bounds(rng, project, soft):
    response = _Response(project)
    possible, wanted = response.states(response.possible()), response.states(response.wanted())
    for index, (name, part) in enumerate(response.parts.items()):
        if "x_max" in part or "x_min" in part or (index and rng.random() < 0.3):
            continue
        n, span = len(part["A"]), response.x[name]
        for i in rng.permutation(n)[: rng.integers(1, 4)]:
            for key, sign in _pick(rng, [[("x_max", 1)], [("x_min", -1)], [("x_max", 1), ("x_min", -1)]]):
                safe, peak = ((sign * x[:, span][:, i]).max() for x in (possible, wanted))
                if soft:
                    value = min(peak, 3) - rng.uniform(0, 0.5) * min(np.ptp(wanted[:, span][:, i]) + 0.1, 2)
                else:
                    value = safe + rng.uniform(0.05, 0.6) * abs(peak - safe) + 1e-3 * (abs(safe) + 0.01)
                if sign < 0 and "x_max" in part:
                    value = max(value, 0.05 + 0.01 * abs(value) - part["x_max"][i])
                _bound(part, key, i, sign * value)
        if soft:
            part["x_soft"] = _penalty(rng)


def _terminal(rng, project):
    response = _Response(project)
    end = response.states(response.possible())[-1]
    for name, part in response.parts.items():
        if name == "s0" or rng.random() < 0.3:
            centre = end[response.x[name]]
            width = _decades(rng, -3, -0.5) * np.maximum(np.abs(centre), 1)
            part |= {"xf_min": centre - width, "xf_max": centre + width}


def _rows(rng, project):
    response = _Response(project)
    plans = response.possible(), response.wanted()
    for index in range(rng.integers(1, 3)):
        on_inputs = rng.random() < 0.6
        key, spans = ("u", response.u) if on_inputs else ("x", response.x)
        signals = [u.reshape(-1, response.m) if on_inputs else response.states(u) for u in plans]
        terms = {}
        for name in rng.permutation(list(spans))[: rng.integers(2, 5)].tolist():
            size = spans[name].stop - spans[name].start
            unit = np.ones((1, size)) if on_inputs else _pick(rng, [-1, 1]) * np.eye(1, size)
            terms[name] = unit if rng.random() < 0.7 else rng.normal(size=(1, size))
        sign = _pick(rng, [-1, 1])
        safe, peak = ((sign * sum(s[:, spans[j]] @ c[0] for j, c in terms.items())).max() for s in signals)
        value = safe + rng.uniform(0.05, 0.6) * abs(peak - safe) + 1e-3 * (abs(safe) + 0.01)
        table = {key: terms}
        if rng.random() < 0.35:
            table["soft"], value = _penalty(rng), value - rng.uniform(0, 0.5)
        table["max" if sign > 0 else "min"] = sign * value
        project.setdefault("constraints", {})[f"shared{index}"] = table


def _linear(rng, project):
    costs, pure = project.setdefault("costs", {}), rng.random() < 0.6
    # Inputs that cost nothing leave several optima.
    priced = rng.random() < 0.65
    for name, part in project["subsystems"].items():
        n = len(part["A"])
        if "B" in part:
            m = len(part["R"])
            if priced:
                costs[f"price-{name}"] = {
                    "u": {name: np.eye(m)},
                    "l1": _pick(rng, [1.0, rng.uniform(0.02, 1)]),
                }
            part["R"] = part["R"] * (0 if pure else _pick(rng, [0, 0.01]))
        if pure:
            part["Q"] = np.zeros(n)
            part.pop("Qf", None)
            part.pop("R_du", None)
        if name == "s0" or rng.random() < 0.5:
            costs[f"track-{name}"] = {
                "x": {name: np.eye(n)[[rng.integers(n)]]},
                "l1": _decades(rng, 0, 1.5),
                "target": round(rng.normal() / 2, 2),
            }


def _weights(project):
    """Every weight, as its role, its subsystem or table, and where it is kept."""
    for name, part in project["subsystems"].items():
        part.setdefault("Qf", part["Q"])
        yield from ((key, name, part, key) for key in ("Q", "Qf", "R", "R_du") if key in part)
        yield from (("soft", name, part["x_soft"], key) for key in part.get("x_soft", {}))
    for name, table in project.get("constraints", {}).items():
        yield from (("soft", name, table["soft"], key) for key in table.get("soft", {}))
    for name, table in project.get("costs", {}).items():
        yield "l1", name, table, "l1"


def _rescale(rng, project, group_of):
    """Move each group of weights to a decade of its own, within 1e-8 to 1e8."""
    groups = {}
    for role, name, table, key in _weights(project):
        groups.setdefault(group_of(role, name), []).append((table, key))
    for members in groups.values():
        values = np.concatenate([np.ravel(table[key]) for table, key in members])
        if values.any():
            low, high = -8 - np.log10(values[values > 0].min()), 8 - np.log10(values.max())
            factor = 10 ** _pick(rng, [low, high, *rng.uniform(low, high, 4)])
            for table, key in members:
                table[key] = table[key] * factor


def _own(rng, project):
    if len(project["subsystems"]) > 1 and rng.random() < 0.5:
        _rescale(rng, project, lambda role, name: name)
        return
    for _, _, table, key in _weights(project):
        table[key] = np.sign(table[key]) * 10.0 ** rng.integers(-8, 9, np.shape(table[key]))


def _set_state_bound(project, name, index, sign, value):
    """A hard bound sign·x ≤ value, as a constraint row where the subsystem's own bounds are taken."""
    part, side = project["subsystems"][name], "max" if sign > 0 else "min"
    # Bounds that cross are refused when the project is read.
    terminal = part.get("xf_min" if sign > 0 else "xf_max")
    if "x_min" in part or "x_max" in part or (terminal is not None and sign * terminal[index] > value):
        row = np.eye(len(part["A"]))[[index]]
        project.setdefault("constraints", {})[f"limit-{name}"] = {"x": {name: row}, side: sign * value}
    else:
        _bound(part, f"x_{side}", index, sign * value)


def _barely(rng, project):
    response = _Response(project)
    u = response.wanted()
    x = response.states(u)
    for name in rng.permutation(list(response.parts))[: rng.integers(1, 3)].tolist():
        part = response.parts[name]
        if "B" in part and rng.random() < 0.25:
            plan = u.reshape(-1, response.m)[:, response.u[name]]
            peak = plan.max(axis=0)
            part["u_max"] = np.where(peak > 1e-3, peak * (1 + _margin(rng)), part["u_max"])
            continue
        # A peak at the first step can seldom be moved, so the latest one is taken.
        signed = np.hstack([x[:, response.x[name]], -x[:, response.x[name]]])
        column = np.argmax(signed.argmax(axis=0).clip(max=3) + rng.random(signed.shape[1]))
        side, index = divmod(column, len(part["A"]))
        peak = signed[:, column].max()
        _set_state_bound(project, name, index, 1 - 2 * side, peak + _margin(rng) * max(abs(peak), 1e-3))


def _edge(rng, project, margin=None):
    """One more hard bound, a relative margin from the tightest that the inputs can keep."""
    response, margin = _Response(project), margin or _margin(rng)
    style, sign = _pick(rng, ["path", "path", "terminal", "terminal", "supply"]), _pick(rng, [-1, 1])
    if style == "supply":
        total = -np.kron(np.eye(response.horizon), np.ones(response.m))
        most = -response.least_peak(np.zeros(len(total)), total)
        terms = {name: np.ones((1, len(part["R"]))) for name, part in response.driven.items()}
        project.setdefault("constraints", {})["demand"] = {"u": terms, "min": most * (1 - margin)}
        return
    name = _pick(rng, response.driven)
    part = response.parts[name]
    index = rng.integers(len(part["A"]))
    steps, column = slice(-1 if style == "terminal" else 0, None), response.x[name].start + index
    least = response.least_peak(sign * response.free[steps, column], sign * response.forced[steps, column])
    if least is None:
        return
    value = least + margin * max(abs(least), 1e-3)
    if style == "path":
        _set_state_bound(project, name, index, sign, value)
    else:
        side = "max" if sign > 0 else "min"
        row = part.get(f"x_{'min' if sign > 0 else 'max'}")
        if row is not None and sign * row[index] > value:
            # Bounds that cross are refused when the project is read.
            row[index] = -sign * np.inf
        part.pop("xf_min", None)
        part.pop("xf_max", None)
        _bound(part, f"xf_{side}", index, sign * value)


def _units(rng, project):
    """Other units and operating points. The weights follow the units, unless the user forgot them."""
    parts, follow = project["subsystems"], rng.random() < 0.75
    reach, unit, origin = (-4, 5) if follow else (-2, 2), {}, {}
    for name, part in parts.items():
        for key, size in (("x", len(part["A"])), ("u", len(part.get("R", ())))):
            unit[key, name] = _pick(rng, [1, 3.6, 6]) * 10.0 ** rng.integers(*reach, size)
            offset = _decades(rng, 0, 2.5 if key == "x" else 1, size).round(1)
            origin[key, name] = unit[key, name] * offset * (rng.random() < 0.6)
    for name, part in parts.items():
        for other, link in {**part.get("from", {}), name: part}.items():
            for key, source in (
                ("A", ("x", other)),
                ("A_self", ("x", name)),
                ("B", ("u", other)),
                ("E", None),
            ):
                if key in link:
                    link[key] = unit["x", name][:, None] * link[key] / unit.get(source, 1)
        for signal, keys in (
            ("x", ("x0", "x_ref", "x_min", "x_max", "xf_min", "xf_max")),
            ("u", ("u_min", "u_max")),
        ):
            for key in keys:
                if key in part:
                    part[key] = part[key] * unit[signal, name] + origin[signal, name]
            if origin[signal, name].any():
                part[f"{signal}_op"] = origin[signal, name]
        powers = [(part, key, "u", 1) for key in ("du_min", "du_max")]
        if follow:
            powers += [(part, key, "x", -2) for key in ("Q", "Qf")]
            powers += [(part, key, "u", -2) for key in ("R", "R_du")]
            powers += [
                (part.get("x_soft", {}), key, "x", p) for key, p in (("linear", -1), ("quadratic", -2))
            ]
        for table, key, signal, power in powers:
            if key in table:
                table[key] = table[key] * unit[signal, name] ** power
    for table in (*project.get("constraints", {}).values(), *project.get("costs", {}).values()):
        shift = 0
        for signal in ("x", "u"):
            for name, row in table.get(signal, {}).items():
                table[signal][name] = row / unit[signal, name]
                shift = shift + table[signal][name] @ origin[signal, name]
        if "l1" in table:
            table.setdefault("target", 0)
        for key in ("min", "max", "target"):
            if key in table:
                table[key] = table[key] + shift


# In the order in which they are added.
_FEATURES = {
    "sparse": _sparse,
    "light": _light,
    "rates": _rates,
    "soft": lambda rng, project: _state_bounds(rng, project, soft=True),
    "hard": lambda rng, project: _state_bounds(rng, project, soft=False),
    "terminal": _terminal,
    "rows": _rows,
    "linear": _linear,
    "scaled": lambda rng, project: _rescale(rng, project, lambda role, name: None),
    "split": lambda rng, project: _rescale(rng, project, lambda role, name: role),
    "own": _own,
    "barely": _barely,
    "edge": _edge,
    "impossible": lambda rng, project: _edge(rng, project, -rng.uniform(0.05, 0.5)),
    "units": _units,
}
