"""A run folder as arrays."""

import csv
import io
import json
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario, started
from netdmpc.model._series import Series
from netdmpc.model._subsystem import Change
from netdmpc.project._addition import with_addition
from netdmpc.project._changes import read_change
from netdmpc.project._loading import read_project
from netdmpc.project._network import Network
from netdmpc.runs import _format as names

COUNTS = ("iterations", "exchanges", "residual", "latency_ms")
Kind = TypeVar("Kind", bound="Recording")


def read_folder(kind: type[Kind], folder: Path, network: Network | None) -> Kind:
    description = names.read_description(folder)
    project = network._project if network else read_project(description["project"], str(folder / names.RUN))
    try:
        lines = names.without_password(_whole_lines(folder / names.EVENTS), description).splitlines()
        events = [json.loads(line) for line in lines if line]
        for event in events:
            if event["event"] == "added" and event["subsystem"] not in project.subsystems:
                project = with_addition(project, event["addition"])
        estimates = _rows(folder / names.ESTIMATES) if (folder / names.ESTIMATES).exists() else ()
        tables = _rows(folder / names.STEPS), _rows(folder / names.TRAJECTORY), estimates
        return kind(project, description, events, *tables)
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


def _columns(
    rows: Iterable[dict[str, str]], signals: Mapping[str, tuple[str, ...]], length: int
) -> dict[str, Floats]:
    """By subsystem, a row per step and a column for each of its `signals`."""
    values = {name: np.full((length, len(own)), np.nan) for name, own in signals.items()}
    columns = {(name, signal): k for name, own in signals.items() for k, signal in enumerate(own)}
    for row in rows:
        if row["value"] is not None and (step := int(row["step"])) < length:
            name = names.name_in(row["subsystem"])
            values[name][step, columns[name, names.name_in(row["signal"])]] = float(row["value"])
    return values


class Recording:
    """What a run folder holds. `Run` is its public face."""

    def __init__(
        self,
        _project: Project,
        _description: dict[str, Any],
        _events: list[dict[str, Any]],
        _steps: Iterator[dict[str, str]],
        _signals: Iterator[dict[str, str]],
        _estimates: Iterable[dict[str, str]] = (),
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

        signals = _columns(_signals, {name: p.measured + p.inputs for name, p in parts.items()}, length)
        derived = _columns(_estimates, {name: part.derived for name, part in parts.items()}, length)
        self.measured = {name: signals[name][:, : len(part.measured)] for name, part in parts.items()}
        self.u = {name: signals[name][:, len(part.measured) :] for name, part in parts.items()}
        self.x, self.y, self.x_estimate, self.y_estimate = (dict[str, Floats]() for _ in range(4))
        for name, part in parts.items():
            known = part.states + part.outputs
            best = derived[name].copy() if part.derived else np.empty((length, len(known)))
            best[:, [known.index(signal) for signal in part.measured]] = self.measured[name]
            self.x[name], self.y[name] = np.hsplit(best, [len(part.states)])
            self.x_estimate[name], self.y_estimate[name] = np.hsplit(
                derived[name] if part.derived else best, [len(part.states)]
            )

    def setting(self, subsystem: str, key: str) -> Floats:
        """A target, price, disturbance or bound as it stood at each step, also of a constraint or a cost."""
        table, length = self._project.table(subsystem), len(self.time)
        if key not in table.signals:
            raise InputError(f"{key!r} is none of {', '.join(table.signals)}")
        values = np.empty((length, len(table.names_of(key))))
        changes = [change.get(key) for _, address, change in self._changes if address == subsystem]
        for series in (table.signals[key], *changes):
            if isinstance(series, Series) and series.start < length:
                values[series.start :] = series.window(series.start, length - series.start)
        return values

    @cached_property
    def _changes(self) -> list[tuple[int, str, Change]]:
        """Each `set` with its step and address."""
        scenario, found = Scenario(self._project), []
        for event in (event for event in self.events if event["event"] == "set"):
            step, address = event["step"], event["subsystem"]
            change = started(read_change(scenario, address, event["values"]), step)
            found.append((step, address, change))
        return found

    def _eras(self) -> Iterator[tuple[slice, Project]]:
        """The stretches of steps over which the models and weights stood."""
        scenario, start = Scenario(self._project), 0
        for step, address, change in self._changes:
            before = scenario.project
            scenario.change(address, change)
            if scenario.project is not before and step > start:
                yield slice(start, step), before
                start = step
        yield slice(start, None), scenario.project

    def to_dataframe(self) -> Any:
        """A pandas table indexed by time, with a column for each (subsystem, signal)."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_dataframe needs pandas: install netdmpc with its pandas extra") from None
        parts = self._project.subsystems
        columns: dict[tuple[str, str], Floats] = {}
        for name, part in parts.items():
            for kind in "yu" if part.transfer else "xyu":
                values = getattr(self, kind)[name]
                columns |= {(name, signal): values[:, k] for k, signal in enumerate(part.names_of(kind))}
        return pandas.DataFrame(
            np.column_stack(list(columns.values())),
            index=pandas.Index(self.time, name="time"),
            columns=pandas.MultiIndex.from_tuples(list(columns), names=["subsystem", "signal"]),
        )
