"""Seeded networks of any size."""

from itertools import combinations
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc.project._network import Network

MEAN_DEGREE = 2.25
# H, R, D, Tt, Tg and the input limit of the four areas of Riverso and Ferrari-Trecate.
AREAS = (
    (12, 0.05, 0.7, 0.65, 0.1, 0.5),
    (10, 0.0625, 0.9, 0.4, 0.1, 0.65),
    (8, 0.08, 0.9, 0.3, 0.1, 0.65),
    (8, 0.08, 0.7, 0.6, 0.1, 0.55),
)


def _geometric_edges(
    count: int, rng: np.random.Generator, degree: float = MEAN_DEGREE
) -> list[tuple[int, int]]:
    """Random points in a square: their shortest spanning tree, then the shortest other edges."""
    from scipy import sparse, spatial

    if count < 1:
        raise InputError("a network needs at least one subsystem")
    points = rng.random((count, 2))
    cells = spatial.Delaunay(points).simplices.tolist() if count > 3 else [range(count)]
    edges = sorted({pair for cell in cells for pair in combinations(sorted(cell), 2)})
    if not edges:
        return []
    lengths = np.linalg.norm(np.subtract(*points[np.transpose(edges)]), axis=1)
    tree = sparse.csgraph.minimum_spanning_tree(
        sparse.csr_matrix((lengths, np.transpose(edges)), (count, count))
    )
    chosen = {(int(min(pair)), int(max(pair))) for pair in zip(*tree.nonzero(), strict=True)}
    spare = [edges[k] for k in np.argsort(lengths) if edges[k] not in chosen]
    return sorted([*chosen, *spare[: round(degree * count / 2) - len(chosen)]])


def _state_matrix(blocks: dict[tuple[int, int], Floats], sizes: list[int]) -> Any:
    from scipy import sparse

    starts = np.cumsum([0, *sizes])
    places = [
        np.indices(block.shape).reshape(2, -1) + starts[[i, j], None] for (i, j), block in blocks.items()
    ]
    values = np.concatenate([block.ravel() for block in blocks.values()])
    return sparse.csr_array((values, tuple(np.hstack(places))), shape=(starts[-1], starts[-1]))


def random_network(subsystems: int, seed: int = 0, input_bounds: float = 1.0) -> Network:
    """The random network of Giselsson's paper, with a feasible `x0`.

    The recipe leaves hardly any bound active. `input_bounds` scales the input bounds: 0.03 makes
    many of them so.
    """
    from scipy.sparse.linalg import eigs

    rng = np.random.default_rng(seed)
    edges = _geometric_edges(subsystems, rng)
    n, m = rng.integers(10, 21, subsystems).tolist(), rng.integers(3, 5, subsystems).tolist()
    pairs = [(i, i) for i in range(subsystems)] + edges + [(j, i) for i, j in edges]
    a = {(i, j): rng.uniform(-0.7, 1.3, (n[i], n[j])) for i, j in pairs}
    radius = abs(eigs(_state_matrix(a, n), k=1, v0=np.ones(sum(n)), return_eigenvectors=False)[0])
    # Rounded, so that the last digits of the eigenvalue solver do not reach the model.
    scale = round(1.15 / radius, 10)
    tables: list[dict[str, Any]] = [
        {
            "Q": rng.uniform(1, 1e6, n[i]),
            "R": rng.uniform(1, 1e6, m[i]),
            "x_min": rng.uniform(-1, -0.4, n[i]),
            "x_max": rng.uniform(0.4, 1, n[i]),
            "u_min": rng.uniform(-1, -0.4, m[i]) * input_bounds,
            "u_max": rng.uniform(0.4, 1, m[i]) * input_bounds,
            "from": {},
        }
        for i in range(subsystems)
    ]
    for i, j in pairs:
        a[i, j] *= scale
        table = tables[i] if i == j else tables[i]["from"].setdefault(f"s{j + 1}", {})
        table |= {"A": a[i, j], "B": rng.uniform(-1, 1, (n[i], m[j]))}
    limits = [np.concatenate([table[key] for table in tables]) for key in ("x_min", "x_max")]
    for table, x0 in zip(tables, _feasible_state(a, n, limits, 10, rng), strict=True):
        table["x0"] = x0
    named = {f"s{i + 1}": table for i, table in enumerate(tables)}
    return Network.from_dict({"sample_time": 1.0, "horizon": 10, "time": "discrete", "subsystems": named})


def random_state(network: Network, seed: int) -> dict[str, Floats]:
    """Another feasible initial state of a `random_network`."""
    parts = network._project.subsystems
    index = {name: k for k, name in enumerate(parts)}
    a = {(index[name], index[name]): part.A for name, part in parts.items()}
    a |= {(index[name], index[j]): link.A for name, part in parts.items() for j, link in part.links.items()}
    limits = [
        np.concatenate([part.signals[key].at(0) for part in parts.values()]) for key in ("x_min", "x_max")
    ]
    if not (np.isfinite(limits).all() and (limits[0] < 0).all() and (limits[1] > 0).all()):
        raise InputError("random_state needs finite state bounds around zero, as random_network makes them")
    sizes = [len(part.states) for part in parts.values()]
    states = _feasible_state(a, sizes, limits, network.horizon, np.random.default_rng([seed, 1]))
    return dict(zip(parts, states, strict=True))


def _feasible_state(
    a: dict[tuple[int, int], Floats],
    sizes: list[int],
    limits: list[Floats],
    horizon: int,
    rng: np.random.Generator,
) -> list[Floats]:
    """Uniform within the bounds, then shrunk locally until zero input is feasible."""
    matrix, (low, high) = _state_matrix(a, sizes), limits
    start, blamed = rng.uniform(low, high), np.zeros(len(low), bool)
    while True:
        x, outside = start, np.zeros(len(low), bool)
        for _ in range(horizon):
            x = matrix @ x
            outside |= (x < low) | (x > high)
        if not outside.any():
            return np.split(start, np.cumsum(sizes)[:-1])
        blamed = abs(matrix).T @ (blamed | outside) > 0
        start[blamed] *= 0.8


def power_grid(areas: int, seed: int = 0) -> Network:
    """Power areas of the published kinds on a random geometric graph, each meeting a new load."""
    rng = np.random.default_rng(seed)
    edges = _geometric_edges(areas, rng)
    tables: list[dict[str, Any]] = []
    inertias = []
    for kind, load in zip(rng.integers(len(AREAS), size=areas), rng.uniform(-0.2, 0.2, areas), strict=True):
        h, droop, damping, turbine, governor, limit = AREAS[kind]
        inertias.append(2 * h)
        tables.append(
            {
                "states": ["theta", "omega", "pm", "pv"],
                "inputs": ["pref"],
                "A": [
                    [0, 1, 0, 0],
                    [0, -damping / (2 * h), 1 / (2 * h), 0],
                    [0, 0, -1 / turbine, 1 / turbine],
                    [0, -1 / (droop * governor), 0, -1 / governor],
                ],
                "B": [[0], [0], [0], [1 / governor]],
                "E": [[0], [-1 / (2 * h)], [0], [0]],
                "Q": [500, 0.01, 0.01, 10],
                "R": 10,
                "x_min": [-0.1, None, None, None],
                "x_max": [0.1, None, None, None],
                "u_min": -limit,
                "u_max": limit,
                "disturbance": load,
                "x_ref": [0, 0, load, load],
                "u_ref": load,
                "from": {},
            }
        )
    for pair, stiffness in zip(edges, rng.integers(2, 5, len(edges)), strict=True):
        for i, j in (pair, pair[::-1]):
            tie = np.zeros((4, 4))
            tie[1, 0] = stiffness / inertias[i]
            tables[i]["from"][f"area{j + 1}"] = {"A": tie, "A_self": -tie}
    named = {f"area{i + 1}": table for i, table in enumerate(tables)}
    return Network.from_dict({"sample_time": 1.0, "horizon": 15, "time": "continuous", "subsystems": named})
