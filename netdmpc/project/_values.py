"""The value of one key, as a checked array or series. What is wrong is noted, and gives the default."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import Any, TypeVar

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid, Key, Problems
from netdmpc.model._calendar import Calendar
from netdmpc.model._series import Series, side_by_side
from netdmpc.model._subsystem import NO_BOUND, Soft
from netdmpc.project import _numbers
from netdmpc.project._labels import arranged, entries, with_times_apart
from netdmpc.project._schema import SoftTable
from netdmpc.project._time_series import read_series

T = TypeVar("T")
# Signal names, or only their number; None is any number.
Axis = Sequence[str] | int | None


@cache
def zeros(*shape: int) -> Floats:
    """Shared, since a large network has many thousands of them."""
    array = np.zeros(shape)
    array.flags.writeable = False
    return array


@cache
def constant(size: int, value: float) -> Series:
    return Series(np.full((1, size), value))


def _is_form(value: Any, names: Sequence[str]) -> bool:
    """Whether a table is one of a file or of rows, and not one of signals that have such names."""
    return (
        isinstance(value, Mapping) and bool({"file", "rows"} & value.keys()) and not value.keys() <= {*names}
    )


class Values:
    """A value that is given by name may leave signals out. They keep their default."""

    def __init__(self, problems: Problems, calendar: Calendar) -> None:
        self.problems, self.calendar, self.sample_time = problems, calendar, calendar.sample_time

    def matrix(self, key: Key, value: Any, default: T, rows: Axis, columns: Axis) -> Floats | T:
        def read() -> Floats:
            names = (None if isinstance(axis, int) else axis for axis in (rows, columns))
            sizes = (axis if axis is None or isinstance(axis, int) else len(axis) for axis in (rows, columns))
            return _numbers.matrix(self._array(arranged(value, *names)), *sizes)

        return self._noting(key, value, default, read)

    def vector(
        self, key: Key, value: Any, default: T, names: Sequence[str], bound: float | None = None
    ) -> Floats | T:
        return self._noting(key, value, default, lambda: self._vector(value, default, names, bound))

    def non_negative(self, key: Key, value: Any, default: T, names: Sequence[str]) -> Floats | T:
        return self._noting(
            key, value, default, lambda: _numbers.non_negative(self._vector(value, default, names))
        )

    def weight(self, key: Key, value: Any, default: Floats, names: Sequence[str]) -> Floats:
        def read() -> Floats:
            rows = value.values() if isinstance(value, Mapping) else ()
            if getattr(value, "shape", ()) == (len(names),) * 2 or any(isinstance(r, Mapping) for r in rows):
                return _numbers.weight(self._array(arranged(value, names, names)), len(names))
            if entries(value, names) is not None:
                return _numbers.weight(self._vector(value, default.diagonal(), names), len(names))
            return _numbers.weight(self._array(value), len(names))

        return self._noting(key, value, default, read)

    def soft(self, key: Key, table: SoftTable | None, names: Sequence[str]) -> Soft | None:
        if table is None:
            return None
        if not table.model_fields_set:
            self.problems.add(key, "needs linear, quadratic or both")
        return Soft(
            *(
                self.non_negative((*key, kind), getattr(table, kind), zeros(len(names)), names)
                for kind in ("linear", "quadratic")
            )
        )

    def series(self, key: Key, value: Any, default: Series, names: Sequence[str]) -> Series:
        """The last part of `key` tells a bound, which may be infinite."""
        with self.problems.at(*key):
            return self._series(value, default, names, str(key[-1]))
        return default

    def _series(self, value: Any, default: Series, names: Sequence[str], signal: str) -> Series:
        folder, bound = self.problems.folder, NO_BOUND.get(signal)
        value, timing = with_times_apart(value, names), {}
        if _is_form(value, names):
            if "rows" not in value:
                return read_series(value, tuple(names), self.calendar, folder, bound)
            timing, value = {key: item for key, item in value.items() if key != "rows"}, value["rows"]
        if (found := entries(value, names)) is not None:
            return side_by_side(
                {
                    name: self._column(found[name], name, bound, timing)
                    if name in found
                    else default.column(k)
                    for k, name in enumerate(names)
                }
            )
        # For any other signal, too long a list is more likely a mistake than a forecast.
        if len(names) == 1 and (signal.endswith("price") or hasattr(value, "iloc")):
            return self._column(value, names[0], bound, timing)
        value = {**timing, "rows": value} if timing else value
        return read_series(value, tuple(names), self.calendar, folder, bound)

    def _column(self, value: Any, name: str, bound: float | None, timing: Mapping[str, Any]) -> Series:
        value = with_times_apart(value)
        if not isinstance(value, str | Mapping):
            value = self._array(value, bound)
            value = value[:, None] if value.ndim == 1 else value
        value = {**timing, "rows": value} if timing else value
        return read_series(value, (name,), self.calendar, self.problems.folder, bound)

    def _noting(self, key: Key, value: Any, default: T, read: Callable[[], Floats]) -> Floats | T:
        if value is not None:
            try:
                return read()
            except Invalid as error:
                self.problems.add(key, str(error))
        return default

    def _array(self, value: Any, bound: float | None = None) -> Floats:
        return _numbers.array(value, self.problems.folder, bound)

    def _vector(self, value: Any, default: Any, names: Sequence[str], bound: float | None = None) -> Floats:
        if (found := entries(value, names)) is None:
            return _numbers.vector(self._array(value, bound), len(names))
        if default is None and len(found) < len(names):
            raise Invalid(f"has no value for {next(name for name in names if name not in found)!r}")
        return np.array(
            [
                _numbers.vector(self._array(found[name], bound), 1)[0] if name in found else default[k]
                for k, name in enumerate(names)
            ]
        )
