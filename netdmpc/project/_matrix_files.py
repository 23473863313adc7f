"""Matrices and tables from the files that a project names."""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter, ValidationError

from netdmpc._problems import Invalid
from netdmpc.project._csv import read_csv
from netdmpc.project._matlab import read_mat
from netdmpc.project._numpy_files import read_npy, read_npz
from netdmpc.project._table import Grid, tabulate, tidy
from netdmpc.project._text import UNDECODED, check_file
from netdmpc.project._xlsx import read_sheet

TEXTS, BOOKS, OTHER_BOOKS = (".csv", ".tsv", ".txt"), (".xlsx", ".xlsm"), (".xls", ".xlsb", ".ods")
SUFFIXES = "|".join(map(re.escape, (*TEXTS, *BOOKS, *OTHER_BOOKS, ".npy", ".npz", ".mat")))
REFERENCE = re.compile(rf"(.+?({SUFFIXES}))(?::(.+))?", re.IGNORECASE | re.DOTALL)


def is_table(reference: str) -> bool:
    match = REFERENCE.fullmatch(reference)
    return match is not None and match[2].lower() in TEXTS + BOOKS


@contextmanager
def _reading(reference: str, folder: Path | None) -> Iterator[tuple[Path, str, str | None]]:
    """The file, its suffix and the part that "model.mat:A" names. Errors get the file's name."""
    match = REFERENCE.fullmatch(reference)
    if not match:
        raise Invalid(f"{reference!r} is neither a number nor a .csv, .xlsx, .npy, .npz or .mat file")
    if folder is None:
        raise Invalid(f"{reference!r}: a file cannot be named here; give the numbers")
    path, suffix, part = folder / match[1].replace("\\", "/"), match[2].lower(), match[3]
    try:
        if suffix in OTHER_BOOKS:
            raise Invalid(f"{suffix} files cannot be read; save it as .xlsx or .csv")
        check_file(path)
        if part and suffix in (*TEXTS, ".npy"):
            raise Invalid(f"only .npz, .mat and .xlsx files hold parts such as {part!r}")
        yield path, suffix, part
    except Invalid as error:
        raise Invalid(f"{path.name}: {error}") from None
    except Exception as error:  # The readers of binary files fail in too many ways to list.
        raise Invalid(f"{path.name}: is not a readable {suffix} file ({error})") from None


@contextmanager
def open_grid(reference: str | Mapping[str, Any], folder: Path | None) -> Iterator[Grid]:
    """A file, or what `packed_grid` made of one. What is found wrong inside the block gets its name."""
    if isinstance(reference, str):
        with _reading(reference, folder) as (path, suffix, part):
            if not is_table(reference):
                raise Invalid("has no named columns; only .csv and .xlsx files do")
            yield read_sheet(path, part) if suffix in BOOKS else read_csv(path)
        return
    try:
        name, grid = TypeAdapter(tuple[str, Grid]).validate_python([reference["name"], reference["cells"]])
    except (KeyError, ValidationError):
        raise Invalid("file must be the name of a file") from None
    try:
        yield grid._replace(rows=[(line, cells) for line, raw in grid.rows if (cells := tidy(raw))])
    except Invalid as error:
        raise Invalid(f"{name}: {error}") from None
    except Exception as error:  # As for a file: no table may end the process that it was sent to.
        raise Invalid(f"{name}: is not a readable table ({error})") from None


def packed_grid(reference: str, folder: Path) -> dict[str, Any]:
    """A file's cells, for a process on another machine."""
    with open_grid(reference, folder) as grid:
        rows = [(line, [UNDECODED.sub("?", cell) for cell in cells]) for line, cells in grid.rows]
    return {"name": UNDECODED.sub("?", Path(reference).name), "cells": [rows, *grid[1:]]}


def read_matrix(reference: str, folder: Path | None) -> Any:
    """An array, or a sparse matrix if it was saved as one. It may be shared, so copy it to change it."""
    if is_table(reference):
        with open_grid(reference, folder) as grid:
            return tabulate(grid).numbers()
    with _reading(reference, folder) as (path, suffix, part):
        if suffix == ".npy":
            with path.open("rb") as file:
                return read_npy(file)
        return read_mat(path, part) if suffix == ".mat" else read_npz(path, part)
