"""The date of step 0, and the project's time zone."""

from collections.abc import Iterable
from typing import Any
from zoneinfo import available_timezones

from netdmpc._errors import suggestion
from netdmpc._problems import Invalid, Problems
from netdmpc.model._calendar import zone_of
from netdmpc.model._series import Series
from netdmpc.project._stamps import read_stamps


def read_zone(name: str, problems: Problems) -> str:
    try:
        zone_of(name)
    except (KeyError, ValueError, OSError):
        hint = suggestion(name, available_timezones())
        problems.add(("timezone",), f'{name!r} is no IANA time zone such as "Europe/Berlin"{hint}')
        return "UTC"
    return name


def read_start(value: Any, zone: str, problems: Problems) -> float | None:
    if value is not None:
        with problems.at("start"):
            times = read_stamps([str(value)], zone, lambda _: "")
            if times.kind != "date":
                raise Invalid("needs a date, as in 2027-01-14 06:30")
            return float(times.seconds[0])
    return None


def latest_first_stamp(values: Iterable[object]) -> float | None:
    timed = (part for value in values if isinstance(value, Series) for part in value.timed)
    return max((float(part.times[0]) for part in timed if part.dated), default=None)
