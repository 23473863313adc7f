"""The tables of some segments as arrays, at a few bytes for each number."""

import sys
from array import array
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats
from netdmpc.model._project import Project
from netdmpc.runs import _format as names
from netdmpc.runs._window import lines_of, seconds_in

COUNTS = ("iterations", "exchanges", "residual", "latency_ms")
# Missing steps get a row each, as long as they add no more than this to those that are there.
MOST_EMPTY_ROWS = 10_000


def _rows_for(recorded: NDArray[np.int64], from_zero: bool) -> NDArray[np.int64]:
    """Where too many steps are missing, one empty row stands for each gap."""
    for first in ([0] * from_zero + [recorded[0]]) if len(recorded) else ():
        if recorded[-1] - first < 2 * len(recorded) + MOST_EMPTY_ROWS:
            return np.arange(first, recorded[-1] + 1)
    return np.union1d(recorded, recorded[:-1] + 1)


class Arrays:
    """`strangers` are names in the files that the project lacks."""

    def __init__(
        self, project: Project, segments: Sequence[Path], first: int, end: int | None, from_zero: bool = False
    ) -> None:
        self.lines, self.strangers = lines_of(project), set[str]()
        self._segments, self._first, self._end = segments, first, end
        parts = project.subsystems
        self._read_steps(list(parts), from_zero)
        self.signals = self._columns(names.TRAJECTORY, {n: p.measured + p.inputs for n, p in parts.items()})
        self.derived = self._columns(names.ESTIMATES, {name: part.derived for name, part in parts.items()})
        self.stamps = np.full(len(self.steps), np.nan)
        for _, row, cells in self._placed(names.STAMPS):
            self.stamps[row] = seconds_in(cells[1])
        self.after = {name: rows[COUNTS.index("exchanges")].copy() for name, rows in self.counts.items()}
        for path, row, (_, name, _, after) in self._placed(names.AHEAD):
            try:
                self.after[names.name_in(name)][row] = float(after)
            except (KeyError, ValueError) as error:
                self._skip(path, error, name)

    def _rows(self, file: str) -> Iterator[tuple[Path, int, Any]]:
        for path in (segment / file for segment in self._segments):
            for step, cells in self.lines.rows(path, self._first, self._end):
                yield path, step, cells

    def _placed(self, file: str) -> Iterator[tuple[Path, int, Any]]:
        """With the row in place of the step."""
        last, row, known = -1, 0, False
        for path, step, cells in self._rows(file):
            if step != last:
                last, row = step, int(self.steps.searchsorted(step))
                known = row < len(self.steps) and self.steps[row] == step
            if known:
                yield path, row, cells

    def _read_steps(self, parts: list[str], from_zero: bool) -> None:
        found = {name: (array("q"), array("d"), list[str]()) for name in parts}
        self.deadline_ms: float | None = None
        for path, step, (_, name, status, *counts, deadline) in self._rows(names.STEPS):
            try:
                steps, numbers, statuses = found[names.name_in(name)]
                values, self.deadline_ms = list(map(float, counts)), float(deadline) if deadline else None
            except (KeyError, ValueError) as error:
                self._skip(path, error, name)
                continue
            steps.append(step)
            numbers.extend(values)
            statuses.append(sys.intern(status))
        recorded = np.unique(np.concatenate([np.asarray(steps) for steps, _, _ in found.values()]))
        self.steps = _rows_for(recorded, from_zero)
        self.status: dict[str, NDArray[np.object_]] = {}
        self.counts: dict[str, Floats] = {}
        for name in parts:
            steps, numbers, statuses = found.pop(name)
            rows = self.steps.searchsorted(steps)
            self.status[name] = np.full(len(self.steps), "", object)
            self.status[name][rows] = np.array(statuses, object)
            self.counts[name] = np.full((len(COUNTS), len(self.steps)), np.nan)
            self.counts[name][:, rows] = np.asarray(numbers).reshape(-1, len(COUNTS)).T

    def _columns(self, file: str, signals: Mapping[str, tuple[str, ...]]) -> dict[str, Floats]:
        """By subsystem, a row per step and a column for each of its `signals`."""
        values = {name: np.full((len(self.steps), len(own)), np.nan) for name, own in signals.items()}
        columns = {(n, signal): values[n][:, k] for n, own in signals.items() for k, signal in enumerate(own)}
        for path, row, (_, _, name, signal, value) in self._placed(file):
            try:
                columns[names.name_in(name), names.name_in(signal)][row] = float(value)
            except (KeyError, ValueError) as error:
                self._skip(path, error, f"{name}: {signal}")
        return values

    def _skip(self, path: Path, error: Exception, label: str) -> None:
        self.lines.skipped.add(path)
        if isinstance(error, KeyError):
            self.strangers.add(label)
