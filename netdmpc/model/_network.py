"""A checked project."""

import dataclasses
import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError, no_such
from netdmpc._settings import SolverSettings
from netdmpc.model import _writer
from netdmpc.model._consistency import check_bounds, check_events, check_hosts, read_plant
from netdmpc.model._discretise import Discrete, discretise, terminal_weight
from netdmpc.model._parts import Coupling, Event, Subsystem
from netdmpc.model._problems import Problems
from netdmpc.model._reader import Reader
from netdmpc.model._schema import (
    FORMAT,
    ControlSettings,
    HostTable,
    NetworkSettings,
    PlantSettings,
    ProjectTable,
    validate,
)
from netdmpc.model._text import read_document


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

    def to_dict(self, own: Collection[str] | None = None) -> dict[str, Any]:
        """The project as plain data and arrays; subsystems outside `own` without their models."""
        data: dict[str, Any] = {
            "format": FORMAT,
            "sample_time": self.sample_time,
            "horizon": self.horizon,
            "time": self.time,
        }
        own = self.subsystems.keys() if own is None else own
        tables = {
            "subsystems": {
                name: _writer.subsystem_table(subsystem, remote=subsystem.remote or name not in own)
                for name, subsystem in self.subsystems.items()
            },
            **_writer.coupling_tables(self.couplings, own),
            "events": [_writer.event_table(event) for event in self.events if event.subsystem in own],
            "hosts": {name: host.model_dump(exclude_defaults=True) for name, host in self.hosts.items()},
        }
        for key in ("solver", "control", "plant", "network"):
            tables[key] = getattr(self, key).model_dump(exclude_defaults=True)
        return data | {key: table for key, table in tables.items() if table}

    def keeping(self, own: Collection[str]) -> "Project":
        """The same network with only these subsystems' models."""
        return read_project(self.to_dict(own), self.source, self.folder)

    def require_models(self, names: Collection[str]) -> None:
        problems = Problems(self.source)
        for name in names:
            if self.subsystems[name].remote:
                problems.add(("subsystems", name), "is remote, and its model is needed here")
        problems.check()

    def with_settings(self, table: str, **changes: Any) -> "Project":
        return dataclasses.replace(self, **{table: getattr(self, table).replace(**changes)})


def read_project(data: Mapping[str, Any], source: str = "", folder: Path | None = None) -> Project:
    problems = Problems(source, folder)
    if not isinstance(data, Mapping):
        problems.add((), f"a project must be a table of keys, not {type(data).__name__}")
    elif isinstance(version := data.get("format"), int) and version > FORMAT:
        problems.add(("format",), f"is {version}, and this netdmpc reads up to {FORMAT}; upgrade it")
    problems.check()
    table = validate(ProjectTable, data, problems)
    if table is None:
        problems.check()
    assert table is not None
    reader = Reader(table, problems)
    subsystems, plant = reader.subsystems, table.plant
    for name, subsystem in subsystems.items():
        check_bounds(subsystem, subsystem.signals, 0, problems, ("subsystems", name))
    if len(subsystems) == len(table.subsystems):
        plant = read_plant(plant, subsystems, problems)
        check_hosts(table.hosts, subsystems, problems)
    if not problems.lines:
        check_events(subsystems, reader.events, problems)
    project = Project(
        float(table.sample_time),
        table.horizon,
        table.time,
        subsystems,
        sorted(reader.couplings, key=lambda coupling: (coupling.table, coupling.name)),
        sorted(reader.events, key=lambda event: event.step),
        table.solver,
        table.control,
        plant,
        table.network,
        table.hosts,
        source,
        folder,
    )
    if not problems.lines:
        _check_dynamics(project, problems)
    problems.check()
    return project


def _check_dynamics(project: Project, problems: Problems) -> None:
    present = {name for name, subsystem in project.subsystems.items() if subsystem.connected}
    for name, subsystem in project.subsystems.items():
        with problems.at("subsystems", name, "A"):
            model = project.discrete(name, present)
            with problems.at("subsystems", name, "Qf"):
                terminal_weight(subsystem, model)


def read_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A TOML or JSON document, or an `InputError` that names it."""
    problems, document = Problems(os.fspath(path)), {}
    with problems.at():
        document = read_document(Path(path))
    problems.check()
    return document


def load_project(path: str | os.PathLike[str]) -> Project:
    return read_project(read_file(path), os.fspath(path), Path(path).absolute().parent)


class Network:
    """A network of subsystems with their weights, bounds and settings. It never changes."""

    def __init__(self, _project: Project) -> None:
        self._project = _project

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> "Network":
        """From the tables of a project file. Matrices may be lists, arrays or file names."""
        return cls(read_project(data, folder=Path.cwd()))

    def to_dict(self) -> dict[str, Any]:
        """The project as plain lists and numbers, which `from_dict` takes back."""
        data: dict[str, Any] = _writer.plain(self._project.to_dict())
        return data

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a project file: JSON if the name ends in .json, else TOML."""
        _writer.write_document(Path(path), self._project.to_dict())

    @property
    def names(self) -> tuple[str, ...]:
        """The subsystems, connected or not."""
        return tuple(self._project.subsystems)

    @property
    def x0(self) -> dict[str, Any]:
        """The starting state of each subsystem."""
        return {name: subsystem.x0.copy() for name, subsystem in self._project.subsystems.items()}

    @property
    def sample_time(self) -> float:
        return self._project.sample_time

    @property
    def horizon(self) -> int:
        return self._project.horizon

    def __repr__(self) -> str:
        return (
            f"<Network of {len(self.names)} subsystems, horizon {self.horizon}, "
            f"sample time {self.sample_time:g} s>"
        )


def load(path: str | os.PathLike[str]) -> Network:
    """Read a TOML or JSON project file. An `InputError` lists all that is wrong with it."""
    return Network(load_project(path))
