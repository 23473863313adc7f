"""How steps are shown as time. Nothing else in the report knows the unit."""

from collections.abc import Iterable
from datetime import datetime
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np

from netdmpc.model._calendar import zone_of
from netdmpc.runs._recording import Recording

# Each unit in seconds, with the longest run that is shown in it.
UNITS = (("s", 1, 600), ("min", 60, 5 * 3600), ("h", 3600, 3 * 86400), ("days", 86400, float("inf")))


def _unit(seconds: float) -> tuple[str, int]:
    return next((name, size) for name, size, longest in UNITS if seconds <= longest)


def duration(seconds: float) -> str:
    """In the largest unit that gives a whole number."""
    whole = [(name, size) for name, size, _ in UNITS[:3] if seconds >= size and not seconds % size]
    name, size = whole[-1] if whole else ("s", 1)
    return f"{seconds / size:g} {name}"


class TimeAxis:
    """Dates in the project's zone where the run has stamps, and else the time since step 0."""

    def __init__(self, run: Recording) -> None:
        self._run, self._steps, self._zone = run, run.steps, zone_of(run._project.timezone)
        self._ends = (int(run.steps[0]), int(run.steps[-1])) if len(run.steps) else (0, 0)
        self._dated = run.stamps is not None
        self._unit, size = _unit((self._ends[1] + 1) * run._project.sample_time)
        self._step = run._project.sample_time / size

    def at(self, steps: Iterable[float]) -> list[Any]:
        if self._dated:
            return [_text(date) for date in self._dates(steps)]
        return [float(f"{step * self._step:.12g}") for step in steps]

    def of_rows(self, rows: Any) -> dict[str, Any]:
        """A trace's `x`."""
        if len(rows) == len(self._steps) and self._even:
            step = 1000 * self._run._project.sample_time if self._dated else self._step
            return {"x0": self.at(self._ends[:1])[0], "dx": step}
        return {"x": self.at(self._steps[rows].tolist())}

    def edges(self, width: int) -> list[Any]:
        """Of cells of `width` rows. They never go back, as the clock does in autumn."""
        steps = np.append(self._steps[::width], self._ends[1] + 1) - 0.5
        return list(accumulate(self.at(steps.tolist()), max))

    def label(self, step: int) -> str:
        if self._dated:
            seconds = ":%S" * bool(self._run._project.sample_time % 60)
            return self._dates([step])[0].strftime(f"%Y-%m-%d %H:%M{seconds} %Z")
        if self._unit == "days":
            days, minutes = divmod(round(step * self._step * 1440), 1440)
            return f"{days} d {minutes // 60:02}:{minutes % 60:02}"
        return f"{round(step * self._step, 3):g} {self._unit}"

    def layout(self) -> dict[str, Any]:
        return {
            "title": {"text": f"time ({self._zone if self._dated else self._unit})"},
            "range": self.at([self._ends[0] - 0.5, self._ends[1] + 0.5]),
        } | ({"type": "date"} if self._dated else {"exponentformat": "none"})

    @cached_property
    def _even(self) -> bool:
        """Whether the rows are equally far apart on the axis."""
        if self._ends[1] - self._ends[0] >= max(len(self._steps), 1):
            return False
        if not self._dated:
            return True
        late = self._run._dates(self._steps) - self._run.time
        sample = self._steps[:: 1 + len(self._steps) // 100].tolist()
        offsets = {date.utcoffset() for date in self._dates([*sample, self._ends[1]])}
        return len(offsets) == 1 and bool(np.ptp(late) < self._run._project.sample_time / 10)

    def _dates(self, steps: Iterable[float]) -> list[datetime]:
        seconds = self._run._dates(np.fromiter(steps, float))
        return [datetime.fromtimestamp(second, self._zone) for second in seconds.tolist()]


def _text(date: datetime) -> str:
    """Plotly knows no zones, so it is given the time on the wall."""
    return date.replace(tzinfo=None).isoformat(" ", "milliseconds" if date.microsecond else "seconds")
