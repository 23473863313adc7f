"""Time series from lists, CSV files and sheets."""

import numbers
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import suggestion
from netdmpc._problems import Invalid
from netdmpc.model._calendar import DAY, WEEK, Calendar
from netdmpc.model._series import Series, Timed
from netdmpc.project import _numbers
from netdmpc.project._limits import MAX_ARRAY_ENTRIES
from netdmpc.project._matrix_files import is_table, open_grid
from netdmpc.project._series_layout import check_counted_rows, series_table
from netdmpc.project._stamps import Times, read_stamps
from netdmpc.project._table import Grid
from netdmpc.project._time_column import SECONDS, elapsed, find_times

FORMS = (
    'a time series is written { file = "name.csv", columns = ["name", …], repeat = "24h" } '
    'or { times = […], rows = […], repeat = "24h" }, where only file or rows is required'
)
UNITS = SECONDS | dict.fromkeys(("w", "week", "weeks"), WEEK)


def read_series(
    value: Any, signals: tuple[str, ...], calendar: Calendar, folder: Path | None, unbounded: float | None
) -> Series:
    """A number, a flat list, a row per step, a CSV file or sheet, or a table in one of the `FORMS`."""
    if isinstance(value, str) and is_table(value):
        value = {"file": value}
    if not isinstance(value, Mapping):
        return Series(_rows(_numbers.array(value, folder, unbounded), len(signals)))
    period = _period(value.get("repeat"))
    if "rows" in value and value.keys() <= {"rows", "times", "repeat"}:
        rows = _numbers.array(value["rows"], folder, unbounded)
        rows = _rows(rows[:, None] if rows.ndim == len(signals) == 1 else rows, len(signals))
        return _scheduled(rows, _listed_times(value.get("times"), len(rows), calendar), period, calendar)
    columns = value.get("columns")
    columns = [columns] if isinstance(columns, str) else columns
    named = columns is None or (isinstance(columns, list) and all(isinstance(c, str) for c in columns))
    known = value.keys() <= {"file", "columns", "repeat"}
    if not (named and known and isinstance(value.get("file"), str | Mapping)):
        raise Invalid(FORMS)
    with open_grid(value["file"], folder) as grid:
        rows, times = _from_grid(grid, columns, signals, calendar)
        rows = _numbers.array(rows, None, unbounded)
        if times and rows.shape[1] != len(signals) and len(rows) > 1:
            raise Invalid(f"has {rows.shape[1]} columns of values for {len(signals)} signals")
        return _scheduled(_rows(rows, len(signals)), times, period, calendar)


def _rows(values: Floats, size: int) -> Floats:
    if values.ndim == 2 and values.shape[1] == size and len(values):
        return values
    if values.ndim and values.shape not in ((size,), (size, 1)):
        raise Invalid(
            f"is {_numbers.describe(values.shape)}, but must be a number, a list of {size}, "
            f"or a row of {size} for each step"
        )
    return _numbers.vector(values, size)[None]


def _period(repeat: Any) -> float | None:
    if repeat is None:
        return None
    found = re.fullmatch(r"(\d+\.?\d*(?:e-?\d+)?) ?([a-z]+)", str(repeat).strip().lower())
    if not found or not 1e-6 <= (period := float(found[1]) * UNITS.get(found[2], 0)) <= 1e10:
        raise Invalid(f'repeat must be a duration such as "24h", "7d" or "90min", not {str(repeat)[:40]!r}')
    return period


def _listed_times(given: Any, count: int, calendar: Calendar) -> Times | None:
    if given is None:
        return None
    if isinstance(given, str | Mapping) or not np.iterable(given) or len(times := list(given)) != count:
        raise Invalid(f"times must be a list with one time for each of the {count} rows")
    if all(isinstance(time, numbers.Real) for time in times):
        return elapsed(_numbers.array(times, None), "times[{}]".format, "times")
    return read_stamps(list(map(str, times)), calendar.zone, "times[{}]".format)


def _scheduled(rows: Floats, times: Times | None, period: float | None, calendar: Calendar) -> Series:
    if times is None:
        if period is None or len(rows) == 1:
            return Series(rows)
        # Hourly values would otherwise be played a row a step, unnoticed.
        if abs(len(rows) - period / calendar.sample_time) > 1 - 1e-6:
            raise Invalid(
                f"has {len(rows)} rows, one for each step, but repeats after "
                f"{period / calendar.sample_time:g} steps; give the time of each row"
            )
        times = Times(np.arange(len(rows), dtype=np.float64) * calendar.sample_time, "elapsed")
    seconds, kind = times
    if period is None and kind == "elapsed":
        return Series(_by_step(rows, seconds / calendar.sample_time))
    if kind == "week" and (period is None or period % WEEK):
        raise Invalid('names days of the week, so it needs repeat = "7d"')
    if seconds[-1] < seconds[0]:
        rows, seconds = rows[::-1].copy(), seconds[::-1].copy()
    series = Timed(rows, times=seconds, dated=kind == "date", period=period, calendar=calendar)
    if period is None:
        return series
    # Any origin will do to measure it on the local clock.
    marks = replace(series, calendar=calendar._replace(origin=0.0)).marks
    if marks[0] < 0 or marks[-1] > period * (1 + 1e-12):
        raise Invalid(f"has times outside the {duration(period)} after which it repeats")
    if marks[-1] >= period and marks[0] == 0:
        # A last row at 24:00 only closes the day.
        rows, seconds = rows[:-1], seconds[:-1]
    elif marks[-1] >= period:
        rows, seconds = np.roll(rows, 1, axis=0), np.concatenate([[0.0], seconds[:-1]])
    elif marks[0] > 0:
        rows, seconds = np.vstack([rows[-1:], rows]), np.concatenate([[0.0], seconds])
    return replace(series, rows=rows, times=seconds)


def duration(seconds: float) -> str:
    for unit in ("d", "h", "min")[seconds == DAY :]:
        if seconds % SECONDS[unit] == 0:
            return f"{seconds / SECONDS[unit]:.0f}{unit}"
    return f"{seconds!r}s"


def _by_step(rows: Floats, steps: Floats) -> Floats:
    if not np.isfinite(steps).all() or steps[-1] * rows.shape[1] > MAX_ARRAY_ENTRIES:
        raise Invalid(f"spans more than the limit of {MAX_ARRAY_ENTRIES:,} entries")
    instants = np.arange(max(np.ceil(steps[-1] - 1e-6), 0) + 1)
    return rows[np.searchsorted(steps, instants + 1e-6, side="right") - 1]


def _from_grid(
    grid: Grid, columns: list[str] | None, signals: tuple[str, ...], calendar: Calendar
) -> tuple[Floats, Times | None]:
    wanted = [name.casefold() for name in columns or signals]
    table = series_table(grid, wanted)
    header = [name.casefold() for name in table.header or []]
    clocks, times = find_times(table, wanted, calendar)
    if columns is None and not set(wanted) <= set(header):
        chosen = [k for k in range(table.width) if k not in clocks]
        # Taking named columns by their order could swap two signals unnoticed.
        if len(chosen) == len(signals) > 1 and not all(header[k].isdecimal() for k in chosen if header):
            raise Invalid(
                f"its columns are not named {', '.join(signals)}; say which is which with `columns`"
            )
        if len(chosen) != len(signals) and (header or table.width > 1):
            raise Invalid(
                f"has {len(chosen)} columns of values for {len(signals)} signals; choose `columns`, "
                "and name a column of times `time` or `step`"
            )
    else:
        for name in wanted:
            if header.count(name) != 1:
                cause = "more than one" if name in header else "no"
                raise Invalid(f"has {cause} column {name!r}{suggestion(name, set(header) - {name})}")
        chosen = [header.index(name) for name in wanted]
    if times is None and len(chosen) == len(signals):
        check_counted_rows(grid, table)
    # Together, since the decimal mark of one column settles that of another.
    counts = (
        clocks[:1] if times and times.kind == "elapsed" and "day" not in table.rows[0][1][clocks[0]] else []
    )
    return table.numbers(counts + chosen)[:, len(counts) :], times
