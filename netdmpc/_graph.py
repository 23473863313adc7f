"""Graphs of names, always walked in sorted order, so that every process gets the same answer."""

from collections import Counter
from collections.abc import Iterable, Mapping

# A part may differ this much from its fair share, if that cuts fewer links.
IMBALANCE = 0.05


def undirected(sources: Mapping[str, Iterable[str]]) -> dict[str, set[str]]:
    """Each name's neighbours, whichever way the link points."""
    graph: dict[str, set[str]] = {name: set() for name in sources}
    for name, others in sources.items():
        for other in others:
            if other != name:
                graph[name].add(other)
                graph[other].add(name)
    return graph


def breadth_first(graph: Mapping[str, set[str]], root: str) -> tuple[dict[str, int], dict[str, str]]:
    """Depth and parent of everything reachable from `root`, in the order visited."""
    depth, parent, queue = {root: 0}, {}, [root]
    for name in queue:
        for other in sorted(graph[name]):
            if other not in depth:
                depth[other], parent[other] = depth[name] + 1, name
                queue.append(other)
    return depth, parent


def within(graph: Mapping[str, set[str]], names: Iterable[str], radius: int) -> set[str]:
    """Those that are at most so many edges from any of `names`."""
    found = ring = set(names)
    for _ in range(radius):
        ring = {other for name in ring for other in graph[name]} - found
        found = found | ring
    return found


def islands(sources: Mapping[str, Iterable[str]]) -> list[list[str]]:
    """The connected components, each sorted."""
    graph = undirected(sources)
    seen: set[str] = set()
    found = []
    for name in sorted(graph):
        if name not in seen:
            found.append(sorted(breadth_first(graph, name)[0]))
            seen.update(found[-1])
    return found


def strong_components(sources: Mapping[str, Iterable[str]]) -> list[list[str]]:
    """The sets whose members all reach each other along the links, by Kosaraju's two walks."""
    readers: dict[str, set[str]] = {name: set() for name in sources}
    finished, seen, stack = [], set[str](), [(name, False) for name in sorted(sources)]
    while stack:
        name, done = stack.pop()
        if done:
            finished.append(name)
        elif name not in seen:
            seen.add(name)
            stack.append((name, True))
            for other in sorted(sources[name]):
                readers[other].add(name)
                stack.append((other, False))
    found = []
    for name in reversed(finished):
        if name in seen:
            seen.remove(name)
            found.append(members := [name])
            for member in members:
                members += sorted(readers[member] & seen)
                seen -= readers[member]
    return found


def bisect(names: list[str], count: int, graph: dict[str, set[str]], work: dict[str, int]) -> list[list[str]]:
    """So many parts of about equal work, with few edges between them."""
    if count == 1:
        return [sorted(names)]
    inside = set(names)
    graph = {name: graph[name] & inside for name in names}
    left, total = count // 2, sum(work[name] for name in names)
    fair = total * left / count
    best: tuple[tuple[float, int], list[str], int] | None = None
    # Every prefix of a sweep from the rim is a candidate: take the balanced one that cuts least.
    for order in _sweeps(graph):
        load = cut = 0
        taken: set[str] = set()
        for size, name in enumerate(order[: len(order) - (count - left)], 1):
            sides = Counter(other in taken for other in graph[name])
            taken.add(name)
            load, cut = load + work[name], cut + sides[False] - sides[True]
            score = max(abs(load - fair) / fair, IMBALANCE / count.bit_length()), cut
            if size >= left and (best is None or score < best[0]):
                best = score, order, size
    assert best is not None
    _, order, size = best
    return bisect(order[:size], left, graph, work) + bisect(order[size:], count - left, graph, work)


def _sweeps(graph: dict[str, set[str]]) -> list[list[str]]:
    """Breadth-first and depth-first orders, from either end of each island."""
    sweeps: list[list[str]] = [[], [], [], []]
    for island in islands(graph):
        start = island[0]
        for k in (0, 2):
            start = next(reversed(breadth_first(graph, start)[0]))
            sweeps[k] += breadth_first(graph, start)[0]
            seen: dict[str, None] = {}
            stack = [start]
            while stack:
                if (name := stack.pop()) not in seen:
                    seen[name] = None
                    stack += sorted(graph[name])
            sweeps[k + 1] += seen
    return sweeps
