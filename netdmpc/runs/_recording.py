"""A run folder as arrays."""

import csv
import io
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc.model._project import Project
from netdmpc.model._series import Series
from netdmpc.model._subsystem import UNBOUNDED
from netdmpc.project._addition import with_addition
from netdmpc.project._loading import read_project
from netdmpc.project._network import Network
from netdmpc.project._time_series import read_series
from netdmpc.runs import _format as names

COUNTS = ("iterations", "exchanges", "residual", "latency_ms")
Kind = TypeVar("Kind", bound="Recording")


def read_folder(kind: type[Kind], folder: Path, network: Network | None) -> Kind:
    description = names.read_description(folder)
    project = network._project if network else read_project(description["project"], str(folder / names.RUN))
    try:
        events = [json.loads(line) for line in _whole_lines(folder / names.EVENTS).splitlines() if line]
        for event in events:
            if event["event"] == "added" and event["subsystem"] not in project.subsystems:
                project = with_addition(project, event["addition"])
        return kind(
            project, description, events, _rows(folder / names.STEPS), _rows(folder / names.TRAJECTORY)
        )
    except (ValueError, KeyError, TypeError, csv.Error) as error:
        raise InputError(
            f"{folder}: the run's files are damaged, or do not fit the project: {error!r}"
        ) from None


def _whole_lines(path: Path) -> str:
    try:
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    return data[: data.rfind(b"\n") + 1].decode("utf-8-sig")


def _rows(path: Path) -> Iterator[dict[str, str]]:
    return csv.DictReader(io.StringIO(_whole_lines(path), newline=""))


class Recording:
    """What a run folder holds. `Run` is its public face."""

    def __init__(
        self,
        _project: Project,
        _description: dict[str, Any],
        _events: list[dict[str, Any]],
        _steps: Iterator[dict[str, str]],
        _signals: Iterator[dict[str, str]],
    ) -> None:
        self._project, parts = _project, _project.subsystems
        self.network = Network(_project)
        self.state: str = _description["state"]
        self.summary: dict[str, Any] = _description["summary"]
        self.events = sorted(_events, key=lambda event: event["step"])
        steps = [row for row in _steps if row["latency_ms"] is not None]
        length = 1 + max((int(row["step"]) for row in steps), default=-1)
        self.time = np.arange(length) * _project.sample_time
        self.deadline_ms = float(steps[-1]["deadline_ms"]) if steps and steps[-1]["deadline_ms"] else None

        self.status: dict[str, NDArray[np.object_]] = {name: np.full(length, "", object) for name in parts}
        counts = {name: np.full((len(COUNTS), length), np.nan) for name in parts}
        for row in steps:
            name, step = names.name_in(row["subsystem"]), int(row["step"])
            self.status[name][step] = row["status"]
            counts[name][:, step] = [float(row[key]) for key in COUNTS]
        self.iterations, self.exchanges, self.residual, self.latency_ms = (
            {name: rows[k] for name, rows in counts.items()} for k in range(len(COUNTS))
        )

        values = {name: np.full((length, len(p.states) + len(p.inputs)), np.nan) for name, p in parts.items()}
        columns = {
            (name, signal): k for name, p in parts.items() for k, signal in enumerate(p.states + p.inputs)
        }
        for row in _signals:
            if row["value"] is not None and (step := int(row["step"])) < length:
                name = names.name_in(row["subsystem"])
                values[name][step, columns[name, names.name_in(row["signal"])]] = float(row["value"])
        self.x = {name: values[name][:, : len(part.states)] for name, part in parts.items()}
        self.u = {name: values[name][:, len(part.states) :] for name, part in parts.items()}

    def setting(self, subsystem: str, key: str) -> Floats:
        """A target, disturbance or bound as it stood at each step."""
        project, length = self._project, len(self.time)
        part = project.subsystem(subsystem)
        if key not in part.signals:
            raise InputError(f"{key!r} is none of {', '.join(part.signals)}")
        values = np.empty((length, len(part.names_of(key))))
        changes = [part.signals[key]]
        for event in self.events:
            if event["event"] == "set" and event["subsystem"] == subsystem and key in event["values"]:
                series = read_series(
                    event["values"][key], part.names_of(key), project.sample_time, None, UNBOUNDED.get(key)
                )
                changes.append(Series(series.rows, event["step"]))
        for series in changes:
            if series.start < length:
                values[series.start :] = series.window(series.start, length - series.start)
        return values

    def to_dataframe(self) -> Any:
        """A pandas table indexed by time, with a column for each (subsystem, signal)."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_dataframe needs pandas: install netdmpc with its pandas extra") from None
        parts = self._project.subsystems
        labels = [(name, signal) for name, part in parts.items() for signal in part.states + part.inputs]
        return pandas.DataFrame(
            np.hstack([array for name in parts for array in (self.x[name], self.u[name])]),
            index=pandas.Index(self.time, name="time"),
            columns=pandas.MultiIndex.from_tuples(labels, names=["subsystem", "signal"]),
        )
