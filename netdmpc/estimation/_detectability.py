"""The states that no filter could estimate."""

from collections.abc import Iterator

from netdmpc._graph import bisect, islands, undirected
from netdmpc._problems import dotted
from netdmpc.estimation._neighbourhood import Neighbourhood, facts_of
from netdmpc.model._project import Project

# A larger island is looked at in parts, each with the rest taken as known.
MOST_STATES = 800


def undetectable_states(project: Project) -> Iterator[str]:
    """A warning for each subsystem that has some."""
    parts = {name: part for name, part in project.subsystems.items() if part.connected and not part.remote}
    links = {name: part.links.keys() & parts.keys() for name, part in parts.items()}
    graph, sizes = undirected(links), {name: len(part.states) for name, part in parts.items()}
    for island in islands(links):
        if not any(parts[name].estimator for name in island):
            continue
        count = min(-(-sum(sizes[name] for name in island) // MOST_STATES), len(island))
        for names in bisect(island, count, graph, sizes):
            facts = {name: facts_of(project, name, project.discrete(name, parts), parts) for name in names}
            for name, states in Neighbourhood(facts, project.horizon, 0.0).undetectable().items():
                part = parts[name]
                hidden = [part.states[k] for k in states]
                if part.transfer:
                    hidden = [y for y, row in zip(part.outputs, part.C, strict=True) if row[states].any()]
                yield (
                    f"{dotted(('subsystems', name, 'measured'))}: {', '.join(map(repr, hidden))} cannot be "
                    "detected: no sensor shows an error there, and it does not die out by itself"
                )
