"""Who is coupled to whom, and what follows from that alone: the patches and the tree.

All of it is a function of the subsystem graph and is ordered by name, so every node derives
the same answer, whichever process hosts which subsystem.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from netdmpc._graph import undirected
from netdmpc.solver._spanning_tree import centre, spanning_tree

Cover = Literal["single", "neighbourhoods", "everything"]

# Factoring a patch costs the cube of its size, so a hub's neighbourhood is cut into pieces.
MAX_PATCH_MEMBERS = 12


@dataclass(frozen=True)
class Patch:
    """Blocks whose rows take their step together, computed by `owner`."""

    owner: str
    members: tuple[str, ...]


class Topology:
    """One island. `apart` names blocks whose rows must have a patch to themselves.

    With `shortcuts`, blocks that are not neighbours may talk.
    """

    def __init__(
        self,
        sources: Mapping[str, Iterable[str]],
        cover: Cover,
        apart: Collection[str] = (),
        shortcuts: bool = False,
    ) -> None:
        self.names = sorted(sources)
        self.sources = {name: sorted({name, *sources[name]}) for name in self.names}
        self.readers: dict[str, list[str]] = {name: [] for name in self.names}
        for name in self.names:
            for source in self.sources[name]:
                self.readers[source].append(name)

        self.graph = undirected(self.sources)
        self.root, self.shortcuts = centre(self.graph), shortcuts
        self.patches = self._cover(cover, apart)
        self.patches_of: dict[str, list[int]] = {name: [] for name in self.names}
        for index, patch in enumerate(self.patches):
            for member in patch.members:
                self.patches_of[member].append(index)
        if cover == "everything":
            for name in self.names:
                if name != self.root:
                    self.graph[name].add(self.root)
                    self.graph[self.root].add(name)
        self.tree = spanning_tree(self.graph, self.root, shortcuts)
        self.depth = self.tree.depth
        # The exchanges of an iteration with the exact metric: one for y and z, then up the tree and down.
        self.sweep = 1 + 2 * self.depth if self.depth else 0

        self.overlapping = any(len(patch.members) > 1 for patch in self.patches)
        self.exchanges_per_iteration = 4 if self.overlapping else 2

    def lag(self, depth: int) -> int:
        """Iterations that a sum needs to go up and down a tree of this depth."""
        return -(-2 * depth // self.exchanges_per_iteration)

    def _cover(self, cover: Cover, apart: Collection[str]) -> list[Patch]:
        joined = [name for name in self.names if name not in apart]
        if cover == "single":
            return [Patch(name, (name,)) for name in self.names]
        alone = [Patch(name, (name,)) for name in self.names if name in apart]
        if cover == "everything":
            return [Patch(self.root, tuple(joined)), *alone]

        around = {name: set(self.readers[name]).difference(apart) for name in joined}
        holders = defaultdict(list)
        for name, members in around.items():
            for member in members:
                holders[member].append(name)
        patches = []
        for name, members in around.items():
            if any(
                members < around[other] or (members == around[other] and other < name)
                for other in holders[name]
            ):
                continue
            others = sorted(members - {name})
            pieces = max(1, -(-len(others) // (MAX_PATCH_MEMBERS - 1)))
            patches += [Patch(name, tuple(sorted([name, *others[k::pieces]]))) for k in range(pieces)]
        return patches + alone
