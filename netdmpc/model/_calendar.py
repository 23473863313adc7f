"""The date and the local time of a step."""

from datetime import UTC, datetime, timedelta, tzinfo
from functools import lru_cache
from typing import NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from netdmpc._arrays import Floats

HOUR, DAY, WEEK = 3600.0, 86400.0, 604800.0
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MONDAY = 4 * DAY
# Dates and weekdays recur after 400 years, which carries a zone's rules past the year 9999.
ERA = 146097 * DAY


class Calendar(NamedTuple):
    """`origin` is the Unix time of step 0. Without one, step 0 is a Monday's midnight in no zone."""

    sample_time: float
    zone: str = "UTC"
    origin: float | None = None

    def instants(self, steps: Floats) -> Floats:
        """A little late, so that rounding cannot put a step before the stamp that it falls on."""
        elapsed = (steps + 1e-6) * self.sample_time
        return elapsed + (MONDAY if self.origin is None else self.origin + 1e-6)

    def steps(self, instants: Floats) -> Floats:
        """The first step at or after each."""
        return np.ceil((instants - self.instants(np.zeros(1))) / self.sample_time)

    def local(self, instants: Floats) -> Floats:
        """What the clock on the wall shows, in seconds since it showed 1970."""
        if self.origin is None or self.zone == "UTC":
            return instants
        days, day_of = np.unique(instants // DAY, return_inverse=True)
        ends = np.array([[_offset(self.zone, (day + k) * DAY) for k in (0, 1)] for day in days.tolist()])
        offsets = ends[day_of, 0]
        for k in np.flatnonzero(offsets != ends[day_of, 1]):
            offsets[k] = _offset(self.zone, float(instants[k]))
        shown: Floats = instants + offsets
        return shown


def zone_of(name: str) -> tzinfo:
    return UTC if name == "UTC" else ZoneInfo(name)


def date_of(instant: float, zone: str = "UTC") -> datetime:
    return (EPOCH + timedelta(seconds=instant)).astimezone(zone_of(zone))


@lru_cache(maxsize=1024)
def _offset(zone: str, instant: float) -> float:
    folded = instant if instant < 2 * ERA else ERA + instant % ERA
    return (date_of(folded, zone).utcoffset() or timedelta()).total_seconds()
