"""Time series in a form that needs no file: for a project, a record or a command."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from netdmpc._problems import Problems
from netdmpc.model._calendar import date_of
from netdmpc.model._series import Columns, Series, Timed
from netdmpc.model._subsystem import SIGNALS
from netdmpc.project._matrix_files import is_table, packed_grid
from netdmpc.project._time_series import duration


def inline(series: Series) -> Any:
    """As `read_series` takes it back."""
    if isinstance(series, Columns):
        return {name: inline(part) for name, part in series.parts.items()}
    if not isinstance(series, Timed):
        return series.rows[0] if len(series.rows) == 1 else series.rows
    write = stamp if series.dated else float if series.period else _time_of_day
    table = {"times": [write(time) for time in series.times.tolist()], "rows": series.rows}
    return table | ({"repeat": duration(series.period)} if series.period else {})


def stamp(instant: float) -> str:
    return date_of(instant).isoformat().replace("+00:00", "Z")


def _time_of_day(seconds: float) -> str:
    minutes, rest = divmod(round(seconds, 6), 60)
    return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{rest:09.6f}".removesuffix(".000000")


def with_files_read(address: str, values: Mapping[str, Any], folder: Path) -> dict[str, Any]:
    """The values of a `set`, with its cells in place of each file that is named for a time series."""
    problems, read = Problems(), dict(values)
    for key in values.keys() & {*SIGNALS, "min", "max", "target", "price"}:
        with problems.at(address, key):
            read[key] = _read(values[key], folder)
    problems.check()
    return read


def _read(value: Any, folder: Path) -> Any:
    if isinstance(value, str) and is_table(value):
        value = {"file": value}
    if not isinstance(value, Mapping):
        return value
    if isinstance(file := value.get("file"), str):
        return {**value, "file": packed_grid(file, folder)}
    return {key: _read(item, folder) for key, item in value.items()}
