"""Cutting a network into shards of equal work with few links between them."""

from netdmpc._errors import InputError
from netdmpc._graph import bisect, undirected
from netdmpc.model._project import Project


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
    return bisect(sorted(graph), count, graph, work)
