"""The few signals that a link carries, and what eliminating them along a tree costs."""

from collections import defaultdict
from collections.abc import Iterator, Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.solver._standard_form import Block

# Reader, source.
Link = tuple[str, str]
RANK_TOLERANCE = 1e-13


def split_link(link: Floats, source: Block) -> tuple[Floats, Floats]:
    """U and V with link = U·V over the source's unknown variables: the signals are s(t) = V·y(t).

    U is some of the link's own columns, so that a zero stays a zero and no signal runs ahead of its cause.
    """
    width = link.shape[2]
    stacked = link.reshape(-1, width)
    used = stacked.any(axis=0) & source.unknown[:width].any(axis=1)
    defined = np.isin(np.arange(width), source.defined)
    chosen, mixes = [], [np.zeros((0, width))]
    for group in map(np.flatnonzero, (used & defined, used & ~defined)):
        kept, mix = _basis(stacked[:, group])
        chosen += group[kept].tolist()
        mixes.append(np.zeros((len(kept), width)))
        mixes[-1][:, group] = mix
    return link[:, :, chosen], np.vstack(mixes)


def _basis(matrix: Floats) -> tuple[list[int], Floats]:
    """Some columns, and how all are made of them."""
    count = matrix.shape[1]
    if count < 2:
        return [0][:count], np.eye(count)
    from scipy.linalg import qr, solve_triangular

    matrix = matrix[matrix.any(axis=1)]
    # The units of the signals must not decide what counts as zero.
    unit = np.abs(matrix).max(axis=0)
    matrix = matrix / unit
    upper, order = qr(
        matrix / np.abs(matrix).max(axis=1)[:, None], mode="r", pivoting=True, check_finite=False
    )
    rank = int((np.abs(upper.diagonal()) > RANK_TOLERANCE * abs(upper[0, 0])).sum())
    mix = np.empty((rank, count))
    mix[:, order] = np.hstack([np.eye(rank), solve_triangular(upper[:rank, :rank], upper[:rank, rank:])])
    return order[:rank].tolist(), mix * unit / unit[order[:rank], None]


def climb(ends: tuple[str, str], parents: Mapping[str, str], levels: Mapping[str, int]) -> Iterator[str]:
    """The vertices whose subtrees hold one end only. The last is the lowest that holds both."""
    one, other = ends
    while one != other:
        one, other = (one, other) if levels[one] >= levels[other] else (other, one)
        yield one
        one = parents[one]
    yield one


def elimination_cost(
    ranks: Mapping[Link, int], stages: int, parents: Mapping[str, str], levels: Mapping[str, int]
) -> tuple[float, float]:
    """With a node per block: the flops on the dearest way to the root, and the largest message's bytes."""
    crossing, closed = defaultdict[str, float](float), defaultdict[str, float](float)
    for link, rank in ranks.items():
        *below, top = climb(link, parents, levels)
        closed[top] += 2 * rank * stages
        for name in below:
            crossing[name] += 2 * rank * stages
    waited = defaultdict[str | None, float](float)
    for name in sorted(levels, key=levels.__getitem__, reverse=True):
        cut, boundary = closed[name], crossing[name]
        done = waited[name] + cut**3 / 3 + cut**2 * boundary + cut * boundary**2
        waited[parents.get(name)] = max(waited[parents.get(name)], done)
    widest = max(crossing.values(), default=0.0)
    return waited[None], 4 * widest * (widest + 1)
