"""Whether holding the neighbours' states over a step makes a stable plant unstable."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from netdmpc._arrays import Floats, spans
from netdmpc._graph import strong_components
from netdmpc.model._discretise import discretise, own_matrix
from netdmpc.model._subsystem import Subsystem

# Rounding moves a repeated eigenvalue at one by about this much.
MARGIN = 1e-5
# With more states the spectral radius is taken from the growth over twice so many steps, less exactly.
MOST_DENSE, STEPS, WIDE_MARGIN = 400, 1000, 2e-3
# An undamped plant is on the edge, and any holding tips it over. Up to this growth that is only a warning.
MILD_GROWTH = 1.05


class Destabilised(NamedTuple):
    # Of the held model, in a step.
    growth: float
    # Whether collocation should take its place.
    serious: bool


def destabilised(parts: Mapping[str, Subsystem], sample_time: float) -> Destabilised | None:
    """What holding does, if the held model grows and the plant itself does not."""
    found = (_destabilised(parts, names, sample_time) for names in _loops(parts))
    return max(filter(None, found), key=lambda loop: loop[::-1], default=None)


def _destabilised(
    parts: Mapping[str, Subsystem], names: list[str], sample_time: float
) -> Destabilised | None:
    from scipy import sparse

    sizes = {name: len(parts[name].states) for name in names}
    held = stacked({name: discretise(parts, name, parts, sample_time, "held").A for name in names}, sizes)
    size = held.shape[0]
    margin = MARGIN if size <= MOST_DENSE else WIDE_MARGIN
    if (growth := _radius(held.__matmul__, size)) <= 1 + margin:
        return None
    slopes = {
        name: {name: own_matrix(parts[name], parts)} | {j: link.A for j, link in parts[name].links.items()}
        for name in names
    }
    half = stacked(slopes, sizes) * (sample_time / 2)
    if (backward := _inverse(sparse.eye_array(size) - half)) is None:
        return None
    # The trapezoidal rule is stable exactly where the plant is.
    own = _radius(lambda x: 2 * backward(x) - x, size)
    return Destabilised(growth, own < 1 - margin / 2 or growth > MILD_GROWTH) if own <= 1 + margin else None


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


def _loops(parts: Mapping[str, Subsystem]) -> list[list[str]]:
    """Subsystems whose states act on each other. Elsewhere holding moves no eigenvalue."""
    sources = {
        name: [other for other, link in part.links.items() if other in parts and link.A.any()]
        for name, part in parts.items()
    }
    place = {name: k for k, name in enumerate(parts)}
    return [sorted(names, key=place.__getitem__) for names in strong_components(sources) if len(names) > 1]


def _inverse(matrix: Any) -> Callable[[Floats], Floats] | None:
    """None if it is singular. SciPy's sparse solvers take 4 MB in every node, so small plants do without."""
    try:
        if matrix.shape[0] <= MOST_DENSE:
            return np.linalg.inv(matrix.toarray()).__matmul__
        from scipy.sparse.linalg import splu

        return splu(matrix.tocsc()).solve
    except (np.linalg.LinAlgError, RuntimeError):
        return None


def _radius(step: Callable[[Floats], Floats], size: int) -> float:
    """The spectral radius of the modes that move. One at rest, such as a grid's common angle, is left out."""
    if size <= MOST_DENSE:
        values = np.linalg.eigvals(step(np.eye(size)))
        return float(np.abs(values[np.abs(values - 1) > MARGIN]).max(initial=0.0))
    x, logs = np.random.default_rng(0).standard_normal(size), [0.0]
    x = step(step(x)) - 2 * step(x) + x
    first = np.abs(x).max()
    for count in range(1, 2 * STEPS + 1):
        x = step(x)
        length = float(np.abs(x).max()) / first
        logs.append(logs[-1] + np.log(max(length, 1e-300)))
        # Any further, and rounding would bring the modes at rest back.
        if logs[-1] < -15:
            return float(np.exp(logs[-1] / count))
        x /= length
    # Peaks, since the size of an oscillation swings with the units of its states.
    return float(np.exp((max(logs[-STEPS // 4 :]) - max(logs[3 * STEPS // 4 : STEPS])) / STEPS))
