"""Vectors, matrices and weights from whatever the user wrote."""

import numbers
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid
from netdmpc.project._limits import INFINITY, MAX_ARRAY_ENTRIES
from netdmpc.project._matrix_files import read_matrix

INFINITIES = {sign + word for sign in ("", "+", "-") for word in ("inf", "infinity")}
# Rounding, in units where a weight's diagonal is one. A matrix printed to 7 digits passes.
ROUNDING = 1e-6


def describe(shape: tuple[int | None, ...]) -> str:
    if len(shape) < 2:
        return f"a list of {shape[0]}" if shape else "a single number"
    return "×".join("any" if size is None else str(size) for size in shape)


def array(value: Any, folder: Path | None, unbounded: float | None = None) -> Floats:
    """At most two dimensions of finite numbers. For a bound, `unbounded` is its absent value."""
    if isinstance(value, str) and value.strip().lower() not in INFINITIES:
        value = read_matrix(value, folder)
    if hasattr(value, "toarray"):
        if value.shape[0] * value.shape[-1] > MAX_ARRAY_ENTRIES:
            raise Invalid(f"is past the limit of {MAX_ARRAY_ENTRIES:,} entries")
        value = value.toarray()
    if np.ma.is_masked(value):
        if unbounded is None:
            raise Invalid("has a masked entry, and needs a number there")
        value = np.ma.filled(value.astype(object), unbounded)
    if hasattr(value, "__array__"):
        value = np.asarray(value)
    if not (isinstance(value, np.ndarray) and value.dtype.kind in "fiu"):
        value = _plain(value.tolist() if isinstance(value, np.ndarray) else value, unbounded, 0)
    try:
        result = np.array(value, dtype=np.float64, order="C")
    except OverflowError:
        raise Invalid("holds a number that is too large") from None
    except ValueError:
        raise Invalid("has rows of different lengths") from None
    if result.ndim > 2:
        raise Invalid(f"has {result.ndim} dimensions, and a matrix has two")
    if np.isnan(result).any():
        raise Invalid("holds NaN")
    huge = np.abs(result) >= INFINITY
    if huge.any():
        if unbounded is None:
            raise Invalid(f"must be finite and below {INFINITY:g}")
        if (np.sign(result[huge]) != np.sign(unbounded)).any():
            raise Invalid(f"{-unbounded} can never be met; no bound is written {unbounded}")
        result[huge] = unbounded
    return result


def _plain(value: Any, unbounded: float | None, depth: int) -> Any:
    if type(value) is float or type(value) is int:
        return value
    if isinstance(value, np.ndarray):
        return _plain(value.tolist(), unbounded, depth)
    if isinstance(value, list | tuple | range):
        if depth == 2:
            raise Invalid("has more than two dimensions")
        if {float, int}.issuperset(map(type, value)):
            return value
        return [_plain(item, unbounded, depth + 1) for item in value]
    if value is None and unbounded is not None:
        return unbounded
    if isinstance(value, str) and value.strip().lower() in INFINITIES:
        return float(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        shown = "null" if value is None else repr(value)[:40]
        raise Invalid(f"{shown} is not a real number" + "; drop the quotes" * isinstance(value, str))
    return value


def vector(values: Floats, size: int) -> Floats:
    if values.ndim == 0:
        return np.full(size, values)
    if values.shape not in ((size,), (size, 1), (1, size)):
        raise Invalid(f"is {describe(values.shape)}, but must be a number or a list of {size}")
    return values.reshape(size)


def matrix(values: Floats, rows: int | None, columns: int | None) -> Floats:
    """A matrix of the given shape; None is any size. A flat list is one row or one column."""
    given = values.shape
    if values.ndim < 2:
        as_row = rows == 1 or (rows is None and columns == values.size)
        values = values.reshape((1, -1) if as_row else (-1, 1)) if values.size else np.zeros((rows or 0, 0))
    if rows not in (None, values.shape[0]) or columns not in (None, values.shape[1]):
        raise Invalid(f"is {describe(given)}, but must be {describe((rows, columns))}")
    return values


def weight(values: Floats, size: int) -> Floats:
    """A symmetric positive semidefinite matrix, from a scalar, a diagonal or a matrix."""
    if values.shape not in ((), (size,), (size, 1), (1, size), (size, size)):
        raise Invalid(
            f"is {describe(values.shape)}, but must be a number, a list of {size} or {describe((size, size))}"
        )
    full = values if values.shape == (size, size) else np.diag(vector(values, size))
    noise = 1e-14 * np.abs(full).max(initial=0.0)
    diagonal = full.diagonal()
    if (diagonal < -max(noise, 1e-15)).any():
        raise Invalid(f"has the negative weight {diagonal.min():g}")
    if np.count_nonzero(full) == np.count_nonzero(diagonal):
        return np.diag(np.maximum(diagonal, 0.0))
    root = np.sqrt(np.maximum(diagonal, noise / ROUNDING))
    scaled = full / np.outer(root, root)
    if np.abs(scaled - scaled.T).max() > ROUNDING:
        raise Invalid("is not symmetric")
    full = (full + full.T) / 2
    if np.linalg.eigvalsh((scaled + scaled.T) / 2)[0] < -ROUNDING * size:
        raise Invalid(f"is not positive semidefinite: it has the eigenvalue {np.linalg.eigvalsh(full)[0]:g}")
    weighted = diagonal > 0
    return full * np.outer(weighted, weighted)


def non_negative(values: Floats) -> Floats:
    if (values < 0).any():
        raise Invalid(f"must not be negative, but holds {values.min():g}")
    return values
