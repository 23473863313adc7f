"""The tree along which an island adds up its sums and eliminates its links."""

from collections.abc import Mapping
from dataclasses import dataclass

from netdmpc._graph import bisect, breadth_first

# With shortcuts. More children make a lower tree, but give each parent more links to eliminate.
CHILDREN = 5

Graph = Mapping[str, set[str]]


@dataclass(frozen=True)
class Tree:
    levels: dict[str, int]
    parents: dict[str, str]

    @property
    def depth(self) -> int:
        return max(self.levels.values())


def centre(graph: Graph) -> str:
    """A vertex of small eccentricity, from a few sweeps rather than one per vertex."""
    bound = dict.fromkeys(sorted(graph), 0)
    tried = []
    for _ in range(min(6, len(graph))):
        candidate = min(bound, key=bound.__getitem__)
        depth = breadth_first(graph, candidate)[0]
        farthest = next(reversed(depth))
        tried.append((depth[farthest], candidate))
        for name, distance in breadth_first(graph, farthest)[0].items():
            bound[name] = max(bound[name], distance)
        bound[candidate] = len(graph)
    return min(tried)[1]


def spanning_tree(graph: Graph, root: str, shortcuts: bool) -> Tree:
    """Breadth first; or with `shortcuts`, if that is lower, a nested dissection with edges of its own."""
    tree = Tree(*breadth_first(graph, root))
    if not shortcuts:
        return tree
    dissected = Tree({root: 0}, {})
    _dissect(dict(graph), root, sorted(graph.keys() - {root}), dissected)
    return dissected if dissected.depth < tree.depth else tree


def _dissect(graph: dict[str, set[str]], parent: str, rest: list[str], tree: Tree) -> None:
    for part in bisect(rest, min(CHILDREN, len(rest)), graph, dict.fromkeys(rest, 1)) if rest else ():
        # A member on the rim leaves the others connected, and its outer links cross the boundary anyway.
        child = max(part, key=lambda name: len(graph[name].difference(part)))
        tree.levels[child], tree.parents[child] = tree.levels[parent] + 1, parent
        _dissect(graph, child, [name for name in part if name != child], tree)
