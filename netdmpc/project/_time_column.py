"""The columns of a table that say from when each row holds."""

import re
from collections.abc import Collection
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid
from netdmpc.model._calendar import DAY, HOUR, Calendar
from netdmpc.project._stamps import Place, Times, parse, read_stamps
from netdmpc.project._table import Table

SECONDS = {
    name: seconds
    for seconds, names in (
        (1e-3, "ms millisecond milliseconds"),
        (1.0, "s sec secs second seconds sekunden"),
        (60.0, "min mins minute minutes minuten"),
        (HOUR, "h hr hrs hour hours std stunde stunden"),
        (DAY, "d day days tage"),
    )
    for name in names.split()
}
CLOCK = re.compile(
    r"(step|elapsed[ _]time|elapsed|time|zeit|t)"
    rf"(?:[\s_]*[(\[]\s*(?:in )?(\w+)\.?\s*[)\]]|(?:[\s_]in[\s_]|\s*[/,]\s*|[\s_])({'|'.join(SECONDS)}))?"
)
UNIX = re.compile(r"(?<![a-z])(unix|epoch|posix)")
DATE = re.compile(
    r"(date|datum|date[ _/]?time|time[ _]?stamp|zeitstempel|uhrzeit)(?![a-z]).*|.*_(date|datum)"
)
DIGITS = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)(\d\d)?(\d\d)?(\d\d)?")
ELAPSED = re.compile(r"(\d+) days?(?:,? (\d+):(\d\d):(\d\d(?:\.\d+)?))?")
ZERO = re.compile(r"0+([.,]0*)?")
END = re.compile(r"(?<![a-z])(end|to|until|ende|bis)(?![a-z])")


class When(NamedTuple):
    """`times` is None for a row per step. Its kind may also be "elapsed", in seconds."""

    columns: list[int]
    times: Times | None


def speaks_of_time(name: str) -> bool:
    name = name.casefold()
    return bool(CLOCK.fullmatch(name) or DATE.fullmatch(name) or UNIX.search(name))


def find_times(table: Table, wanted: Collection[str], calendar: Calendar) -> When:
    header = [name.casefold() for name in table.header or [""] * table.width]
    free = [k for k, name in enumerate(header) if name not in wanted]
    cells = {k: [row[k] for _, row in table.rows] for k in free}
    named = [k for k in free if speaks_of_time(header[k])]

    def place(column: int) -> Place:
        return lambda row: table.place(table.rows[row][0], column)

    for k in free:
        if all(map(ELAPSED.fullmatch, cells[k])):
            parts = np.array([span.groups("0") for span in map(ELAPSED.fullmatch, cells[k]) if span], float)
            return When([k], elapsed(parts @ [DAY, HOUR, 60, 1], place(k), header[k]))
    used = _spell_out_dates(cells, header)
    if stamps := {k: s for k in free if (s := parse(cells[k][0]) or parse(cells[k][-1]))}:
        order = sorted(stamps, key=lambda k: bool(END.search(header[k])))
        days = [k for k in order if stamps[k].dates] or [k for k in order if stamps[k].weekday is not None]
        hours = [k for k in order if not stamps[k].dates and stamps[k].weekday is None]
        # Beside a count of time, days and hours with no date are only notes.
        counted = any(CLOCK.fullmatch(header[k]) and ZERO.fullmatch(cells[k][0]) for k in named)
        if any(stamp.dates for stamp in stamps.values()) or not counted:
            lead = (days or hours)[0]
            texts = cells[lead]
            # A sheet gives a date as its midnight.
            bare = [re.sub(r"[T ]00:00(:00)?$", "", text) for text in texts]
            if days and hours and not any(":" in text for text in bare):
                texts = [f"{day} {hour}" for day, hour in zip(bare, cells[hours[0]], strict=True)]
            zone = "UTC" if re.search(r"(?<![a-z])(utc|gmt)(?![a-z+-])", header[lead]) else calendar.zone
            # Beside stamps, T is a temperature.
            used += [k for k in named if not re.match(r"t\b", header[k])]
            return When([*stamps, *used], read_stamps(texts, zone, place(lead), header[lead]))
    for k in named:
        if UNIX.search(header[k]) or re.fullmatch(r"time[ _]?stamp", header[k]):
            return When(named, _unix(table.numbers([k])[:, 0], header[k], place(k)))
    for k in named:
        if clock := CLOCK.fullmatch(header[k]):
            unit = clock[2] or clock[3] or "s"
            if clock[1] != "step" and unit not in SECONDS:
                raise Invalid(f"the unit of time {unit!r} is none of s, sec, seconds, ms, min, h, d")
            scale = calendar.sample_time if clock[1] == "step" else SECONDS[unit]
            return When(named, elapsed(table.numbers([k])[:, 0] * scale, place(k), header[k]))
    for k in named:
        raise Invalid(f"{place(k)(0)}: {cells[k][0]!r} is no date or time such as 2027-01-14 06:30")
    for k in free:
        # A count of hours, where the name is just the unit. One that starts anew each day is a note.
        if len(header[k]) > 3 and header[k] in SECONDS and table.width > len(wanted):
            with suppress(Invalid):
                return When([k], elapsed(table.numbers([k])[:, 0] * SECONDS[header[k]], place(k), header[k]))
    return When([], None)


def _spell_out_dates(cells: dict[int, list[str]], header: list[str]) -> list[int]:
    """Rewrite dates that are plain numbers as text. Returns the columns that this took."""
    used = []
    at = {header[k]: k for k in cells if all(cell.isdecimal() for cell in cells[k])}
    if {"year", "month", "day"} <= at.keys():
        used = [at[name] for name in ("year", "month", "day")]
        cells[used[0]] = ["-".join(date) for date in zip(*(cells[k] for k in used), strict=True)]
    for name, k in at.items():
        found = [DIGITS.fullmatch(cell) for cell in cells[k]] if DATE.fullmatch(name) else [None]
        parts = [match.groups("00") for match in found if match]
        if all(found) and all("01" <= p[1] <= "12" and "01" <= p[2] <= "31" and p[3] <= "24" for p in parts):
            cells[k] = ["{}-{}-{} {}:{}:{}".format(*part) for part in parts]
    if "hour" in at and any((stamp := parse(column[0])) and stamp.dates for column in cells.values()):
        minutes = cells[at["minute"]] if "minute" in at else ["0"] * len(cells[at["hour"]])
        cells[at["hour"]] = [f"{h}:{m:0>2}" for h, m in zip(cells[at["hour"]], minutes, strict=True)]
        used += [at["minute"]] if "minute" in at else []
    return used


def _unix(values: Floats, name: str, place: Place) -> Times:
    # In seconds, any date since 1973 has 9 to 11 digits.
    scale = next((scale for scale in (1.0, 1e3, 1e6, 1e9) if 1e8 <= values[0] / scale < 1e11), None)
    if scale is None or not (values / scale < 1e11).all():
        raise Invalid(
            f"{place(0)}: the column {name!r} holds no Unix times; name a count of seconds from 0 `time`"
        )
    _check_rising(values, place, name)
    return Times(values / scale, "date")


def elapsed(seconds: Floats, place: Place, name: str) -> Times:
    if seconds[0] > 0:
        advice = "; name a column of Unix times `unix time`" if seconds[0] > 1e8 else ""
        raise Invalid(f"{place(0)}: the column {name!r} must start at 0{advice}")
    _check_rising(seconds, place, name)
    return Times(seconds, "elapsed")


def _check_rising(values: Floats, place: Place, name: str) -> None:
    if len(late := np.flatnonzero(values[1:] <= values[:-1])):
        raise Invalid(f"{place(late[0] + 1)}: the column {name!r} must increase")
