"""Which subsystems solve together, given who is plugged in, who is alive and which links work."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping

from netdmpc._graph import islands
from netdmpc.model._project import Project
from netdmpc.model._subsystem import Coupling
from netdmpc.solver._communicator import Communicator
from netdmpc.solver._topology import Cover, Topology


class Wiring:
    """`host` maps each subsystem that has a controller to its process; `cuts` are pairs of processes."""

    def __init__(
        self,
        project: Project,
        absent: Collection[str],
        host: Mapping[str, str],
        cuts: Collection[tuple[str, str]] = (),
    ) -> None:
        self.present = {name for name in project.subsystems if name not in absent}
        self.host = {name: host[name] for name in project.subsystems if name in self.present and name in host}
        # Coupled rows belong to the first of their subsystems that has a controller.
        self.owned: dict[str, list[Coupling]] = defaultdict(list)
        for coupling in project.couplings:
            if owner := next((name for name in coupling.members if name in self.host), None):
                self.owned[owner].append(coupling)

        severed = {frozenset(pair) for pair in cuts}
        self._shortcuts, self._cuts = project.network.shortcuts, cuts
        if project.solver.algorithm == "parallel":
            # Any node may become the coordinator, so one that cannot reach everybody solves alone.
            everybody = set(self.host.values())
            severed = {
                frozenset((end, other)) for pair in cuts for end in pair for other in everybody - {end}
            }
        # What a subsystem's rows read: `sources` take part in the solve; `outside` ones still act
        # on it, but can only be taken as known disturbances.
        self.sources: dict[str, list[str]] = {}
        self.outside: dict[str, list[str]] = {}
        for name, process in self.host.items():
            read = {*project.subsystems[name].links, *(m for rows in self.owned[name] for m in rows.members)}
            self.sources[name], self.outside[name] = [], []
            for other in sorted((read & self.present) - {name}):
                heard = other in self.host and frozenset((process, self.host[other])) not in severed
                (self.sources if heard else self.outside)[name].append(other)

    def around(self, names: Collection[str]) -> set[str]:
        """These subsystems, and all that act on them."""
        return {other for name in names for other in (name, *self.sources[name], *self.outside[name])}

    def communicators(self, process: str, cover: Cover) -> Iterator[Communicator]:
        """One for each island in which the process has a subsystem."""
        for names in islands(self.sources):
            if any(self.host[name] == process for name in names):
                sources = {name: self.sources[name] for name in names}
                yield Communicator(
                    Topology(sources, cover, shortcuts=self.shortcuts_in(names)), self.host, process
                )

    def shortcuts_in(self, island: Collection[str]) -> bool:
        """A shortcut may join any two of an island's processes, so it has none while two of them are cut."""
        processes = {self.host[name] for name in island}
        return self._shortcuts and not any(processes.issuperset(pair) for pair in self._cuts)
