"""The paper's metrics: `trace` and `condition` by Algorithm 5, and the scalars `norm2` and `norm1`."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._settings import SolverSettings
from netdmpc.solver import _sdp
from netdmpc.solver._block import Block
from netdmpc.solver._cache import cached, digest
from netdmpc.solver._factors import DiagonalFactor, Factor, StagedFactor, Strip
from netdmpc.solver._patch_metric import Columns
from netdmpc.solver._rounds import Post, Rounds

# These metrics are dense over the horizon.
MAX_DENSE_ORDER = 4000


def paper_factors(
    post: Post,
    blocks: Mapping[str, Block],
    columns: Columns,
    compliance: Mapping[str, Floats],
    known: Mapping[str, Factor],
    settings: SolverSettings,
) -> Rounds[dict[int, tuple[str, Factor]]]:
    """As `patch_factors`, for a cover with a patch per block."""
    patch = {name: post.topology.patches_of[name][0] for name in post.local}
    if settings.metric in ("norm2", "norm1"):
        rows = [(name, blocks[name].links, compliance[name]) for name in post.local]
        norm = yield from post.agree(rows, partial(_norm, settings.metric))
        shapes = {name: (blocks[name].rows, compliance[name].shape[1]) for name in post.local}
        return {
            patch[name]: (digest(repr((norm, shape))), DiagonalFactor(np.full(shape, norm)))
            for name, shape in shapes.items()
        }

    method = {"trace": _sdp.least_trace if settings.sdp == "fixed_point" else _sdp.least_trace_by_scs}.get(
        settings.metric, _sdp.least_condition
    )
    letters = []
    for name in post.local:
        if (
            max(compliance[name].shape[1] * link.shape[1] for link in columns[name].values())
            > MAX_DENSE_ORDER
        ):
            raise InputError(
                f"solver.metric: {settings.metric} takes at most "
                f"{MAX_DENSE_ORDER} rows over the horizon; use overlap"
            )
        roots = {
            reader: Strip([{name: link}], {name: compliance[name]}).sparse_root().toarray()
            for reader, link in columns[name].items()
        }
        roots = {reader: root for reader, root in roots.items() if root.any()}
        if len(roots) > 1:
            chosen = cached(digest(method.__name__, *roots.values()), partial(method, list(roots.values())))
        else:
            chosen = [root @ root.T for root in roots.values()]
        letters += [(name, reader, share) for reader, share in zip(roots, chosen, strict=True)]
    received = yield from post.deliver(letters)

    factors: dict[int, tuple[str, Factor]] = {}
    for name in post.local:
        block, stages = blocks[name], compliance[name].shape[1]
        metric = sum(received.pop(name).values(), np.zeros((block.rows * stages,) * 2))
        key = digest(name, metric)
        if block.prox is not None:
            factors[patch[name]] = key, DiagonalFactor.above(metric, stages, not block.separable)
        else:
            factors[patch[name]] = key, known.get(key) or StagedFactor.of(metric[None], metric[None][:0])
    return factors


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
