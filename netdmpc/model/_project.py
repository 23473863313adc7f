"""A checked project."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError, no_such
from netdmpc._problems import Problems
from netdmpc._settings import ControlSettings, HostTable, NetworkSettings, PlantSettings, SolverSettings
from netdmpc.model._discretise import Discrete, discretise
from netdmpc.model._subsystem import Coupling, Event, Subsystem


@dataclass(frozen=True, eq=False, repr=False)
class Project:
    """Everything that a project file says. `Network` is its public face."""

    sample_time: float
    horizon: int
    time: str
    subsystems: Mapping[str, Subsystem]
    couplings: list[Coupling]
    events: list[Event]
    solver: SolverSettings
    control: ControlSettings
    plant: PlantSettings
    network: NetworkSettings
    hosts: Mapping[str, HostTable]
    # For messages, and for finding a user's plant code.
    source: str
    folder: Path | None

    def subsystem(self, name: str) -> Subsystem:
        if name not in self.subsystems:
            cause = no_such("subsystem", name, self.subsystems)
            raise InputError(f"{self.source}: {cause}".removeprefix(": "))
        return self.subsystems[name]

    def discrete(self, name: str, present: Collection[str]) -> Discrete:
        return discretise(
            self.subsystems[name], present, self.sample_time if self.time == "continuous" else None
        )

    def require_models(self, names: Collection[str]) -> None:
        problems = Problems(self.source)
        for name in names:
            if self.subsystems[name].remote:
                problems.add(("subsystems", name), "is remote, and its model is needed here")
        problems.check()

    def with_settings(self, table: str, **changes: Any) -> "Project":
        return dataclasses.replace(self, **{table: getattr(self, table).replace(**changes)})
