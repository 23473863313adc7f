"""The part of a run that is asked for, in steps, durations or dates."""

import math
import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from numbers import Integral
from pathlib import Path

from netdmpc._errors import InputError
from netdmpc.model._calendar import zone_of
from netdmpc.model._project import Project
from netdmpc.runs import _format as names
from netdmpc.runs._lines import Lines
from netdmpc.runs._segments import covering

Moment = int | str | timedelta | date
UNITS = {"s": 1, "min": 60, "h": 3600, "d": 86400, "day": 86400, "days": 86400, "w": 7 * 86400}
NEVER = 2**62


def lines_of(project: Project) -> Lines:
    parts = project.subsystems.values()
    return Lines(name for p in parts for name in (p.name, *p.states, *p.outputs, *p.inputs))


def seconds_in(stamp: str) -> float:
    """Since 1970; NaN if the text is torn."""
    try:
        return datetime.fromisoformat(stamp).timestamp()
    except ValueError:
        return math.nan


def last_step(folder: Path, project: Project, every_table: bool = False) -> int:
    """-1 if there is none."""
    lines = lines_of(project)
    for segment in reversed(covering(folder, 0, None)):
        found = [lines.last_step(segment / name) for name in (names.TABLES if every_table else [names.STEPS])]
        if steps := [step for step in found if step is not None]:
            return max(steps)
    return -1


@dataclass(frozen=True)
class Window:
    since: Moment | None = None
    until: Moment | None = None
    last: int | str | timedelta | None = None

    def steps(self, folder: Path, project: Project) -> tuple[int, int | None]:
        """The first step, and the one after the last."""
        if self.since is not None and self.last is not None:
            raise InputError("since and last: give only one of them")
        end = None if self.until is None else _step("until", self.until, folder, project)
        first = 0 if self.since is None else _step("since", self.since, folder, project)
        if self.last is not None:
            if not (length := _length(self.last, project)) or length < 0:
                raise InputError(f"last: {self.last!r} is neither a number of steps nor a duration like 24h")
            newest = max(last_step(place, project) for place in (folder, *names.site_folders(folder)))
            first = max(min(newest + 1, NEVER if end is None else end) - length, 0)
        if end is not None and end < first:
            raise InputError(f"until: {self.until} is before since, {self.since}")
        return first, end


def _length(value: object, project: Project) -> int | None:
    """In steps."""
    if isinstance(value, timedelta):
        seconds = value.total_seconds()
    elif isinstance(value, Integral) or (isinstance(value, str) and re.fullmatch(r"\d{1,18}", value.strip())):
        return int(value)
    elif (found := re.fullmatch(r"(\d{1,18}(?:\.\d+)?) *([a-z]+)", str(value).strip().lower())) and (
        found[2] in UNITS
    ):
        seconds = float(found[1]) * UNITS[found[2]]
    else:
        return None
    return math.ceil(round(seconds / project.sample_time, 6))


def _step(key: str, value: Moment, folder: Path, project: Project) -> int:
    if (step := _length(value, project)) is not None and step >= 0:
        return step
    try:
        moment = value if isinstance(value, date) else datetime.fromisoformat(str(value).strip())
    except ValueError:
        raise InputError(
            f"{key}: {value!r} is not a step, a duration like 36h, or a date like 2027-03-28T06:00"
        ) from None
    if not isinstance(moment, datetime):
        moment = datetime.combine(moment, time())
    seconds = moment.replace(tzinfo=moment.tzinfo or zone_of(project.timezone)).timestamp()
    places = folder, *names.site_folders(folder)
    if not (steps := [step for place in places if (step := _first_from(seconds, place)) is not None]):
        raise InputError(f"{folder}: {key}: the run has no dates; give a step, or a duration like 36h")
    return min(steps)


def _first_from(seconds: float, folder: Path) -> int | None:
    """None if it has no dates."""
    dated = False
    for segment in covering(folder, 0, None):
        for step, cells in Lines().search(segment / names.STAMPS, lambda _, c: seconds_in(c[1]) < seconds):
            dated = True
            if seconds_in(cells[1]) >= seconds:
                return step
    return NEVER if dated else None
