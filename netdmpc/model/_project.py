"""A checked project."""

import dataclasses
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError, no_such
from netdmpc._problems import Key, Problems
from netdmpc._settings import (
    ControlSettings,
    HostTable,
    NetworkSettings,
    PlantSettings,
    RecordSettings,
    SolverSettings,
)
from netdmpc.model._discretise import Discrete, Scheme, discretise, terminal_weight
from netdmpc.model._stability import Destabilised, destabilised
from netdmpc.model._subsystem import Coupling, Event, Subsystem


@dataclass(frozen=True, eq=False, repr=False)
class Project:
    """Everything that a project file says. `Network` is its public face."""

    sample_time: float
    horizon: int
    scheme: Scheme
    subsystems: Mapping[str, Subsystem]
    couplings: list[Coupling]
    events: list[Event]
    solver: SolverSettings
    control: ControlSettings
    plant: PlantSettings
    network: NetworkSettings
    record: RecordSettings
    hosts: Mapping[str, HostTable]
    # For messages, and for finding a user's plant code.
    source: str
    folder: Path | None

    def subsystem(self, name: str) -> Subsystem:
        if name not in self.subsystems:
            cause = no_such("subsystem", name, self.subsystems)
            raise InputError(f"{self.source}: {cause}".removeprefix(": "))
        return self.subsystems[name]

    def table(self, address: str) -> Subsystem | Coupling:
        """A subsystem by its name, or coupled rows by `constraints.NAME` or `costs.NAME`."""
        if address in self.subsystems or not str(address).startswith(("constraints.", "costs.")):
            return self.subsystem(address)
        tables = {rows.address: rows for rows in self.couplings}
        if address not in tables:
            raise InputError(f"{self.source}: {no_such('table', address, tables)}".removeprefix(": "))
        return tables[address]

    @property
    def time(self) -> str:
        return "discrete" if self.scheme == "discrete" else "continuous"

    @cached_property
    def estimates(self) -> bool:
        """Whether any subsystem has an estimator."""
        return any(part.estimator for part in self.subsystems.values())

    @cached_property
    def holding(self) -> Destabilised | None:
        """What the `held` model does, if it is unstable and the plant is not."""
        if self.scheme == "discrete" or any(part.remote for part in self.subsystems.values()):
            return None
        connected = {name: part for name, part in self.subsystems.items() if part.connected}
        found = destabilised(connected, self.sample_time)
        if found or len(connected) == len(self.subsystems):
            return found
        return destabilised(self.subsystems, self.sample_time)

    @property
    def needs_collocation(self) -> bool:
        return self.holding is not None and self.holding.serious

    @property
    def instability(self) -> str | None:
        """A warning, if the controller's model is unstable only because of `held`."""
        if self.scheme != "held" or self.holding is None:
            return None
        return (
            "discretisation: holding the neighbours' states over a step makes the model unstable, which the "
            f'plant is not: it grows by {self.holding.growth - 1:.2%} a step; "collocation" avoids that'
        )

    def discrete(self, name: str, present: Collection[str]) -> Discrete:
        return discretise(self.subsystems, name, present, self.sample_time, self.scheme)

    def check_dynamics(self, name: str, present: Collection[str], problems: Problems, key: Key) -> None:
        part = self.subsystems[name]
        with problems.at(*key, "transfer" if part.transfer else "A"):
            model = self.discrete(name, present)
            with problems.at(*key, "Qf"):
                terminal_weight(part, model)

    def require_models(self, names: Collection[str]) -> None:
        problems = Problems(self.source)
        for name in names:
            if self.subsystems[name].remote:
                problems.add(("subsystems", name), "is remote, and its model is needed here")
        problems.check()

    def with_settings(self, table: str, **changes: Any) -> "Project":
        if not changes:
            return self
        return dataclasses.replace(self, **{table: getattr(self, table).replace(**changes)})
