"""Seeded random projects, and the cases with known optima."""

import json
import tomllib
from pathlib import Path

import numpy as np

CASES = Path(__file__).parent / "cases"
_FILES = {
    file.stem: file
    for file in CASES.rglob("*")
    if file.suffix in (".toml", ".json")
    and not file.name.endswith(".expected.json")
    and file.parent.name != "series"
}
ALL_CASES = sorted(_FILES)
NAMES = ["n1", "n10", "kühler 2", "n", "gateway", "a.b", "n100", "ω"]
SHAPES = ["single", "chain", "one-way", "inputs only", "islands", "complete", "sparse"]


def case(name):
    file = _FILES[name]
    return (tomllib.loads if file.suffix == ".toml" else json.loads)(file.read_text())


def expected(name):
    return json.loads(_FILES[name].with_suffix(".expected.json").read_text())


def _pairs(rng, shape, names):
    everyone = [(a, b) for a in names for b in names if a != b]
    chain = list(zip(names[1:], names, strict=False))
    if shape == "complete":
        return everyone
    if shape == "sparse":
        return [pair for pair in everyone if rng.random() < 0.3]
    if shape == "one-way":
        return chain
    if shape == "islands":
        del chain[len(chain) // 2]
    return chain + [(b, a) for a, b in chain]


def random_project(seed, shape=None, count=None):
    """Diagonal positive weights and input bounds: always feasible."""
    rng = np.random.default_rng(seed)
    shape = shape or SHAPES[seed % len(SHAPES)]
    names = NAMES[: 1 if shape == "single" else count or rng.integers(2, 8)]
    continuous = rng.random() < 0.3
    parts = {}
    for index, name in enumerate(names):
        n, m = rng.integers(1, 5), rng.integers(1 if index == 0 else 0, 3)
        a = rng.normal(size=(n, n))
        a *= rng.uniform(0.4, 1.1) / np.abs(np.linalg.eigvals(a)).max()
        part = {"A": a - continuous * np.eye(n), "Q": 10 ** rng.uniform(-1, 2, n), "x0": rng.normal(size=n)}
        if m:
            part |= {
                "B": rng.normal(size=(n, m)),
                "R": 10 ** rng.uniform(-1, 1, m),
                "u_ref": rng.normal(size=m) / 5,
            }
            part |= {"u_min": -rng.uniform(0.2, 2, m), "u_max": rng.uniform(0.2, 2, m)}
        if rng.random() < 0.4:
            part |= {
                "E": rng.normal(size=(n, 1)),
                "disturbance": rng.normal(size=1) / 3,
                "x_ref": rng.normal(size=n) / 3,
            }
        parts[name] = part
    strength = rng.uniform(0.05, 0.4) / (np.sqrt(len(names)) if shape == "complete" else 1)
    for name, other in _pairs(rng, shape, names):
        n, link = len(parts[name]["A"]), {}
        for key, chance in (
            ("A", shape != "inputs only"),
            ("B", 1 if shape == "inputs only" else 0.4),
            ("E", 0.4),
        ):
            if key in parts[other] and rng.random() < chance:
                link[key] = strength * rng.normal(size=(n, parts[other][key].shape[1]))
        if "A" in link and rng.random() < 0.3:
            link["A_self"] = -strength * np.eye(n) / 2
        parts[name].setdefault("from", {})[other] = link
    timing = {
        "sample_time": 0.5,
        "horizon": int(rng.integers(1, 13)),
        "time": "continuous" if continuous else "discrete",
    }
    return {**timing, "subsystems": parts}


def _dense(rng, size, rank):
    factor = rng.normal(size=(size, rank))
    return factor @ factor.T


def featured_project(seed):
    """A random project with every feature mixed in. Its optimum is unique, if there is one."""
    project, rng = random_project(seed), np.random.default_rng([seed, 1])
    parts = project["subsystems"]

    def sometimes(chance):
        return rng.random() < chance

    for part in parts.values():
        n, m = len(part["A"]), len(part.get("R", ()))
        if sometimes(0.4):
            part["Q"] = [
                part["Q"] * rng.integers(0, 2, n),
                _dense(rng, n, n),
                _dense(rng, n, 1),
                part["Q"] * 10.0 ** rng.integers(-4, 1, n),
            ][rng.integers(4)]
        if m and sometimes(0.15):
            part["R"] = _dense(rng, m, m + 1)
        if sometimes(0.3):
            part["Qf"] = "riccati" if m and np.ndim(part["Q"]) == 1 and part["Q"].all() else _dense(rng, n, n)
        if m and sometimes(0.3):
            part["R_du"] = _dense(rng, m, m + 1) if sometimes(0.3) else rng.uniform(0.05, 2)
            if sometimes(0.5) and not isinstance(part.get("Qf"), str):
                part["R"] = 0
        if m and sometimes(0.3):
            part |= {
                "du_min": -rng.uniform(0.1, 1, m),
                "du_max": rng.uniform(0.1, 1, m),
                "u_prev": rng.uniform(-0.2, 0.2, m),
            }
        if sometimes(0.5):
            soft = sometimes(0.5)
            width = 0.3 if soft else 1.5
            part |= {"x_min": -rng.uniform(width, 3 * width, n), "x_max": rng.uniform(width, 3 * width, n)}
            if soft:
                part["x_soft"] = [{"linear": 20.0}, {"quadratic": 1e4}, {"linear": 3.0, "quadratic": 50.0}][
                    rng.integers(3)
                ]
        if m and sometimes(0.1):
            part |= {"xf_min": -0.7, "xf_max": 0.7}
        if sometimes(0.2):
            part["x_ref"] = rng.normal(size=(4, n)) / 2
        if sometimes(0.2):
            part["x_op"] = rng.normal(size=n) / 4
            if m:
                part["u_op"] = rng.uniform(-0.1, 0.1, m)

    for index in range(rng.integers(0, 4)):
        members, size = rng.permutation(list(parts))[: rng.integers(1, 4)].tolist(), rng.integers(1, 3)
        rows = {
            "u": {
                j: rng.normal(size=(size, len(parts[j]["u_min"])))
                for j in members
                if "B" in parts[j] and sometimes(0.6)
            }
        }
        if not rows["u"] or sometimes(0.3):
            rows["x"] = {j: rng.normal(size=(size, len(parts[j]["A"]))) / 3 for j in members}
        if sometimes(0.3):
            project.setdefault("costs", {})[f"c{index}"] = {**rows, "l1": rng.uniform(0.2, 5), "target": 0.1}
        else:
            soft = {"soft": {"linear": 5.0, "quadratic": 100.0}} if sometimes(0.4) else {}
            project.setdefault("constraints", {})[f"c{index}"] = {
                **rows,
                "min": -rng.uniform(0.3, 2),
                "max": rng.uniform(0.3, 2),
                **soft,
            }
    return project
