"""A run folder as arrays."""

from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc.model._calendar import zone_of
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario, started
from netdmpc.model._series import Series
from netdmpc.model._subsystem import Change, Coupling, Subsystem
from netdmpc.project._changes import read_change
from netdmpc.project._network import Network
from netdmpc.runs._arrays import COUNTS, Arrays
from netdmpc.runs._lines import Event


class Recording:
    """What a run folder holds. `Run` is its public face."""

    def __init__(
        self,
        _project: Project,
        _state: str,
        _summary: dict[str, Any],
        _standing: list[Event],
        _events: list[Event],
        _arrays: Arrays,
        _before: Arrays | None,
    ) -> None:
        self._project, parts = _project, _project.subsystems
        self.network = Network(_project)
        self.state, self.summary = _state, _summary
        self._standing = _standing
        self.events = sorted(_events, key=lambda event: event["step"])
        self.steps, self._seconds = _arrays.steps, _arrays.stamps
        self.time = self.steps * _project.sample_time
        self.stamps: NDArray[np.datetime64] | None = None
        if (dated := np.isfinite(self._seconds)).any():
            self.stamps = np.full(len(dated), np.datetime64("NaT", "ms"))
            self.stamps[dated] = np.round(1000 * self._seconds[dated]).astype(np.int64).astype("M8[ms]")
        self.deadline_ms, self.status = _arrays.deadline_ms, _arrays.status
        self.iterations, self.exchanges, self.residual, self.latency_ms = (
            {name: rows[k] for name, rows in _arrays.counts.items()} for k in range(len(COUNTS))
        )
        self.exchanges_after = _arrays.after
        # The inputs of the step before the first; NaN where that is not recorded.
        self._u_before = {name: part.u_prev for name, part in parts.items()}
        for name, rows in _before.signals.items() if _before else ():
            inputs = rows[:, len(parts[name].measured) :]
            self._u_before[name] = inputs[0] if len(inputs) else np.full(inputs.shape[1], np.nan)

        signals, derived, length = _arrays.signals, _arrays.derived, len(self.steps)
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
        # By the row from which each holds.
        series = {0: table.signals[key]}
        for row, address, change in self._changes:
            if address == subsystem and isinstance(changed := change.get(key), Series):
                series[row] = changed
        gaps = np.flatnonzero(np.diff(self.steps) > 1) + 1
        holding = series[0]
        for start, end in pairwise(sorted({*series, *gaps.tolist(), length})):
            holding = series.get(start, holding)
            values[start:end] = holding.window(int(self.steps[start]), end - start)
        return values

    @cached_property
    def _tables(self) -> dict[str, Subsystem | Coupling]:
        return {**self._project.subsystems, **{rows.address: rows for rows in self._project.couplings}}

    @cached_property
    def _unheard(self) -> dict[str, NDArray[np.bool_]]:
        """By subsystem, the rows that its site has no record of, unless it was unplugged then."""
        found = {name: np.zeros(len(self.steps), bool) for name in self.status}
        recorded = np.any([status != "" for status in self.status.values()], axis=0)
        for site in self._project.sites.values():
            silent = recorded & np.all([self.status[name] == "" for name in site.subsystems], axis=0)
            for name in site.subsystems:
                # What was last known of it holds on.
                known = np.where(silent | ~recorded, -1, self.status[name] != "")
                for event in self.events:
                    if event["event"] in ("plug", "unplug") and event["subsystem"] == name:
                        row = int(self.steps.searchsorted(event["step"]))
                        known[row : row + 1] = event["event"] == "plug"
                known = np.append(self._project.subsystems[name].connected, known)
                latest = np.maximum.accumulate(np.where(known < 0, 0, np.arange(len(known))))
                found[name] = silent & (known[latest][1:] > 0)
        return found

    @cached_property
    def _changes(self) -> list[tuple[int, str, Change]]:
        """Each `set` with its address, and the first row at which it holds."""
        scenario, found = Scenario(self._project), []
        for event in self._standing + self.events:
            if event["event"] == "set" and (address := event["subsystem"]) in self._tables:
                try:
                    change = started(read_change(scenario, address, event["values"]), event["step"])
                except InputError:
                    # A remote subsystem lacks the model to read it with.
                    if getattr(self._tables[address], "remote", False):
                        continue
                    raise
                found.append((int(self.steps.searchsorted(event["step"])), address, change))
        return found

    def _eras(self) -> Iterator[tuple[slice, Project]]:
        """The stretches of rows over which the models and weights stood."""
        scenario, start = Scenario(self._project), 0
        for row, address, change in self._changes:
            before = scenario.project
            scenario.change(address, change)
            if scenario.project is not before and row > start:
                yield slice(start, row), before
                start = row
        yield slice(start, None), scenario.project

    def _dates(self, steps: Any) -> Floats:
        """Seconds since 1970 at any steps, counted on from the last stamp before each."""
        known = np.isfinite(self._seconds)
        stamped, seconds = self.steps[known], self._seconds[known]
        nearest = np.maximum(stamped.searchsorted(steps, "right") - 1, 0)
        dates: Floats = seconds[nearest] + (steps - stamped[nearest]) * self._project.sample_time
        return dates

    def to_dataframe(self) -> Any:
        """A pandas table with a column for each (subsystem, signal), indexed by stamp or else by time."""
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
        index = pandas.Index(self.time, name="time")
        if self.stamps is not None:
            # A row without a record has no stamp, and an index with holes cannot be sliced.
            known = np.isfinite(self._seconds)
            stamps = self.stamps.copy()
            stamps[~known] = (
                np.round(1000 * self._dates(self.steps[~known])).astype(np.int64).astype("M8[ms]")
            )
            index = pandas.DatetimeIndex(stamps, name="stamp", tz="UTC").tz_convert(
                zone_of(self._project.timezone)
            )
        return pandas.DataFrame(
            np.column_stack(list(columns.values())),
            index=index,
            columns=pandas.MultiIndex.from_tuples(list(columns), names=["subsystem", "signal"]),
        )
