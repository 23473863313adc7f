"""Graphs of names, always walked in sorted order, so that every process gets the same answer."""

from collections.abc import Iterable, Mapping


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
