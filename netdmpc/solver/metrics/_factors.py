"""Assembling and factoring the matrix of a patch, Σ A·diag(compliance)·Aᵀ over its columns."""

import math
import mmap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats
from netdmpc.native._program import fuse
from netdmpc.native._simd import LANES, VECTOR_BYTES, aligned_zeros
from netdmpc.solver.metrics._staged import PACK, RIDGE, SINGLE, Blocks, invert

# Above this many rows a stage, dense blocks cost more than a sparse factor.
MAX_DENSE_ROWS = 256
# A factor of this size has pages of its own.
LEAST_MAPPED_BYTES = 1 << 16


@dataclass(frozen=True)
class Strip:
    """Some blocks' rows over the columns that they touch."""

    # For each block in order: source -> (2, rows, width).
    links: Sequence[dict[str, Floats]]
    # source -> (at least width, stages).
    compliance: dict[str, Floats]

    def columns(self) -> dict[str, slice]:
        spans, start = {}, 0
        for source in sorted(self.compliance):
            spans[source] = slice(start, start + len(self.compliance[source]))
            start = spans[source].stop
        return spans

    def heights(self) -> list[int]:
        return [next(iter(links.values())).shape[1] for links in self.links]

    def stacked_compliance(self) -> Floats:
        return np.concatenate([self.compliance[source] for source in sorted(self.compliance)])

    def dense(self) -> Floats:
        """`now` and `before` for one stage."""
        columns, heights = self.columns(), self.heights()
        matrix = np.zeros((2, sum(heights), max(span.stop for span in columns.values())))
        top = 0
        for links, height in zip(self.links, heights, strict=True):
            for source, link in links.items():
                left = columns[source].start
                matrix[:, top : top + height, left : left + link.shape[2]] = link
            top += height
        return matrix

    def sparse_root(self) -> Any:
        """A·diag(compliance)^½ over the horizon; rows and columns run through the stages first."""
        from scipy import sparse

        columns, compliance = self.columns(), self.stacked_compliance()
        stages, top, entries = compliance.shape[1], 0, []
        for links, height in zip(self.links, self.heights(), strict=True):
            for source, link in links.items():
                lag, row, column = np.nonzero(link)
                entries.append((lag, top + row, columns[source].start + column, link[lag, row, column]))
            top += height
        lag, row, column, value = map(np.concatenate, zip(*entries, strict=True))
        matrix = sparse.csr_array((top * stages, compliance.size))
        for shift in range(min(2, stages)):
            kept = lag == shift
            stage = sparse.csr_array((value[kept], (row[kept], column[kept])), shape=(top, len(compliance)))
            matrix += sparse.kron(stage, sparse.eye_array(stages, k=-shift), format="csr")
        return matrix @ sparse.diags_array(np.sqrt(compliance.ravel()))


def tridiagonal(matrix: Floats, compliance: Floats) -> tuple[Floats, Floats]:
    """The diagonal blocks, and the blocks below them: one only, if they are all the same."""
    now, before = matrix
    stages = compliance.shape[1]
    kinds = compliance.T
    steady = stages > 2 and bool((kinds[1:-1] == kinds[0]).all())
    if steady:
        kinds = kinds[[0, 0, -1]]
    scaled = before * kinds[:-1, None, :]
    diagonal = (now * kinds[:, None, :]) @ now.T
    diagonal[1:] += scaled @ before.T
    below = scaled[: 1 if steady else None] @ now.T
    if steady:
        diagonal = diagonal[[0, *[1] * (stages - 2), 2]]
    return diagonal, below


def with_ridge(diagonal: Floats) -> Floats:
    """Diagonal entries made safely positive. An empty row is as good as any, so it gets one."""
    return np.where(diagonal > 0, diagonal * (1 + RIDGE), 1.0)


def _inverted(diagonal: Floats, below: Floats) -> tuple[Blocks, bool]:
    """The inverse Schur complements, and whether single precision will do for them."""
    (stages, order, _), couplings = diagonal.shape, len(below)
    side, precision = order + -order % LANES, np.zeros(1, np.int64)
    room = aligned_zeros((size := (stages + couplings + 4) * side**2), np.float64)[:size]
    parts = np.split(room.reshape(stages + couplings + 4, side, side), [stages, stages + couplings])
    blocks = Blocks(order, side, stages, couplings, *parts)
    blocks.diagonal[:, :order, :order], blocks.below[:, :order, :order] = diagonal, below.transpose(0, 2, 1)
    fuse(invert(blocks, precision))()
    return blocks, precision[0] == SINGLE


def schur_inverses(diagonal: Floats, below: Floats) -> Floats:
    """The inverse Schur complements of a block-tridiagonal matrix, from the first stage on."""
    blocks = _inverted(diagonal, below)[0]
    return blocks.diagonal[:, : blocks.order, : blocks.order]


def returnable_zeros(shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    """Pooling frees the factors one by one, and the heap would keep their memory beside the pool's."""
    size = math.prod(shape) * dtype.itemsize
    if size < LEAST_MAPPED_BYTES:
        return np.zeros(shape, dtype)
    return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)


@dataclass
class StagedFactor:
    """A block-tridiagonal factor in the layout of the kernel.

    `numbers` holds the inverse Schur complements, then −Eᵀ and −E for the blocks E below the
    diagonal, each padded to whole vectors and an even number of lines.
    With `stages` = 1 it is one dense matrix over the whole horizon.
    """

    rows: int
    stages: int
    couplings: int
    numbers: NDArray[Any]

    @classmethod
    def of(cls, diagonal: Floats, below: Floats) -> "StagedFactor":
        blocks, single = _inverted(diagonal, below)
        dtype, rows = np.dtype(np.float32 if single else np.float64), diagonal.shape[1]
        padding = -rows % (VECTOR_BYTES // dtype.itemsize)
        numbers = returnable_zeros((len(diagonal) + 2 * len(below), rows + rows % 2, rows + padding), dtype)
        fuse(PACK[dtype.name](blocks, numbers))()
        return cls(rows, len(diagonal), len(below), numbers.ravel())


@dataclass
class DiagonalFactor:
    """A diagonal L, as (rows, stages)."""

    diagonal: Floats

    @classmethod
    def above(cls, matrix: Floats, stages: int, uniform: bool) -> "DiagonalFactor":
        """A diagonal, or a multiple of the identity, that is ⪰ matrix."""
        scale = np.ones(len(matrix)) if uniform else with_ridge(matrix.diagonal())
        top = np.linalg.eigvalsh(matrix / np.sqrt(np.outer(scale, scale))).max(initial=0.0)
        return cls(with_ridge(top * scale).reshape(-1, stages))


@dataclass
class SparseFactor:
    """A sparse factor in a fill-reducing order, for patches too wide to be dense."""

    solve: Callable[[Floats], Floats]

    @classmethod
    def of(cls, strip: Strip) -> "SparseFactor":
        import qdldl
        from scipy import sparse

        root = strip.sparse_root()
        matrix = root @ root.T
        matrix += sparse.diags_array(with_ridge(matrix.diagonal()) - matrix.diagonal())
        return cls(qdldl.Solver(sparse.csc_matrix(sparse.triu(matrix)), upper=True).solve)


Factor = StagedFactor | DiagonalFactor | SparseFactor


def factor(strip: Strip) -> Factor:
    """Factor a patch in the way that suits its size."""
    stages = next(iter(strip.compliance.values())).shape[1]
    if sum(strip.heights()) > MAX_DENSE_ROWS and (len(strip.links) > 1 or stages == 1):
        return SparseFactor.of(strip)
    return StagedFactor.of(*tridiagonal(strip.dense(), strip.stacked_compliance()))
