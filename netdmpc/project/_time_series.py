"""Time series from lists, CSV files and sheets."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import suggestion
from netdmpc._problems import Invalid
from netdmpc.model._series import Series
from netdmpc.project import _numbers
from netdmpc.project._limits import MAX_ARRAY_ENTRIES
from netdmpc.project._matrix_files import is_table, open_table
from netdmpc.project._table import Table

CLOCK = re.compile(r"(step|time|t)(?:[\s_]*[(\[]\s*(\w+)\s*[)\]]|[\s_](s|sec|ms|min|h))?", re.IGNORECASE)
SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "min": 60.0, "h": 3600.0}


def read_series(
    value: Any, signals: tuple[str, ...], sample_time: float, folder: Path | None, unbounded: float | None
) -> Series:
    """A number, a flat list, a row per step, or a CSV file or sheet with optional `columns`."""
    columns = None
    if isinstance(value, dict):
        columns = value.get("columns")
        columns = [columns] if isinstance(columns, str) else columns
        named = isinstance(columns, list) and all(isinstance(column, str) for column in columns)
        if set(value) != {"file", "columns"} or not named or not isinstance(value["file"], str):
            raise Invalid('a time series is written { file = "name.csv", columns = ["name", …] }')
        value = value["file"]
    if isinstance(value, str) and (columns is not None or is_table(value)):
        with open_table(value, folder) as table:
            value = _from_table(table, columns, signals, sample_time)

    values, size = _numbers.array(value, folder, unbounded), len(signals)
    if values.ndim == 2 and values.shape[1] == size and len(values):
        return Series(values)
    if values.ndim and values.shape not in ((size,), (size, 1)):
        raise Invalid(
            f"is {_numbers.describe(values.shape)}, but must be a number, a list of {size}, "
            f"or a row of {size} for each step"
        )
    return Series(_numbers.vector(values, size)[None])


def _from_table(
    table: Table, columns: list[str] | None, signals: tuple[str, ...], sample_time: float
) -> Floats:
    header = [name.casefold() for name in table.header or []]
    wanted = [name.casefold() for name in columns or signals]
    clocks = [k for k, name in enumerate(header) if CLOCK.fullmatch(name) and name not in wanted]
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
    values = table.numbers(clocks[:1] + chosen)
    if not clocks:
        return values

    clock = CLOCK.fullmatch(header[clocks[0]])
    assert clock is not None
    steps, unit = values[:, 0], clock[2] or clock[3] or "s"
    if clock[1] != "step":
        if unit not in SECONDS:
            raise Invalid(f"the unit of time {unit!r} is none of {', '.join(SECONDS)}")
        steps = steps * SECONDS[unit] / sample_time
    if steps[0] > 0:
        raise Invalid(f"{table.place(table.rows[0][0], clocks[0])}: the column {clock[0]!r} must start at 0")
    if not np.isfinite(steps).all() or steps[-1] * len(chosen) > MAX_ARRAY_ENTRIES:
        raise Invalid(f"spans more than the limit of {MAX_ARRAY_ENTRIES:,} entries")
    if len(late := np.flatnonzero(np.diff(steps) <= 0)):
        place = table.place(table.rows[late[0] + 1][0], clocks[0])
        raise Invalid(f"{place}: the column {clock[0]!r} must increase")
    instants = np.arange(max(np.ceil(steps[-1] - 1e-6), 0) + 1)
    return values[np.searchsorted(steps, instants + 1e-6, side="right") - 1, 1:]
