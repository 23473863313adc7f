"""Dates and times of day, as people and programs write them.

A column is read as a whole, since only its other rows can tell 02/03 from 03/02.
"""

import datetime
import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import printable
from netdmpc._problems import Invalid
from netdmpc.model._calendar import DAY, EPOCH, HOUR, zone_of

ENGLISH = "january february march april may june july august september october november december"
GERMAN = "januar februar märz april mai juni juli august september oktober november dezember"
MONTHS = {"mrz": 3} | {
    name[:length]: k % 12 + 1
    for k, name in enumerate(f"{ENGLISH} {GERMAN}".split())
    for length in (3, 4, None)
}
DAYS = "monday tuesday wednesday thursday friday saturday sunday"
TAGE = "montag dienstag mittwoch donnerstag freitag samstag sonntag"
WEEKDAYS = {name[:n]: k % 7 for k, name in enumerate(f"{DAYS} {TAGE}".split()) for n in (2, 3, 4, None)}
# Other abbreviations mean different zones in different countries.
OFFSETS = {"z": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2}

TIME = re.compile(
    r"(?:^|(?<=\d)[t_]|\s)(?P<h>\d{1,3})(?::(?P<m>\d\d)(?::(?P<s>\d\d(?:[.,]\d+)?))?|(?=\s?[ap]\.?m|\suhr))"
    r"\s?(?:(?P<half>[ap])\.?m\.?|uhr)?\s?(?P<zone>[a-z]{1,5})?\s?"
    r"(?:(?P<sign>[+-])(?P<zh>[01]?\d)(?::?(?P<zm>[0-5]\d))?)?(?:\[[\w/+-]+\])?$"
)
COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[t_ ](\d\d):?(\d\d):?(\d\d)?(?!\d)")
NUMERIC = re.compile(r"(\d{4}|\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d?)\.?")

Date = tuple[int, int, int]
Place = Callable[[int], str]


class Stamp(NamedTuple):
    """`dates` has the readings with the day first and with the month first, or none."""

    dates: tuple[Date, ...]
    weekday: int | None
    seconds: float | None
    # Seconds east of Greenwich, or an abbreviation that the project's zone must know.
    offset: float | str | None


@lru_cache(maxsize=256)
def parse(text: str) -> Stamp | None:
    """None for what does not even look like a date or a time."""
    if len(text) > 80:
        return None
    text = " ".join(text.lower().split())
    text = COMPACT.sub(lambda m: "{}-{}-{} {}:{}:{}".format(*m.groups("00")), text)
    seconds, weekday = None, None
    offset: float | str | None = None
    if time := TIME.search(text):
        hour, minute, second = (float((time[part] or "0").replace(",", ".")) for part in "hms")
        if minute > 59 or second >= 61 or (time["half"] and hour > 12):
            return None
        hour = hour % 12 + 12 * (time["half"] == "p") if time["half"] else hour
        seconds, text = hour * HOUR + minute * 60 + second, text[: time.start()]
        if time["sign"]:
            offset = int(time["sign"] + "1") * (int(time["zh"]) * HOUR + int(time["zm"] or 0) * 60)
        elif name := time["zone"]:
            offset = OFFSETS[name] * HOUR if name in OFFSETS else name
    text = text.removesuffix(" at").removesuffix(" um").strip(" ,")
    if (word := re.match(r"([a-z]+)[., ]*", text)) and word[1] in WEEKDAYS:
        weekday, text = WEEKDAYS[word[1]], text[word.end() :]
    dates = _dates(text) if text else ()
    if (text and not dates) or (not dates and weekday is None and seconds is None):
        return None
    return Stamp(dates, weekday, seconds, offset)


def _dates(text: str) -> tuple[Date, ...]:
    if found := NUMERIC.fullmatch(text):
        first, second, third = int(found[1]), int(found[3]), found[4]
        if len(found[1]) == 4:
            return ((first, second, int(third)),) * 2
        day_first = _year(third), second, first
        swapped = day_first if found[2] == "." else (_year(third), first, second)
        return (day_first, swapped) if len(third) > 1 else ()
    words = re.findall(r"\d+|[^\W\d]+", re.sub(r"(?<=\d)(st|nd|rd|th)\b| of\b", "", text))
    numbers = [word for word in words if word.isdecimal() and len(word) <= 4]
    months = [MONTHS[word] for word in words if word in MONTHS]
    if (len(words), len(numbers), len(months)) != (3, 2, 1):
        return ()
    day, year = numbers[::-1] if len(numbers[0]) == 4 else numbers
    return ((_year(year), months[0], int(day)),) * 2


def _year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 2000 if int(digits) < 69 else 1900)


class Times(NamedTuple):
    """Unix times, or seconds since a midnight, which for a `week` is Monday's."""

    seconds: Floats
    kind: str  # "date", "day" or "week"


def read_stamps(texts: Sequence[str], zone: str, place: Place, title: str = "") -> Times:
    """They rise, or if dated they may all fall. A `title` such as "dd/mm/yyyy" settles their order."""

    def refuse(row: int, cause: str) -> Invalid:
        return Invalid(f"{place(row)}: {printable(texts[row][:80])!r} {cause}".removeprefix(": "))

    stamps: list[Stamp] = []
    for row, text in enumerate(texts):
        if (stamp := parse(text)) is None:
            raise refuse(row, "is no date or time such as 2027-01-14 06:30")
        if stamps and _kind(stamp) != _kind(stamps[0]):
            raise refuse(row, f"is not of the same kind as {texts[0]!r}")
        if stamp.dates and (stamp.seconds or 0) > DAY:
            raise refuse(row, "is no time of day")
        if not stamp.dates and stamp.offset is not None:
            raise refuse(row, "has a zone but no date; name the zone in `timezone`")
        stamps.append(stamp)
    if (kind := _kind(stamps[0])) == "date":
        seconds = _instants(stamps, _wall(stamps, title, refuse), zone, refuse)
    else:
        seconds = np.array([(stamp.weekday or 0) * DAY + (stamp.seconds or 0) for stamp in stamps])
    gaps = np.diff(seconds) * (-1 if kind == "date" and seconds[-1] < seconds[0] else 1)
    if len(late := np.flatnonzero(gaps <= 0)):
        twice = kind == "date" and zone == "UTC" and stamps[late[0]].offset is None
        raise refuse(
            late[0] + 1,
            f"follows {texts[late[0]]!r}, but the times must increase"
            + "; if the clocks were put back, give the project its `timezone`" * twice,
        )
    return Times(seconds, kind)


def _kind(stamp: Stamp) -> str:
    return "date" if stamp.dates else "day" if stamp.weekday is None else "week"


def _midnight(stamp: Stamp, order: int) -> float:
    with suppress(ValueError):
        date = datetime.date(*stamp.dates[order])
        if 1000 < date.year < 9999 and stamp.weekday in (None, date.weekday()):
            return (date - EPOCH.date()).days * DAY
    return np.nan


def _wall(stamps: Sequence[Stamp], title: str, refuse: Callable[[int, str], Invalid]) -> Floats:
    """The stamps as if they were UTC, with day and month in the one order that makes sense."""
    stated = [bool(re.search(form, title.lower())) for form in (r"(dd|tt)\Wmm", r"(?<!y\W)mm\Wdd")]
    orders = [order for order in (0, 1) if stated[order] or not any(stated)]
    walls = [np.array([_midnight(s, order) + (s.seconds or 0) for s in stamps]) for order in orders]
    if all(np.isnan(wall).any() for wall in walls):
        row = max(int(np.isnan(wall).argmax()) for wall in walls)
        raise refuse(row, "is no date of the calendar, or not in the form of the other rows")
    walls = [wall for wall in walls if not np.isnan(wall).any()]
    if np.array_equal(walls[0], walls[-1]):
        return walls[0]
    # The first of each month is as regular as each day.
    firsts = any(all(stamp.dates[order][2] == 1 for stamp in stamps) for order in (0, 1))
    tests: list[Callable[[Floats], object]] = [
        lambda gaps: (gaps >= -HOUR).all() or (gaps <= HOUR).all(),
        lambda gaps: len(gaps) > 1 and np.ptp(gaps) < DAY and not (firsts and abs(gaps).min() >= DAY),
    ]
    for test in tests:
        if len(passed := [wall for wall in walls if test(np.diff(wall))]) == 1:
            return passed[0]
    row = int((walls[0] != walls[1]).argmax())
    one, other = ("{}-{:02}-{:02}".format(*date) for date in stamps[row].dates)
    raise refuse(row, f"could be {one} or {other}; write dates in that form")


def _instants(
    stamps: Sequence[Stamp], wall: Floats, zone: str, refuse: Callable[[int, str], Invalid]
) -> Floats:
    rules, instants, previous = zone_of(zone), np.empty(len(wall)), -np.inf
    for row in range(len(wall))[:: -1 if wall[-1] < wall[0] - HOUR else 1]:
        stamp = stamps[row]
        if isinstance(stamp.offset, float):
            instants[row] = previous = wall[row] - stamp.offset
            continue
        shown = EPOCH + datetime.timedelta(seconds=wall[row])
        early, late = (shown.replace(tzinfo=rules, fold=fold) for fold in (0, 1))
        if early.timestamp() > late.timestamp() and stamp.seconds is not None:
            raise refuse(
                row,
                f"does not exist in {zone}, where the clocks skip it; "
                "drop the row, or give the stamps an offset such as +01:00",
            )
        found = [t.timestamp() for t in (early, late) if stamp.offset in (None, str(t.tzname()).lower())]
        if not found:
            raise refuse(row, f"names a zone that {zone} is not in then; write an offset such as +01:00")
        # An hour that comes twice is the first, until the rows have passed that.
        instants[row] = previous = found[0] if found[0] > previous else found[-1]
    return instants
