"""A checked project."""

import dataclasses
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError, no_such
from netdmpc._plant_settings import PlantSettings, SiteTable
from netdmpc._problems import Key, Problems
from netdmpc._settings import (
    ControlSettings,
    HostTable,
    NetworkSettings,
    RecordSettings,
    SolverSettings,
)
from netdmpc.model._calendar import Calendar
from netdmpc.model._discretise import Discrete, Scheme, discretise, terminal_weight
from netdmpc.model._series import Series
from netdmpc.model._stability import Destabilised, destabilised
from netdmpc.model._subsystem import Coupling, Event, Subsystem


def placed(values: Mapping[str, Any], calendar: Calendar) -> dict[str, Any]:
    """With each series among them on this calendar."""
    return {key: v.on(calendar) if isinstance(v, Series) else v for key, v in values.items()}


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
    # The Unix time of step 0, if the project has any dates.
    start: float | None = None
    timezone: str = "UTC"
    sites: Mapping[str, SiteTable] = dataclasses.field(default_factory=dict)

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.sample_time, self.timezone, self.start)

    def anchored(self, origin: float) -> "Project":
        """With step 0 at this Unix time. Undated rows and events keep their steps."""
        if origin == self.start:
            return self
        calendar = self.calendar._replace(origin=float(origin))

        def moved(table: Any) -> Any:
            timed = any(series.timed for series in table.signals.values())
            return dataclasses.replace(table, signals=placed(table.signals, calendar)) if timed else table

        project = dataclasses.replace(
            self,
            start=calendar.origin,
            subsystems={name: moved(part) for name, part in self.subsystems.items()},
            couplings=[moved(rows) for rows in self.couplings],
            events=[dataclasses.replace(e, values=placed(e.values, calendar)) for e in self.events],
        )
        if "holding" in vars(self):  # It is costly, and knows no dates.
            vars(project)["holding"] = self.holding
        return project

    def all_series(self) -> Iterator[tuple[Key, Series]]:
        """Those of the subsystems and the coupled rows, each with its key in the file."""
        for name, part in self.subsystems.items():
            yield from ((("subsystems", name, key), series) for key, series in part.signals.items())
        for rows in self.couplings:
            yield from (((rows.table, rows.name, key), series) for key, series in rows.signals.items())

    @cached_property
    def coupled(self) -> dict[str, Coupling]:
        return {rows.address: rows for rows in self.couplings}

    def subsystem(self, name: str) -> Subsystem:
        if name not in self.subsystems:
            cause = no_such("subsystem", name, self.subsystems)
            raise InputError(f"{self.source}: {cause}".removeprefix(": "))
        return self.subsystems[name]

    def table(self, address: str) -> Subsystem | Coupling:
        """A subsystem by its name, or coupled rows by `constraints.NAME` or `costs.NAME`."""
        if address in self.subsystems or not str(address).startswith(("constraints.", "costs.")):
            return self.subsystem(address)
        tables = self.coupled
        if address not in tables:
            raise InputError(f"{self.source}: {no_such('table', address, tables)}".removeprefix(": "))
        return tables[address]

    @cached_property
    def site_of(self) -> dict[str, str]:
        """By subsystem. Empty without sites."""
        return {name: site for site, table in self.sites.items() for name in table.subsystems}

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
