"""A project as users hold it."""

import logging
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError
from netdmpc._problems import Invalid
from netdmpc.model._project import Project
from netdmpc.model._readout import readings
from netdmpc.project import _writer
from netdmpc.project._labels import reading
from netdmpc.project._loading import load_project, read_project
from netdmpc.project._plant_needs import secret_warnings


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
        data: dict[str, Any] = _writer.plain(_writer.project_table(self._project))
        return data

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a project file: JSON if the name ends in .json, else TOML."""
        _writer.write_document(Path(path), _writer.project_table(self._project))
        for warning in secret_warnings(self._project):
            logging.getLogger("netdmpc").warning("%s: %s", os.fspath(path), warning)

    @property
    def names(self) -> tuple[str, ...]:
        """The subsystems, connected or not."""
        return tuple(self._project.subsystems)

    @property
    def x0(self) -> dict[str, Any]:
        """The starting state of each subsystem."""
        return {name: subsystem.x0.copy() for name, subsystem in self._project.subsystems.items()}

    def measure(self, states: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """What the sensors would show at these states, by default `x0`, in the form that `step` takes."""
        parts, known = self._project.subsystems, {}
        for name, x in (self.x0 if states is None else states).items():
            try:
                known[name] = reading(x, self._project.subsystem(name).states)
            except Invalid as error:
                raise InputError(f"the state of {name!r} {error}") from None
        plugged = {name: x for name, x in known.items() if states is not None or parts[name].connected}
        return readings(parts, known) | readings(parts, plugged)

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
