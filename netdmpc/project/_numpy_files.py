"""Matrices from NumPy's .npy and .npz files, and from SciPy's sparse .npz."""

import io
import zipfile
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from netdmpc._problems import Invalid
from netdmpc.project._containers import check_size, check_unpacked, checked_sparse, choose, version


def _header(file: IO[bytes]) -> np.dtype[Any]:
    npy = np.lib.format
    header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(file)
    check_size(shape)
    return dtype


def read_npy(file: IO[bytes]) -> Any:
    if (dtype := _header(file)).kind not in "fiuc":
        raise Invalid(f"holds {dtype} data, not numbers")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


@lru_cache(maxsize=1)
def _open_archive(path: Path, *_version: int) -> tuple[zipfile.ZipFile, Collection[str]]:
    """Kept, since a large project names one archive many thousands of times."""
    archive = zipfile.ZipFile(io.BytesIO(path.read_bytes()))
    return archive, dict.fromkeys(name.removesuffix(".npy") for name in archive.namelist())


def read_npz(path: Path, variable: str | None) -> Any:
    archive, names = _open_archive(path, *version(path))
    if all(name in names for name in ("format", "shape", "data")) and variable not in names:
        if variable:
            raise Invalid(f"holds one sparse matrix and no {variable!r}; name the file alone")
        return _read_sparse(path, archive)
    with archive.open(f"{choose(variable, names)}.npy") as member:
        return read_npy(member)


def _read_sparse(path: Path, archive: zipfile.ZipFile) -> Any:
    from scipy import sparse

    for entry in archive.infolist():
        check_unpacked(entry.file_size)
        with archive.open(entry) as member:
            _header(member)
    return checked_sparse(sparse.load_npz(path))
