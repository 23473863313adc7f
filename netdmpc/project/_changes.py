"""What an operator or an event changes while the loop runs."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError, no_such, suggestion
from netdmpc._problems import Invalid, Key, Problems
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario, started
from netdmpc.model._series import Series
from netdmpc.model._subsystem import WEIGHTS, Change, Coupling, Event, Subsystem
from netdmpc.model._tuning import MATRICES, NONE
from netdmpc.project._labels import reading, with_times_apart
from netdmpc.project._reader import lacking, link_matrix, row_matrix, row_series
from netdmpc.project._schema import EventTable, SoftTable, validate
from netdmpc.project._start import latest_first_stamp
from netdmpc.project._values import Values

PART_KEYS = (*WEIGHTS, *"ABEC", "x_soft", "y_soft", "u_safe", "from", "manual")
Entry = tuple[str, Series | Floats | None]


def read_change(
    scenario: Scenario, address: str, given: Mapping[str, Any], folder: Path | None = None
) -> Change:
    problems = Problems(folder=folder)
    change = _ChangeReader(scenario, problems).read(address, given, (address,))
    problems.check()
    return change


def read_events(
    project: Project, tables: Sequence[EventTable], problems: Problems, sound: bool
) -> list[Event]:
    """In the order of their steps. They are played through, since each builds on those before."""
    scenario, events = Scenario(project), []
    reader, ordered = _ChangeReader(scenario, problems), sorted(enumerate(tables), key=lambda e: e[1].step)
    last_set = {(table.subsystem, table.step): index for index, table in ordered if table.set}
    for index, table in ordered:
        key, name, scenario.step = ("events", index), table.subsystem, table.step
        if (table.set is None) == (table.action is None):
            problems.add(key, "needs either set or action")
            continue
        try:
            project.table(name) if table.set else project.subsystem(name)
        except InputError as error:
            problems.add((*key, "subsystem"), str(error).removeprefix(f"{project.source}: "))
            continue
        change: Change = {}
        if table.set:
            change = reader.read(name, table.set.given(), (*key, "set"))
            scenario.change(name, started(change, table.step))
            if sound and last_set[name, table.step] == index:
                scenario.check(name, problems, (*key, "set"))
        elif (name not in scenario.absent) == (table.action == "plug"):
            state = "absent" if name in scenario.absent else "connected"
            problems.add((*key, "action"), f"{name!r} is already {state} at step {table.step}")
        else:
            scenario.absent ^= {name}
        events.append(Event(table.step, name, table.action or "set", change))
    return events


def start_by_events(project: Project, tables: Sequence[EventTable]) -> float | None:
    """Where only events have dates, the first such event comes as its series begin."""
    scenario = None
    for table in sorted(tables, key=lambda table: table.step):
        given = table.set.given() if table.set else {}
        given = {k: v for k, v in given.items() if isinstance(with_times_apart(v), str | Mapping)}
        if given and (table.subsystem in project.subsystems or table.subsystem in project.coupled):
            scenario = scenario or Scenario(project)
            # What is wrong is told when the events are read.
            reader = _ChangeReader(scenario, Problems(folder=project.folder))
            if (first := latest_first_stamp(reader.read(table.subsystem, given, ()).values())) is not None:
                return first - table.step * project.sample_time
    return None


class _ChangeReader:
    def __init__(self, scenario: Scenario, problems: Problems) -> None:
        self._scenario, self._problems = scenario, problems
        self._values = Values(problems, scenario.project.calendar)

    def read(self, address: str, given: Mapping[str, Any], key: Key) -> Change:
        table, signals = self._scenario.project.table(address), self._scenario.signals(address)
        known: Sequence[str] = PART_KEYS
        if isinstance(table, Coupling):
            known = ("x", "u", *(table.weights or ["soft"]))
        found: list[Entry] = []
        for field, value in given.items():
            at = (*key, field)
            if field not in known and field not in table.signals:
                self._problems.add(at, f"cannot be set{suggestion(field, [*table.signals, *known])}")
            elif isinstance(table, Subsystem) and (cause := self._refusal(table, field, value)):
                self._problems.add(at, cause)
            elif field in signals:
                found.append((field, self._series(at, value, signals[field], table)))
            elif field.endswith("soft"):
                found.append((field, self._soft(at, value, table.names_of(field))))
            elif isinstance(table, Subsystem):
                found += self._of_subsystem(at, value, table)
            else:
                found += self._of_rows(at, value, table)
        return {field: value for field, value in found if value is not None}

    def _refusal(self, part: Subsystem, field: str, value: Any) -> str | None:
        if field.startswith("du_") and not (part.rated or part.remote):
            return "needs a rate bound in the project to change; du_max = inf will do"
        if part.transfer and (field.startswith("x") or field == "Q"):
            return "does not go with transfer functions; use the keys for y"
        if value is None and field in (*WEIGHTS, *MATRICES):
            return "null is not a real number"
        return lacking(part, field, value)

    def _series(self, key: Key, value: Any, now: Series, table: Subsystem | Coupling) -> Series:
        rest = now.since(self._scenario.step)
        if isinstance(table, Coupling):
            series = row_series(self._values, key, value, rest, table)
        else:
            series = self._values.series(key, value, rest, table.names_of(str(key[-1])))
        if self._scenario.project.start is None and latest_first_stamp([series]) is not None:
            self._problems.add(key, "has dates, but the steps have none; give the project a `start`")
        return series

    def _soft(self, key: Key, value: Any, names: Sequence[str]) -> Floats | None:
        """None makes the bounds hard again."""
        if value is None:
            return NONE
        if not isinstance(value, Mapping):
            self._problems.add(key, "must be a table with linear, quadratic or both")
            return None
        soft = self._values.soft(key, validate(SoftTable, value, self._problems, key), names)
        return np.array([soft.linear, soft.quadratic]) if soft else None

    def _of_subsystem(self, key: Key, value: Any, part: Subsystem) -> Iterator[Entry]:
        values, field = self._values, str(key[-1])
        if field == "Qf" and isinstance(value, str) and value == "riccati":
            yield field, NONE
        elif field in WEIGHTS:
            now = part.Q if getattr(part, field) is None else getattr(part, field)
            yield field, values.weight(key, value, now, part.names_of(WEIGHTS[field]))
        elif field == "u_safe":
            yield field, NONE if value is None else values.vector(key, value, part.u_safe, part.inputs)
        elif field == "manual":
            yield field, self._manual(key, value, part)
        elif field in MATRICES:
            yield field, link_matrix(values, key, value, None, part, part)
        else:
            for name, blocks in self._among(key, value, list(part.links), "link from"):
                other = self._scenario.project.subsystems[name]
                for block, matrix in self._among((*key, name), blocks, list(MATRICES), "matrix"):
                    yield (
                        f"from.{name}.{block}",
                        link_matrix(values, (*key, name, block), matrix, None, part, other),
                    )

    def _manual(self, key: Key, value: Any, part: Subsystem) -> Floats | None:
        """NaN keeps an input where it is."""
        if not part.inputs:
            self._problems.add(key, "needs inputs")
        elif value is None or isinstance(value, bool | np.bool_):
            return np.full(len(part.inputs), np.nan) if value else NONE
        else:
            with self._problems.at(*key):
                held = reading([value] * len(part.inputs) if isinstance(value, Real) else value, part.inputs)
                low, high = self._scenario.input_limits(part.name)[:2]
                for k in np.flatnonzero((held < low) | (held > high) | np.isinf(held))[:1]:
                    raise Invalid(
                        f"{held[k]:g} is outside the bounds [{low[k]:g}, {high[k]:g}] of {part.inputs[k]!r}"
                    )
                return held
        return None

    def _of_rows(self, key: Key, value: Any, rows: Coupling) -> Iterator[Entry]:
        field = str(key[-1])
        if field in rows.weights:
            yield field, self._values.non_negative(key, value, rows.weights[field], rows.names_of(field))
            return
        for name, given in self._among(key, value, list(getattr(rows, field)), "term of"):
            part = self._scenario.project.subsystems[name]
            matrix = row_matrix(self._values, (*key, name), given, rows.size, part)
            if matrix is not None and len(matrix) != rows.size:
                self._problems.add((*key, name), f"has one row, and the others {rows.size}")
            else:
                yield f"{field}.{name}", matrix

    def _among(self, key: Key, table: Any, known: list[str], kind: str) -> Iterator[tuple[str, Any]]:
        if not isinstance(table, Mapping):
            self._problems.add(key, "must be a table")
            return
        for name, value in table.items():
            if name in known:
                yield name, value
            else:
                self._problems.add((*key, str(name)), no_such(kind, name, known))
