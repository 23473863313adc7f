"""Targets, disturbances and bounds over time."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._calendar import DAY, HOUR, MONDAY, WEEK, Calendar

# Of one repeating series, when two bounds are compared.
MOST_TURNS = 200_000


@dataclass(frozen=True, eq=False)
class Series:
    """Row k holds at step `start` + k, and the last row from then on."""

    rows: Floats
    start: int = 0

    def at(self, step: int) -> Floats:
        row: Floats = self.rows[min(max(step - self.start, 0), len(self.rows) - 1)]
        return row

    def window(self, step: int, length: int) -> Floats:
        """The rows for `length` steps, or the single row that holds for all of them."""
        if len(self.rows) == 1:
            return self.rows
        return self.take(np.arange(length) + step)

    def take(self, steps: np.ndarray) -> Floats:
        rows: Floats = self.rows[np.clip(steps - self.start, 0, len(self.rows) - 1)]
        return rows

    def varies(self, step: int) -> bool:
        """Whether a later step may have another row."""
        return self.start + len(self.rows) - 1 > step

    def stale(self, step: int) -> bool:
        """Whether a dated forecast has run out: its last row has held for longer than the one before."""
        return False

    def turns(self, step: int, until: float) -> Floats:
        """Steps that include all at which the row changes. One that repeats gives them up to `until`."""
        return np.arange(max(step, self.start), self.start + len(self.rows), dtype=float)

    def since(self, step: int) -> "Series":
        """What goes on in the same way if it is given at `step`."""
        return Series(self.rows[min(max(step - self.start, 0), len(self.rows) - 1) :])

    def given_at(self, step: int) -> "Series":
        return replace(self, start=step)

    def on(self, calendar: Calendar) -> "Series":
        return self

    def column(self, index: int) -> "Series":
        return replace(self, rows=self.rows[:, index : index + 1])

    @property
    def timed(self) -> "Sequence[Timed]":
        """Those of its parts that go by the clock."""
        return ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Timed(Series):
    """Row k holds from `times[k]`: Unix time if `dated`, and else seconds since the schedule began.

    One that repeats has a row for its very beginning.
    """

    times: Floats
    dated: bool
    period: float | None
    calendar: Calendar

    def at(self, step: int) -> Floats:
        row: Floats = self.take(np.array([step]))[0]
        return row

    def take(self, steps: np.ndarray) -> Floats:
        now = self._position(steps)
        passed = np.searchsorted(self.marks, now % self.period if self.period else now, "right")
        return self.rows[np.maximum(passed - 1, 0)]

    def varies(self, step: int) -> bool:
        if len(self.rows) == 1 or self.period:
            return len(self.rows) > 1
        # The local clock may yet be put back.
        return bool(self._position(np.array([step]))[0] < self.marks[-1] + self._local * HOUR)

    def stale(self, step: int) -> bool:
        if not self.dated or self.period:
            return False
        last = self.times[-2:]
        return bool(self.calendar.instants(np.array([step]))[0] > 2 * last[-1] - last[0])

    def turns(self, step: int, until: float) -> Floats:
        now, marks = self._position(np.array([step]))[0], self.marks
        if self.period:
            rounds = min((until - step) * self.calendar.sample_time / self.period, MOST_TURNS / len(marks))
            marks = ((now // self.period + np.arange(int(rounds) + 2))[:, None] * self.period + marks).ravel()
        instants = marks - now + self.calendar.instants(np.array([step]))
        if self._local:
            instants = np.concatenate([instants - HOUR, instants, instants + HOUR])
        return self.calendar.steps(instants)

    def since(self, step: int) -> Series:
        if self.dated:
            return self
        shift = replace(self, start=step)._beginning - self._beginning
        times = self.times - shift
        if self.period is None:
            first = max(int(np.searchsorted(times, 0, "right")) - 1, 0)
            return replace(self, rows=self.rows[first:], times=np.maximum(times[first:], 0))
        times = np.unique(np.append(times % self.period, 0.0))
        holding = np.searchsorted(self.times, (times + shift % self.period + 1e-7) % self.period, "right") - 1
        return replace(self, rows=self.rows[holding], times=times)

    def on(self, calendar: Calendar) -> Series:
        return replace(self, calendar=calendar)

    @property
    def timed(self) -> "Sequence[Timed]":
        return (self,)

    @cached_property
    def marks(self) -> Floats:
        """The times since the beginning."""
        if not self.dated:
            return self.times
        return np.maximum.accumulate(self._read(self.times)) - self._beginning

    @cached_property
    def _local(self) -> bool:
        """Whether it follows the clock on the wall, and not the time that has passed."""
        if self.period is None:
            return not self.dated
        return self.period % DAY == 0 or (self.period % HOUR == 0 and DAY % self.period == 0)

    @cached_property
    def _beginning(self) -> float:
        if self.dated:
            return float(self._read(self.times[:1])[0])
        if not self._local:
            origin = self.calendar.origin
            return (MONDAY if origin is None else origin) + self.start * self.calendar.sample_time
        given = float(self._read(self.calendar.instants(np.array([self.start])))[0])
        return given - (given - MONDAY) % (WEEK if self.period and self.period % WEEK == 0 else DAY)

    def _read(self, instants: Floats) -> Floats:
        return self.calendar.local(instants) if self._local else instants

    def _position(self, steps: np.ndarray) -> Floats:
        return self._read(self.calendar.instants(steps)) - self._beginning


@dataclass(frozen=True, eq=False, kw_only=True)
class Columns(Series):
    """Signals that each keep their own time. `rows` only shows what values there are."""

    parts: dict[str, Series]

    def at(self, step: int) -> Floats:
        return np.concatenate([part.at(step) for part in self.parts.values()])

    def take(self, steps: np.ndarray) -> Floats:
        return np.hstack([part.take(steps) for part in self.parts.values()])

    def varies(self, step: int) -> bool:
        return any(part.varies(step) for part in self.parts.values())

    def stale(self, step: int) -> bool:
        return any(part.stale(step) for part in self.parts.values())

    def turns(self, step: int, until: float) -> Floats:
        return np.concatenate([part.turns(step, until) for part in self.parts.values()])

    def since(self, step: int) -> Series:
        return side_by_side({name: part.since(step) for name, part in self.parts.items()})

    def given_at(self, step: int) -> Series:
        return replace(self, start=step, parts={name: p.given_at(step) for name, p in self.parts.items()})

    def on(self, calendar: Calendar) -> Series:
        return replace(self, parts={name: part.on(calendar) for name, part in self.parts.items()})

    def column(self, index: int) -> Series:
        return list(self.parts.values())[index]

    @property
    def timed(self) -> Sequence[Timed]:
        return [timed for part in self.parts.values() for timed in part.timed]


def side_by_side(parts: dict[str, Series]) -> Series:
    """One series from that of each signal."""
    length = max((len(part.rows) for part in parts.values()), default=1)
    padded = [np.pad(part.rows[:, 0], (0, length - len(part.rows)), "edge") for part in parts.values()]
    rows = np.array(padded).T.reshape(length, len(parts))
    timed = [timed for part in parts.values() for timed in part.timed]
    if not timed:
        return Series(rows)
    if len(timed) == len(parts) and len({(t.times.tobytes(), t.dated, t.period) for t in timed}) == 1:
        return replace(timed[0], rows=rows)
    return Columns(rows, parts=parts)


def telling_steps(both: Sequence[Series], step: int) -> np.ndarray:
    """Steps from `step` on that show each way in which the rows of these meet."""
    until = max(series.turns(step, step).max(initial=step) for series in both)
    if lengths := [t.period / t.calendar.sample_time for series in both for t in series.timed if t.period]:
        # Rounds of unlike length take several to meet in every way.
        until += max(lengths) * (1 if len(set(lengths)) == 1 else 60)
    steps = np.concatenate([[step], *(series.turns(step, until) for series in both)])
    return np.unique(steps[(steps >= step) & (steps < 2.0**62)]).astype(np.int64)
