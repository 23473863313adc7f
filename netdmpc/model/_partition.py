"""Cutting a network into shards of equal work with few links between them."""

from collections import Counter

from netdmpc._errors import InputError
from netdmpc._graph import breadth_first, islands, undirected
from netdmpc.model._project import Project

# A shard may differ this much from its fair share, if that cuts fewer links.
IMBALANCE = 0.05


def reads(project: Project) -> dict[str, set[str]]:
    """Subsystem -> those that its links and coupled rows name, when all are plugged in."""
    sources = {name: set(part.links) for name, part in project.subsystems.items()}
    for rows in project.couplings:
        sources[rows.members[0]].update(rows.members[1:])
    return sources


def partition(project: Project, count: int) -> list[list[str]]:
    """Depends only on names, sizes and links, so every machine finds the same one."""
    if not 1 <= count <= len(project.subsystems):
        raise InputError(f"{len(project.subsystems)} subsystems cannot be spread over {count} processes")
    graph = undirected(reads(project))
    work = {name: (len(part.states) + len(part.inputs)) ** 2 for name, part in project.subsystems.items()}
    return _bisect(sorted(graph), count, graph, work)


def _bisect(
    names: list[str], count: int, graph: dict[str, set[str]], work: dict[str, int]
) -> list[list[str]]:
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
    return _bisect(order[:size], left, graph, work) + _bisect(order[size:], count - left, graph, work)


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
