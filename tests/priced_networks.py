"""Seeded random projects with prices, outputs, dead time and move blocks, in plain units."""

import numpy as np

from tests.networks import random_project
from tests.reference_model import count, names


def _varying(rng, project, size, draw):
    """One value, or a time series that may end within the horizon."""
    return draw((rng.integers(2, project["horizon"] + 8), size) if rng.random() < 0.7 else size)


def _driven(project):
    return {name: part for name, part in project["subsystems"].items() if count(part, "inputs")}


def _add_rows(rng, project, kind):
    """A new table, which is often a meter on all inputs, and its number of rows."""
    size, driven = int(rng.integers(1, 3)), _driven(project)
    table = {"u": {j: np.ones((1, count(part, "inputs"))) for j, part in driven.items()}}
    if rng.random() < 0.6:
        table, parts = {}, project["subsystems"]
        for key, signals in (("x", "states"), ("u", "inputs")):
            members = [j for j in parts if count(parts[j], signals) and rng.random() < 0.4]
            if members or (key == "u" and not table):
                members = members or list(driven)
                table[key] = {j: rng.normal(size=(size, count(parts[j], signals))) / 2 for j in members}
    tables = project.setdefault(kind, {})
    tables[f"c{len(tables)}"] = table
    return table, len(next(iter(next(iter(table.values())).values())))


def _soft(rng):
    return [{"linear": 20.0}, {"quadratic": 1e3}, {"linear": 3.0, "quadratic": 50.0}][rng.integers(3)]


def transfer(rng, project):
    parts, h = project["subsystems"], project["sample_time"]
    part = {"inputs": ["u1"], "outputs": ["y1", "y2"], "R": 0.3, "u_min": -1.0, "u_max": 1.5, "transfer": []}
    part |= {"Qy": rng.uniform(0.5, 5, 2), "y_ref": rng.normal(size=2), "y_op": rng.normal(size=2)}
    parts["column"] = part
    for output in ("y1", "y2", *rng.choice(part["outputs"], 3).tolist()):
        source = str(rng.choice(list(_driven(project))))
        signals = names(parts[source], "inputs") + names(parts[source], "disturbances")
        gain, lag = float(rng.normal()), float(h * 10 ** rng.uniform(-1, 1.5))
        forms = [
            {"gain": gain, "time_constant": lag},
            {"gain": gain},
            {"num": [-gain * lag, gain], "den": [lag**2, lag, 1]},
            {"num": [gain * h, gain], "den": [lag, 1]},
            {"num": [gain / 5], "den": [lag, 1, 0]},
        ]
        entry = {"output": output, "input": str(rng.choice(signals)), **forms[rng.integers(len(forms))]}
        entry["delay"] = float(h * rng.choice([0, rng.integers(4), rng.uniform(0, 6)]))
        if not any(
            (e["output"], e["input"], e.get("from", "column")) == (output, entry["input"], source)
            for e in part["transfer"]
        ):
            part["transfer"].append(entry | ({} if source == "column" else {"from": source}))


def outputs(rng, project):
    parts = project["subsystems"]
    for part in (part for part in parts.values() if "A" in part):
        p, n = int(rng.integers(1, 3)), count(part, "states")
        part |= {"C": rng.normal(size=(p, n)), "measured": names(part, "states")}
        factor = rng.normal(size=(p, p))
        part["Qy"] = factor @ factor.T if rng.random() < 0.3 else rng.uniform(0, 5, p)
        for other, link in part.get("from", {}).items():
            if rng.random() < 0.4:
                link["C"] = rng.normal(size=(p, count(parts[other], "states"))) / 3
            if rng.random() < 0.2:
                link["C_self"] = rng.normal(size=(p, n)) / 3
        if rng.random() < 0.5:
            del part["Q"]
        if rng.random() < 0.4:
            part["y_op"] = rng.normal(size=p) / 3
        if rng.random() < 0.6:
            part["y_ref"] = _varying(rng, project, p, lambda size: rng.normal(size=size))
        if rng.random() < 0.6:
            soft = rng.random() < 0.6
            width = 0.3 if soft else 1.5
            part["y_min"] = -rng.uniform(width, 3 * width, p)
            part["y_max"] = width * _varying(rng, project, p, lambda size: rng.uniform(1, 3, size))
            part |= {"y_soft": _soft(rng)} if soft else {}


def dead_time(rng, project):
    for part in _driven(project).values():
        m = count(part, "inputs")
        steps = rng.uniform(0, rng.choice([2, project["horizon"] + 4]), m)
        whole = project["time"] == "discrete" or rng.random() < 0.3
        part["input_delay"] = project["sample_time"] * (steps.round() if whole else steps)
        part["u_prev"] = rng.uniform(-0.2, 0.2, m)


def collocation(rng, project):
    if project["time"] == "discrete":
        for part in (part for part in project["subsystems"].values() if "A" in part):
            part["A"] = part["A"] - np.eye(len(part["A"]))
    project |= {"time": "continuous", "discretisation": "collocation"}


def blocks(rng, project):
    for part in _driven(project).values():
        lengths = rng.integers(1, 5, rng.integers(1, 5))
        part["move_blocks"] = lengths[np.cumsum(lengths) <= project["horizon"]].tolist() or [1]
        if rng.random() < 0.5:
            part["u_max"] = _varying(rng, project, count(part, "inputs"), lambda s: rng.uniform(0.1, 1, s))


def rates(rng, project):
    for part in _driven(project).values():
        m = count(part, "inputs")
        part |= {"du_min": -rng.uniform(0.1, 1, m), "du_max": rng.uniform(0.1, 1, m)}
        part |= {"R_du": rng.uniform(0.05, 2, m)} if rng.random() < 0.3 else {}


def prices(rng, project):
    def draw(size):
        # A tariff has a few levels, and so ties.
        return rng.choice([-0.5, 0.0, 1.0, 3.0], size) if rng.random() < 0.4 else 2 * rng.normal(size=size)

    for part in _driven(project).values():
        part["u_price"] = _varying(rng, project, count(part, "inputs"), draw)
    if rng.random() < 0.5:
        table, size = _add_rows(rng, project, "costs")
        table["price"] = _varying(rng, project, size, draw)


def costs(rng, project):
    table, size = _add_rows(rng, project, "costs")
    table |= {
        key: rng.uniform(0.2, 5, size) for key in rng.permutation(["l1", "l2"])[: rng.integers(1, 3)].tolist()
    }
    table["target"] = _varying(rng, project, size, lambda size: rng.normal(size=size) / 2)


def peaks(rng, project):
    for _ in range(rng.integers(1, 3)):
        table, size = _add_rows(rng, project, "costs")
        table["peak"] = 10 ** rng.uniform(-1, 2, size)
        if rng.random() < 0.7:
            table["target"] = _varying(rng, project, size, lambda size: rng.normal(size=size) / 2)
        if rng.random() < 0.3:
            table |= {str(rng.choice(["l1", "l2", "price"])): rng.uniform(0.2, 2, size)}


def constraints(rng, project):
    table, size = _add_rows(rng, project, "constraints")
    table["min"] = _varying(rng, project, size, lambda size: rng.uniform(-2, 0.1, size))
    table["max"] = _varying(rng, project, size, lambda size: rng.uniform(0.1, 2, size))
    table |= {"soft": _soft(rng)} if rng.random() < 0.3 else {}


def linear(rng, project):
    """No weights, and states that must stay within a band."""
    for part in project["subsystems"].values():
        for key in part.keys() & {"Q", "R", "R_du", "Qy"}:
            part[key] = 0.0
        if "A" in part and rng.random() < 0.6:
            n, soft = count(part, "states"), rng.random() < 0.6
            width = 0.3 if soft else 1.5
            part |= {"x_min": -rng.uniform(width, 3 * width, n), "x_max": rng.uniform(width, 3 * width, n)}
            part |= {"x_soft": {"linear": 10 ** rng.uniform(0, 3)}} if soft else {}


def open_ended(rng, project):
    """Inputs without some of their bounds, so that a linear program may have no optimum."""
    for part in _driven(project).values():
        for key in ("u_min", "u_max"):
            if rng.random() < 0.4:
                del part[key]


def late(rng, project):
    project["control"] = {"delay_compensation": True}


ALONE = (transfer, outputs, collocation, dead_time, blocks, rates, prices, costs, peaks, constraints, late)
KINDS = {feature.__name__: (feature,) for feature in ALONE if feature not in (rates, late)} | {
    "collocation, dead time": (collocation, dead_time),
    "linear": (prices, linear),
    "linear, peaks": (prices, peaks, linear),
    "linear, only peaks": (peaks, linear),
    "linear, peaks, rates": (prices, peaks, rates, linear),
    "linear, blocks": (prices, blocks, linear),
    "linear, open-ended": (prices, peaks, linear, open_ended),
    "peaks, rates": (peaks, rates),
    "mixed": ALONE,
    "mixed, linear": (*ALONE, linear),
}


def kind_of(seed):
    return list(KINDS)[seed % len(KINDS)]


def priced_project(seed):
    rng, kind = np.random.default_rng([seed, 4]), kind_of(seed)
    project = random_project(seed, count=int(rng.integers(2, 5))) | {"horizon": int(rng.integers(1, 25))}
    if project["time"] == "continuous":
        project["discretisation"] = "held"
    for feature in KINDS[kind]:
        if not kind.startswith("mixed") or feature is linear or rng.random() < 0.6:
            feature(rng, project)
    return project
