"""The paper's metrics: `trace` and `condition` by Algorithm 5, and the scalars `norm2` and `norm1`."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._settings import SolverSettings
from netdmpc.native._cache import cached, digest
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._initialization import Matrices, Parts
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver.metrics import _sdp
from netdmpc.solver.metrics._factors import DiagonalFactor, Factor, StagedFactor, Strip

# These metrics are dense over the horizon.
MAX_DENSE_ORDER = 4000


@dataclass(frozen=True)
class SdpRule:
    """Each block chooses by a semidefinite program, and its parts of the metric travel as dense matrices."""

    communicator: Communicator
    blocks: Mapping[str, Block]
    columns: Columns
    compliance: Mapping[str, Floats]
    settings: SolverSettings

    def choose(self) -> Rounds[Parts]:
        yield from ()
        return {name: self._least(name) for name in self.blocks}

    def add_up(self, received: Parts) -> Rounds[Matrices[Factor]]:
        yield from ()
        matrices: Matrices[Factor] = {}
        for name, block in self.blocks.items():
            stages = block.weights.shape[1]
            metric = sum(received.pop(name).values(), np.zeros((block.rows * stages,) * 2))
            matrices[self.communicator.topology.patches_of[name][0]] = (
                digest(name, metric),
                partial(DiagonalFactor.above, metric, stages, not block.separable)
                if block.prox
                else partial(StagedFactor.of, metric[None], metric[None][:0]),
            )
        return matrices

    def _least(self, name: str) -> dict[str, Floats]:
        compliance, columns, metric = self.compliance[name], self.columns[name], self.settings.metric
        if max(compliance.shape[1] * link.shape[1] for link in columns.values()) > MAX_DENSE_ORDER:
            raise InputError(
                f"solver.metric: {metric} takes at most {MAX_DENSE_ORDER} rows over the horizon; use overlap"
            )
        roots = {
            reader: Strip([{name: link}], {name: compliance}).sparse_root().toarray()
            for reader, link in columns.items()
        }
        roots = {reader: root for reader, root in roots.items() if root.any()}
        if len(roots) <= 1:
            return {reader: root @ root.T for reader, root in roots.items()}
        trace = _sdp.least_trace if self.settings.sdp == "fixed_point" else _sdp.least_trace_by_scs
        method = trace if metric == "trace" else _sdp.least_condition
        chosen = cached(digest(method.__name__, *roots.values()), partial(method, list(roots.values())))
        return dict(zip(roots, chosen, strict=True))


def norm_factors(
    communicator: Communicator, blocks: Mapping[str, Block], compliance: Mapping[str, Floats], metric: str
) -> Rounds[dict[int, tuple[str, Factor]]]:
    rows = [(name, block.links, compliance[name]) for name, block in blocks.items()]
    norm = yield from communicator.agree(rows, partial(_norm, metric))
    shapes = {name: (block.rows, compliance[name].shape[1]) for name, block in blocks.items()}
    return {
        communicator.topology.patches_of[name][0]: (
            digest(repr((norm, shape))),
            DiagonalFactor(np.full(shape, norm)),
        )
        for name, shape in shapes.items()
    }


def _norm(metric: str, everyone: list[Any]) -> float:
    """Needs all of A in one place, as the paper says of it."""
    from scipy.sparse import linalg

    everyone = sorted(everyone, key=lambda entry: entry[0])
    root = Strip([links for _, links, _ in everyone], {name: own for name, _, own in everyone}).sparse_root()
    if not root.count_nonzero():
        return 1.0
    if metric == "norm1":
        return float(abs(root @ root.T).sum(axis=0).max())
    if root.shape[0] <= 50:
        return float(np.linalg.norm(root.toarray(), 2) ** 2) * (1 + 1e-9)
    matrix = linalg.aslinearoperator(root) @ linalg.aslinearoperator(root.T)
    start = np.random.default_rng(0).random(root.shape[0])
    # Lanczos approaches from below, hence the margin.
    return float(linalg.eigsh(matrix, k=1, v0=start, tol=1e-9, return_eigenvectors=False)[0]) * (1 + 1e-6)
