"""Values that say which signal they are for: dictionaries, and pandas Series and DataFrames."""

import datetime
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import suggestion
from netdmpc._problems import Invalid
from netdmpc.project._stamps import parse


def _axes(value: Any) -> int:
    """One for a Series and two for a DataFrame, without importing pandas."""
    return value.ndim if hasattr(value, "iloc") else 0


def _named(labels: Sequence[Any], names: Sequence[str], strict: bool) -> bool:
    """Labels that have nothing to do with the names are read by position, unless `strict`."""
    labels = list(labels)
    known = [label for label in labels if label in names]
    if not (known or strict):
        return False
    if len(set(known)) < len(known):
        raise Invalid(f"names {next(label for label in known if known.count(label) > 1)!r} twice")
    # A row of a wider table has other signals too, but then none of these may be left out.
    if len(known) < len(labels) and (strict or len(known) < len(names)):
        label = str(next(label for label in labels if label not in names))
        known_names = ", ".join(names[:20]) or "its signals"
        raise Invalid(f"names {label!r}, which is none of {known_names}{suggestion(label, names)}")
    return True


def entries(value: Any, names: Sequence[str]) -> dict[str, Any] | None:
    """By signal: a number, or a column of them over time. None if the value is not read by name."""
    if isinstance(value, Mapping):
        return dict(value) if _named(list(value), names, strict=True) else None
    if _axes(value) == 2 and value.shape[1] == 1 and value.columns[0] not in names:
        value = value.iloc[:, 0]
    if _axes(value) and _named(labels := value.axes[-1], names, strict=False):
        return {name: value[name] for name in names if name in labels}
    return None


def arranged(value: Any, rows: Sequence[str] | None, columns: Sequence[str] | None) -> Any:
    """A matrix in the order of these names. In a table of tables, rows come first and gaps are zero."""
    if isinstance(value, Mapping):
        if rows is None or columns is None:
            raise Invalid("is given by name, so its signals must be named too")
        _named(list(value), rows, strict=True)
        found = [entries(value.get(name, {}), columns) for name in rows]
        return [
            value[name] if row is None else [row.get(column, 0.0) for column in columns]
            for name, row in zip(rows, found, strict=True)
        ]
    if _axes(value) == 1 and rows is not None and columns is not None:
        value = value.to_frame().T if len(rows) == 1 else value.to_frame()
    elif _axes(value) == 1:
        value = value.to_frame() if rows is not None else value.to_frame().T
    for axis, names in enumerate((rows, columns) if _axes(value) == 2 else ()):
        if names and _named(value.axes[axis], names, strict=False):
            value = value.reindex(list(names), axis=axis, fill_value=0.0)
    return value


def by_subsystem(values: Any, names: Collection[str]) -> Any:
    """A DataFrame has a row or a column for each subsystem, and a Series has them as its first level."""
    if _axes(values) == 2:
        values = values if any(label in names for label in values.index) else values.T
        return {name: values.loc[name] for name in values.index}
    return {name: values.loc[name] for name in values.index.unique(0)} if _axes(values) else values


def _is_time(value: Any) -> bool:
    if isinstance(value, str):
        return (stamp := parse(value)) is not None and (bool(stamp.dates) or stamp.seconds is not None)
    kinds = datetime.date | datetime.time | datetime.timedelta | np.datetime64 | np.timedelta64
    return isinstance(value, kinds) or type(value).__name__ == "Period"


def _time(value: Any) -> str | float:
    """A duration in seconds, and any other time as text."""
    if isinstance(value, datetime.timedelta):
        return value.total_seconds()
    if isinstance(value, np.timedelta64):
        return float(value / np.timedelta64(1, "s"))
    return str(getattr(value, "start_time", value))


def _begins_with_time(row: Any) -> bool:
    return isinstance(row, list | tuple) and len(row) > 1 and _is_time(row[0])


def with_times_apart(value: Any, names: Collection[str] = ()) -> Any:
    """Values under an index, a column or keys of times become `times` and `rows`."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if _axes(value) and len(value):
        if _is_time(value.index[0]) and value.index[0] not in names:
            return {"times": list(map(_time, value.index)), "rows": value.reset_index(drop=True)}
        for label in value.columns if _axes(value) == 2 else ():
            if _is_time(value[label].iloc[0]):
                return with_times_apart(value.set_index(label))
    elif isinstance(value, Mapping) and value:
        if all(_is_time(key) and key not in names for key in value):
            return {"times": list(map(_time, value)), "rows": list(value.values())}
        if "rows" in value and "rows" not in names:
            rows, times = with_times_apart(value["rows"], names), value.get("times")
            if isinstance(rows, Mapping) and rows.keys() == {"times", "rows"} and times is None:
                return {**value, **rows}
            if np.iterable(times) and not isinstance(times, str | Mapping):
                return {**value, "times": [_time(time) if _is_time(time) else time for time in times]}
        if isinstance(value.get("file"), os.PathLike):
            return {**value, "file": os.fspath(value["file"])}
    elif isinstance(value, list | tuple) and value and all(map(_begins_with_time, value)):
        rows = [row[1] if len(row) == 2 else row[1:] for row in value]
        return {"times": [_time(row[0]) for row in value], "rows": rows}
    return value


def sendable(value: Any) -> Any:
    """As dictionaries and arrays, for a process that knows the names."""
    value = with_times_apart(value)
    if isinstance(value, Mapping):
        return {key: sendable(item) for key, item in value.items()}
    if _axes(value):
        named = [all(isinstance(label, str) for label in axis) for axis in value.axes]
        if named[0]:
            return {label: sendable(value.loc[label]) for label in value.index}
        if named[-1]:
            return {label: sendable(value[label]) for label in value.columns}
        return value.to_numpy().tolist()
    # A masked entry becomes None.
    return value.tolist() if np.ma.isMaskedArray(value) else value


def reading(value: Any, names: Sequence[str]) -> Floats:
    """Measured values in the order of `names`. What is None, masked or left out is NaN."""
    size = len(names)
    if value is None:
        return np.full(size, np.nan)
    if (found := entries(value, names)) is not None:
        cells: list[Any] = [found.get(name) for name in names]
        value = [np.ma.ravel(cell)[0] if np.ndim(cell) and np.size(cell) == 1 else cell for cell in cells]
    elif _axes(value):
        value = value.to_numpy(object, na_value=None).tolist()
    if isinstance(value, list | tuple):
        value = [np.nan if _is_missing(item) else item for item in value]
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array: Floats = np.ma.filled(np.ma.array(value, dtype=np.float64, copy=True), np.nan)
    except (TypeError, ValueError):
        raise Invalid("is not a list of real numbers") from None
    if array.size != size or max(array.shape, default=1) != max(size, min(1, array.ndim - 1)):
        raise Invalid(f"has shape {array.shape}, but must have {size} entries: {', '.join(names[:20])}")
    return array.reshape(size)


def _is_missing(item: Any) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"
