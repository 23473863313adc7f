"""Distributed initialization of the metrics `block` and `overlap`, and of Algorithm 4.

    L⁻¹ = Σ_p R_pᵀ (R_p A diag(compliance / share_p) Aᵀ R_pᵀ)⁻¹ R_p

Each variable deals out shares that sum to one among the patches p that it appears in. By
Cauchy–Schwarz on each variable, L ⪰ A H⁻¹ Aᵀ whatever the shares are.
"""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.solver._block import Block
from netdmpc.solver._cache import digest
from netdmpc.solver._factors import DiagonalFactor, Factor, Strip, factor
from netdmpc.solver._rounds import Post, Rounds

# Block -> reader -> the reader's rows over the block's variables.
Columns = Mapping[str, Mapping[str, Floats]]


def patch_factors(
    post: Post,
    blocks: Mapping[str, Block],
    columns: Columns,
    compliance: Mapping[str, Floats],
    known: Mapping[str, Factor],
) -> Rounds[dict[int, tuple[str, Factor]]]:
    """Factor the patches that this shard owns, reusing those `known` by the digest of their data."""
    topology = post.topology
    shares = yield from _shares(post, columns, compliance)
    from_sources = yield from post.deliver(
        (name, reader, [compliance[name], [shares[name][p] for p in topology.patches_of[reader]]])
        for name in post.local
        for reader in topology.readers[name]
    )
    letters = []
    for name in post.local:
        owners = {topology.patches[p].owner for p in topology.patches_of[name]}
        letters += [(name, owner, [blocks[name].links, from_sources[name]]) for owner in sorted(owners)]
    from_members = yield from post.deliver(letters)

    factors: dict[int, tuple[str, Factor]] = {}
    for index, patch in enumerate(topology.patches):
        if patch.owner not in blocks:
            continue
        links, inflated = [], {}
        for member in patch.members:
            member_links, sources = from_members[patch.owner][member]
            links.append(member_links)
            place = topology.patches_of[member].index(index)
            for source, (plain, dealt) in sources.items():
                if source not in inflated:
                    inflated[source] = plain / dealt[place][:, None]
        strip, owner = Strip(links, inflated), blocks[patch.owner]
        key = digest(
            *(link for member in links for _, link in sorted(member.items())),
            strip.stacked_compliance(),
            repr([sorted(member) for member in links]),
        )
        if owner.prox is not None and patch.members == (patch.owner,):
            root = strip.sparse_root()
            stages = owner.weights.shape[1]
            factors[index] = key, DiagonalFactor.above((root @ root.T).toarray(), stages, not owner.separable)
        else:
            factors[index] = key, known.get(key) or factor(strip)
    return factors


def _shares(
    post: Post, columns: Columns, compliance: Mapping[str, Floats]
) -> Rounds[dict[str, dict[int, Floats]]]:
    """Block -> patch -> each variable's share, which grows with its part in the patch's rows."""
    topology = post.topology
    squares = {
        name: {reader: (link**2).sum(axis=0) for reader, link in columns[name].items()} for name in post.local
    }
    typical = {name: compliance[name].mean(axis=1) for name in post.local}
    parts = yield from post.deliver(
        (name, reader, square @ typical[name][: square.shape[1]])
        for name in post.local
        for reader, square in squares[name].items()
    )
    row_scale = {name: sum(parts[name].values()) for name in post.local}
    scales = yield from post.deliver(
        (name, source, row_scale[name]) for name in post.local for source in topology.sources[name]
    )
    shares = {}
    for name in post.local:
        strength: dict[int, Floats] = {}
        for reader, square in squares[name].items():
            scale = scales[name][reader]
            part = (1 / np.where(scale > 0, scale, np.inf)) @ square
            for patch in topology.patches_of[reader]:
                strength.setdefault(patch, np.zeros(len(typical[name])))[: len(part)] += part
        claims = np.sqrt(list(strength.values()))
        total = claims.sum(axis=0)
        # A variable that is absent from a patch takes no share; one is as good as any there.
        dealt = np.divide(claims, total, out=np.ones_like(claims), where=claims > 0)
        shares[name] = dict(zip(strength, dealt, strict=True))
    return shares
