"""Seeded plants of any size, of the kinds in tests/cases. Each function gives a project as tables."""

from functools import partial
from math import isqrt

import numpy as np

from netdmpc.examples._generators import _geometric_edges

# Inertia, droop, damping, turbine time constant and input bound (Riverso and Ferrari-Trecate).
_AREAS = [
    (12, 0.05, 0.7, 0.65, 0.5),
    (10, 0.0625, 0.9, 0.4, 0.65),
    (8, 0.08, 0.9, 0.3, 0.65),
    (8, 0.08, 0.7, 0.6, 0.55),
]


def _project(sample_time, horizon, time, parts):
    return {"sample_time": sample_time, "horizon": horizon, "time": time, "subsystems": parts}


def _mesh(rng, count, extra, planar):
    """Each node's neighbours in a tree with some further edges: at random, or between near points."""
    if planar:
        edges = _geometric_edges(count, rng, 2 * (count + extra) / count)
    else:
        edges = [(i, int(rng.integers(i))) for i in range(1, count)]
        edges += rng.integers(count, size=(extra, 2)).tolist()
    neighbours = [set() for _ in range(count)]
    for i, j in edges:
        if i != j:
            neighbours[i].add(j)
            neighbours[j].add(i)
    return [sorted(others) for others in neighbours]


def _exchange(size, row, gain):
    """A flow into state `row`, in proportion to the difference of the first states."""
    link = np.zeros((size, size))
    link[row, 0] = gain
    return {"A": link.tolist(), "A_self": (-link).tolist()}


def _prices(prices):
    return {f"price{name}": {"u": {name: [[1]]}, "l1": price} for name, price in prices.items()}


def zones(count=14, seed=0, cost="quadratic", planar=False):
    """Rooms with a soft comfort band. `cost` is `quadratic`, `boiler` (priced and shared) or `linear`."""
    rng, parts = np.random.default_rng(seed), {}
    for i, others in enumerate(_mesh(rng, count, round(0.65 * count), planar)):
        air, wall, window = rng.uniform(1500, 2500), rng.uniform(3e4, 6e4), rng.uniform(0.03, 0.06)
        parts[f"z{i}"] = {
            "states": ["air", "wall"],
            "inputs": ["heat"],
            "A": [[-(0.4 + window) / air, 0.4 / air], [0.4 / wall, -0.43 / wall]],
            "B": [[1 / air], [0]],
            "E": [[window / air], [0.03 / wall]],
            "disturbance": [2.0],
            "Q": 0,
            "R": {"quadratic": 1, "boiler": 0.1, "linear": 0}[cost],
            "x_min": [21, None],
            "x_max": [25, None],
            "x_soft": {"linear": 100},
            "u_min": 0,
            "u_max": 3,
            "x0": [rng.uniform(20.5, 22.5), rng.uniform(19, 21)],
            "from": {f"z{j}": _exchange(2, 0, 0.08 / air) for j in others},
        }
    project = _project(900, 24, "continuous", parts)
    if cost != "quadratic":
        project["costs"] = _prices(dict.fromkeys(parts, 1))
    if cost == "boiler":
        project["constraints"] = {"boiler": {"u": {name: [[1]] for name in parts}, "max": 1.35 * count}}
    return project


def platoon(count=12, seed=0):
    """Cars that each follow the one ahead, with a lagging engine and a limit on jerk."""
    rng, parts = np.random.default_rng(seed), {}
    for i in range(count):
        lag = rng.uniform(0.3, 0.6)
        parts[f"car{i}"] = {
            "states": ["gap", "speed", "acceleration"],
            "A": [[0, -1, 0], [0, 0, 1], [0, 0, -1 / lag]],
            "B": [[0], [0], [1 / lag]],
            "Q": [1, 1, 0],
            "R": 0.1,
            "x_min": [-3, None, None],
            "x_max": [None, 2.5, None],
            "u_min": -3,
            "u_max": 1.5,
            "du_min": -0.6,
            "du_max": 0.6,
            "x0": [rng.uniform(-1.5, 5), rng.uniform(-0.7, 0.7), 0],
            "from": {f"car{i - 1}": {"A": [[0, 1, 0], [0, 0, 0], [0, 0, 0]]}} if i else {},
        }
    return _project(0.2, 25, "continuous", parts)


def water(count=14, seed=0):
    """A tree of tanks, each filled by a pump from its parent. Only pumping costs anything."""
    rng, parts = np.random.default_rng(seed), {}
    demand, children = rng.uniform(0.5, 1.5, count).tolist(), [[] for _ in range(count)]
    flow = demand.copy()
    for i in range(count - 1, 0, -1):
        parent = rng.integers(max(0, i - 3), i)
        children[parent].append(i)
        flow[parent] += flow[i]
    for i in range(count):
        gain = 1 / rng.uniform(3, 8)
        parts[f"t{i}"] = {
            "A": [[1]],
            "B": [[gain]],
            "E": [[-gain]],
            "disturbance": [demand[i]],
            "Q": 0,
            "R": 0.01,
            "R_du": 1,
            "x_min": 1,
            "x_max": 4,
            "u_min": 0,
            "u_max": 1.4 * flow[i],
            "u_prev": flow[i],
            "x0": [rng.uniform(1.3, 3.5)],
            "from": {f"t{j}": {"B": [[-gain]]} for j in sorted(children[i])},
        }
    prices = {name: rng.uniform(0.5, 2) for name in parts}
    return _project(3600, 24, "discrete", parts) | {"costs": _prices(prices)}


def canal(count=7, seed=0):
    """Pools whose inflow arrives three steps late, and is drawn from the pool above."""
    rng, parts = np.random.default_rng(seed), {}
    # The first gate carries every offtake, so a longer canal has smaller ones.
    share = min(1, 7 / count)
    for i in range(count):
        gain = rng.uniform(0.01, 0.03)
        outflow = [[-gain], [0], [0], [0]]
        parts[f"pool{i}"] = {
            "A": [[1, 0, 0, gain], [0, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]],
            "B": [[0], [1], [0], [0]],
            "E": outflow,
            "disturbance": [share * rng.uniform(0, 0.25)],
            "Q": [100, 0, 0, 0],
            "R": 0,
            "R_du": 1,
            "u_min": -2,
            "u_max": 2,
            "du_min": -0.3,
            "du_max": 0.3,
            "x_min": [-0.15, None, None, None],
            "x_max": [0.15, None, None, None],
            "x0": [rng.uniform(-0.08, 0.08), 0, 0, 0],
            "from": {f"pool{i + 1}": {"B": outflow}} if i + 1 < count else {},
        }
    return _project(240, 36, "discrete", parts)


def lattice(count=25, seed=0):
    """Diffusion between cells on a square grid, whose last row may be short."""
    rng, side = np.random.default_rng(seed), isqrt(count - 1) + 1
    names = {divmod(k, side): "c{}_{}".format(*divmod(k, side)) for k in range(count)}
    parts = {}
    for (i, j), name in names.items():
        around = [(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)]
        parts[name] = {
            "A": [[-0.02]],
            "B": [[1]],
            "Q": 1,
            "R": 0.01,
            "u_min": -0.5,
            "u_max": 0.5,
            "du_min": -0.1,
            "du_max": 0.1,
            "x0": [rng.uniform(-3, 3)],
            "from": {names[cell]: _exchange(1, 0, 0.2) for cell in around if cell in names},
        }
    return _project(0.5, 15, "continuous", parts)


def grid(count=30, seed=0, frequency=0.004, planar=False):
    """Power areas after a step in their loads, with a bound on the lightly weighted frequency.

    A `planar` grid has 1.4 lines a bus, as the IEEE test systems have 1.2 to 1.5.
    """
    rng, parts = np.random.default_rng(seed), {}
    for i, others in enumerate(_mesh(rng, count, round(0.4 * count) if planar else count // 6, planar)):
        inertia, droop, damping, turbine, most = _AREAS[rng.integers(len(_AREAS))]
        load, gain = round(rng.uniform(-0.25, 0.25), 3), 0.5 / inertia
        parts[f"area{i + 1}"] = {
            "states": ["theta", "omega", "pm", "pv"],
            "inputs": ["pref"],
            "A": [
                [0, 1, 0, 0],
                [0, -damping * gain, gain, 0],
                [0, 0, -1 / turbine, 1 / turbine],
                [0, -10 / droop, 0, -10],
            ],
            "B": [[0], [0], [0], [10]],
            "E": [[0], [-gain], [0], [0]],
            "Q": [500, 0.01, 0.01, 10],
            "R": 10,
            "x_min": [-0.1, -frequency, None, None],
            "x_max": [0.1, frequency, None, None],
            "u_min": -most,
            "u_max": most,
            "disturbance": [load],
            "x_ref": [0, 0, load, load],
            "u_ref": [load],
            "from": {f"area{j + 1}": _exchange(4, 1, 2 * gain) for j in others},
        }
    return _project(1.0, 15, "continuous", parts)


def masses(count=20, seed=0):
    """A chain of masses and springs between two walls, with weak actuators."""
    rng = np.random.default_rng(seed)
    parts = {
        f"m{i}": {
            "A": [[0, 1], [-2, 0]],
            "B": [[0], [1]],
            "Q": 1,
            "R": 1,
            "x_min": -4,
            "x_max": 4,
            "u_min": -0.5,
            "u_max": 0.5,
            "x0": rng.uniform(-1.5, 1.5, 2).round(2).tolist(),
            "from": {f"m{j}": {"A": [[0, 0], [1, 0]]} for j in (i - 1, i + 1) if 1 <= j <= count},
        }
        for i in range(1, count + 1)
    }
    return _project(0.2, 15, "continuous", parts)


# Other seeds of each case, as `LIKE[name](seed=1)`.
LIKE = {
    "zones14": partial(zones, 14),
    "zones10-boiler": partial(zones, 10, cost="boiler"),
    "zones10-linear": partial(zones, 10, cost="linear"),
    "platoon12": partial(platoon, 12),
    "platoon100": partial(platoon, 100),
    "water14": partial(water, 14),
    "canal7": partial(canal, 7),
    "lattice25": partial(lattice, 25),
    "lattice225": partial(lattice, 225),
    "grid30-false-solved": partial(grid, 30),
    "masses20b": partial(masses, 20),
}
