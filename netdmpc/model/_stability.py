"""Whether holding the neighbours' states over a step makes a stable plant unstable."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from netdmpc._arrays import Floats, spans
from netdmpc.model._discretise import discretise, own_matrix
from netdmpc.model._subsystem import Subsystem

# Rounding moves a repeated eigenvalue at one by about this much.
MARGIN = 1e-5
# With more states the spectral radius is taken from the growth over twice so many steps. An integrator
# or two grows too, so the margin is then wider.
MOST_DENSE, STEPS, WIDE_MARGIN = 400, 1000, 2e-3


def growth_from_holding(parts: Mapping[str, Subsystem], sample_time: float) -> float | None:
    """The factor by which the held model grows in a step, if the plant itself does not grow."""
    from scipy import sparse

    worst = None
    for names in _loops(parts):
        models = {name: discretise(parts, name, parts, sample_time, "held").A for name in names}
        held = stacked(models, {name: len(parts[name].states) for name in names})
        growth = _growth(held.__matmul__, held.shape[0])
        if growth is None:
            continue
        slopes = {
            name: {name: own_matrix(parts[name], parts)}
            | {j: link.A for j, link in parts[name].links.items()}
            for name in names
        }
        half = stacked(slopes, {name: len(parts[name].states) for name in names}) * (sample_time / 2)
        try:
            backward = sparse.linalg.splu((sparse.eye_array(half.shape[0]) - half).tocsc()).solve
        except RuntimeError:
            continue
        # The trapezoidal rule is stable exactly where the plant is.
        if _growth(lambda x, solve=backward: 2 * solve(x) - x, half.shape[0]) is None:  # type: ignore[misc]
            worst = max(worst or 0.0, growth)
    return worst


def stacked(blocks: Mapping[str, Mapping[str, Floats]], widths: Mapping[str, int]) -> Any:
    """One sparse matrix from row -> column -> block. Columns that have no width are left out."""
    from scipy import sparse

    places = spans(widths)
    height, entries = 0, [(np.zeros(0), np.zeros(0, int), np.zeros(0, int))]
    for row_blocks in blocks.values():
        for name, block in row_blocks.items():
            if name in places:
                row, column = np.nonzero(block)
                entries.append((block[row, column], row + height, column + places[name].start))
        height += len(next(iter(row_blocks.values())))
    values, rows, columns = map(np.concatenate, zip(*entries, strict=True))
    return sparse.csr_array((values, (rows, columns)), shape=(height, sum(widths.values())))


def _loops(parts: Mapping[str, Subsystem]) -> Iterator[list[str]]:
    """Subsystems whose states act on each other. Elsewhere holding moves no eigenvalue."""
    from scipy import sparse

    names, index = list(parts), {name: k for k, name in enumerate(parts)}
    edges = [
        (index[name], index[other])
        for name, part in parts.items()
        for other, link in part.links.items()
        if other in index and link.A.any()
    ]
    if edges:
        graph = sparse.csr_matrix((np.ones(len(edges)), np.array(edges, np.int32).T), shape=(len(names),) * 2)
        labels = sparse.csgraph.connected_components(graph, connection="strong")[1]
        for label in np.flatnonzero(np.bincount(labels) > 1):
            yield [names[k] for k in np.flatnonzero(labels == label)]


def _growth(step: Callable[[Floats], Floats], size: int) -> float | None:
    """The spectral radius, if that is above one."""
    if size <= MOST_DENSE:
        radius = float(np.abs(np.linalg.eigvals(step(np.eye(size)))).max())
        return radius if radius > 1 + MARGIN else None
    x, logs = np.random.default_rng(0).standard_normal(size), [0.0]
    for _ in range(2 * STEPS):
        x = step(x)
        if not (length := float(np.abs(x).max())):
            return None
        x /= length
        logs.append(logs[-1] + np.log(length))
    # Peaks, since the size of an oscillation swings with the units of its states.
    radius = float(np.exp((max(logs[-STEPS // 4 :]) - max(logs[3 * STEPS // 4 : STEPS])) / STEPS))
    return radius if radius > 1 + WIDE_MARGIN else None
