"""The metrics `block` and `overlap`, and that of Algorithm 4.

    L⁻¹ = Σ_p R_pᵀ (R_p A diag(compliance / share_p) Aᵀ R_pᵀ)⁻¹ R_p

Each variable deals out shares that sum to one among the patches p that it appears in. By
Cauchy–Schwarz on each variable, L ⪰ A H⁻¹ Aᵀ whatever the shares are.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._cache import digest
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._initialization import Matrices, Parts
from netdmpc.solver._standard_form import Block, Columns
from netdmpc.solver.metrics._factors import DiagonalFactor, Factor, Strip, factor


@dataclass(frozen=True)
class PatchRule:
    """A part of the metric travels as the compliance and the shares that it is made of."""

    communicator: Communicator
    blocks: Mapping[str, Block]
    columns: Columns
    compliance: Mapping[str, Floats]
    # What `add_up` learnt of this shard's patches: each one's rows, and its share of their variables.
    patches: dict[int, tuple[Strip, dict[str, Floats]]] = field(default_factory=dict)

    def choose(self) -> Rounds[Parts]:
        topology = self.communicator.topology
        shares = yield from _shares(self.communicator, self.columns, self.compliance)
        return {
            name: {
                reader: [self.compliance[name], [shares[name][p] for p in topology.patches_of[reader]]]
                for reader in topology.readers[name]
            }
            for name in self.blocks
        }

    def add_up(self, received: Parts) -> Rounds[Matrices[Factor]]:
        """A patch may have several members, so its owner does the adding."""
        topology, letters = self.communicator.topology, []
        for name, block in self.blocks.items():
            owners = {topology.patches[p].owner for p in topology.patches_of[name]}
            letters += [(name, owner, [block.links, received[name]]) for owner in sorted(owners)]
        from_members = yield from self.communicator.deliver(letters)

        matrices: Matrices[Factor] = {}
        for index, patch in enumerate(topology.patches):
            if patch.owner not in self.blocks:
                continue
            links, compliance, shares = [], {}, {}
            for member in patch.members:
                member_links, sources = from_members[patch.owner][member]
                links.append(member_links)
                place = topology.patches_of[member].index(index)
                for source, (plain, dealt) in sources.items():
                    compliance[source], shares[source] = plain, dealt[place]
            self.patches[index] = Strip(links, compliance), shares
            matrices[index] = self._matrix(index, self.strip(index, compliance))
        return matrices

    def strip(self, index: int, compliance: Mapping[str, Floats]) -> Strip:
        """A patch's rows, with its share of this compliance."""
        plain, shares = self.patches[index]
        return Strip(plain.links, {name: compliance[name] / shares[name][:, None] for name in shares})

    def _matrix(self, index: int, strip: Strip) -> tuple[str, Callable[[], Factor]]:
        """The digest of a patch's matrix, and how to factor it."""
        patch = self.communicator.topology.patches[index]
        owner = self.blocks[patch.owner]
        of_mu = owner.prox is not None and patch.members == (patch.owner,)
        key = digest(
            *(link for member in strip.links for _, link in sorted(member.items())),
            strip.stacked_compliance(),
            repr([of_mu, *(sorted(member) for member in strip.links)]),
        )
        return key, partial(_diagonal, strip, owner) if of_mu else partial(factor, strip)


def _diagonal(strip: Strip, block: Block) -> Factor:
    root = strip.sparse_root()
    return DiagonalFactor.above((root @ root.T).toarray(), block.weights.shape[1], not block.separable)


def _shares(
    communicator: Communicator, columns: Columns, compliance: Mapping[str, Floats]
) -> Rounds[dict[str, dict[int, Floats]]]:
    """Block -> patch -> each variable's share, which grows with its part in the patch's rows."""
    topology = communicator.topology
    squares = {
        name: {reader: (link**2).sum(axis=0) for reader, link in columns[name].items()}
        for name in communicator.local
    }
    typical = {name: compliance[name].mean(axis=1) for name in communicator.local}
    parts = yield from communicator.deliver(
        (name, reader, square @ typical[name][: square.shape[1]])
        for name in communicator.local
        for reader, square in squares[name].items()
    )
    row_scale = {name: sum(parts[name].values()) for name in communicator.local}
    scales = yield from communicator.deliver(
        (name, source, row_scale[name]) for name in communicator.local for source in topology.sources[name]
    )
    shares = {}
    for name in communicator.local:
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
