"""A drawing of the network."""

from collections.abc import Mapping

import numpy as np
from scipy import sparse

from netdmpc._arrays import Floats
from netdmpc.model._partition import reads
from netdmpc.model._project import Project
from netdmpc.report._panels import Figure, text

PIVOTS = 40
MOST_RELAXED = 800
MOST_LABELLED = 40


def _positions(count: int, edges: list[tuple[int, int]]) -> Floats:
    """Distances on the page that resemble distances in the graph."""
    ends = np.array(edges, int).reshape(-1, 2).T
    graph = sparse.csr_matrix((np.ones(len(edges)), tuple(ends)), (count, count))
    pivots = np.arange(count) if count <= MOST_RELAXED else np.linspace(0, count - 1, PIVOTS).astype(int)
    hops = sparse.csgraph.shortest_path(graph, directed=False, unweighted=True, indices=pivots)
    hops[np.isinf(hops)] = hops[np.isfinite(hops)].max() + 1
    squares = hops**2
    centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
    points = np.random.default_rng(0).normal(0, 1e-3, (count, 2))
    _, sizes, axes = np.linalg.svd(centred, full_matrices=False)
    points[:, : len(sizes)] += axes[:2].T * np.sqrt(sizes[:2] / 2)
    if 1 < count <= MOST_RELAXED:
        pull = 1 / np.where(hops > 0, squares, np.inf)
        for _ in range(60):
            apart = np.maximum(np.hypot(*(axis[:, None] - axis for axis in points.T)), 1e-9)
            push = pull * hops / apart
            points = (pull @ points + push.sum(1)[:, None] * points - push @ points) / pull.sum(1)[:, None]
    return points


def graph_figure(project: Project, colours: Mapping[str, str]) -> Figure:
    index = {name: k for k, name in enumerate(project.subsystems)}
    edges = sorted(
        {
            (min(index[a], index[b]), max(index[a], index[b]))
            for a, named in reads(project).items()
            for b in named
        }
    )
    x, y = _positions(len(index), edges).round(3).T.tolist()
    few = len(index) <= MOST_LABELLED
    links = {
        key: [value for a, b in edges for value in (axis[a], axis[b], None)]
        for key, axis in (("x", x), ("y", y))
    }
    hidden = {"visible": False}
    return {
        "data": [
            links | {"mode": "lines", "line": {"color": "#aaa", "width": 1}, "hoverinfo": "skip"},
            {
                "x": x,
                "y": y,
                "mode": "markers+text" if few else "markers",
                "text": [text(name) for name in index],
                "textposition": "top center",
                "hoverinfo": "text",
                "cliponaxis": False,
                "marker": {
                    "size": 18 if few else 7,
                    "color": [colours[name] for name in index],
                    "line": {"color": "#555", "width": 1},
                },
            },
        ],
        "layout": {
            "height": 170 if np.ptp(y) < 0.3 else 320 if few else 480,
            "margin": {"l": 40, "r": 40, "t": 30, "b": 10},
            "showlegend": False,
            "plot_bgcolor": "white",
            "xaxis": hidden,
            "yaxis": hidden | {"scaleanchor": "x"},
        },
    }
