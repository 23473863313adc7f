"""What the readers of files with several matrices share: names, size limits and sparse storage."""

import math
from collections.abc import Collection
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

from netdmpc._errors import printable, suggestion
from netdmpc._problems import Invalid
from netdmpc.project._limits import MAX_ARRAY_ENTRIES, MAX_FILE_BYTES

MOST_LISTED = 20


def version(path: Path) -> tuple[int, int]:
    """Part of a cache's key, so that a changed file is read again."""
    status = path.stat()
    return status.st_mtime_ns, status.st_size


def optional_library(name: str, extra: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise Invalid(f"this format needs {name}: install netdmpc with its {extra} extra") from None


def listing(names: Collection[str]) -> str:
    return printable(", ".join(islice(names, MOST_LISTED))) + ", …" * (len(names) > MOST_LISTED)


def choose(name: str | None, names: Collection[str], what: str = "variables") -> str:
    if not names:
        raise Invalid(f"has no {what}")
    if name is None and len(names) == 1:
        return next(iter(names))
    if name is None:
        raise Invalid(f"name one of its {what} after a colon: {listing(names)}")
    if name not in names:
        raise Invalid(f"has no {name!r}, only {listing(names)}{suggestion(name, names)}")
    return name


def check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ARRAY_ENTRIES:
        raise Invalid(f"an array of shape {shape} is past the limit of {MAX_ARRAY_ENTRIES:,} entries")


def check_unpacked(size: int) -> None:
    if size > MAX_FILE_BYTES:
        raise Invalid(f"unpacks to more than the limit of {MAX_FILE_BYTES // 2**20} MiB")


def checked_sparse(matrix: Any) -> Any:
    """SciPy's routines trust the indices, so those from a file are tested first."""
    check_size((max(matrix.shape),))
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return matrix.astype(float) if matrix.dtype == bool else matrix
