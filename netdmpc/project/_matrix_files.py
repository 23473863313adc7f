"""Matrices from CSV, NumPy and MATLAB files."""

import io
import math
import re
import warnings
import zipfile
from collections.abc import Collection
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from netdmpc._errors import suggestion
from netdmpc._problems import Invalid
from netdmpc.project._csv import read_csv
from netdmpc.project._limits import MAX_ARRAY_ENTRIES
from netdmpc.project._text import check_file

REFERENCE = re.compile(r"(.+\.(?:csv|tsv|txt|npy|npz|mat))(?::(.+))?", re.IGNORECASE | re.DOTALL)
SAVE_MATRICES = "in MATLAB run [A, B] = ssdata(sys); save('model.mat', 'A', 'B', '-v7')"


def locate(reference: str, folder: Path | None) -> tuple[Path, str | None]:
    """The file and the variable that "model.mat:A" names."""
    match = REFERENCE.fullmatch(reference)
    if not match:
        raise Invalid(f"{reference!r} is neither a number nor a .csv, .npy, .npz or .mat file")
    if folder is None:
        raise Invalid(f"{reference!r}: a file cannot be named here; give the numbers")
    return folder / match[1].replace("\\", "/"), match[2]


def read_matrix(reference: str, folder: Path | None) -> Any:
    path, variable = locate(reference, folder)
    suffix = path.suffix.lower()
    try:
        check_file(path)
        if variable and suffix not in (".npz", ".mat"):
            raise Invalid(f"only .npz and .mat files hold variables such as {variable!r}")
        if suffix == ".mat":
            return _read_mat(path, variable)
        if suffix == ".npz":
            status = path.stat()
            archive, names = _open_archive(path, status.st_mtime_ns, status.st_size)
            with archive.open(f"{_choose(variable, names)}.npy") as member:
                return _read_npy(member)
        if suffix == ".npy":
            with path.open("rb") as file:
                return _read_npy(file)
        return read_csv(path).numbers()
    except Invalid as error:
        raise Invalid(f"{path.name}: {error}") from None
    except Exception as error:  # The readers of binary files fail in too many ways to list.
        raise Invalid(f"{path.name}: is not a readable {suffix} file ({error})") from None


@lru_cache(maxsize=1)
def _open_archive(path: Path, *_version: int) -> tuple[zipfile.ZipFile, Collection[str]]:
    """Kept, since a large project names one archive many thousands of times."""
    archive = zipfile.ZipFile(io.BytesIO(path.read_bytes()))
    return archive, dict.fromkeys(name.removesuffix(".npy") for name in archive.namelist())


def _choose(variable: str | None, names: Collection[str]) -> str:
    if variable is None and len(names) == 1:
        return next(iter(names))
    if variable is None:
        raise Invalid(f"name one of its variables after a colon: {', '.join(names)}")
    if variable not in names:
        raise Invalid(f"has no {variable!r}, only {', '.join(names)}{suggestion(variable, names)}")
    return variable


def _check_size(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_ARRAY_ENTRIES:
        raise Invalid(f"an array of shape {shape} is past the limit of {MAX_ARRAY_ENTRIES:,} entries")


def _read_npy(file: IO[bytes]) -> Any:
    npy = np.lib.format
    header = npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = header(file)
    _check_size(shape)
    if dtype.kind not in "fiuc":
        raise Invalid(f"holds {dtype} data, not numbers")
    file.seek(0)
    return npy.read_array(file, allow_pickle=False)


def _read_mat(path: Path, variable: str | None) -> Any:
    from scipy.io import matlab

    if matlab.matfile_version(str(path))[0] == 2:
        raise Invalid("is in the v7.3 format; save it with save(..., '-v7')")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            listed = {name: (shape, kind) for name, shape, kind in matlab.whosmat(path)}
        except TypeError:  # SciPy cannot even list a file that holds objects.
            listed = None
        name, *fields = variable.split(".") if variable else (None,)
        if listed is not None:
            name = _choose(name, [known for known in listed if not known.startswith("__")])
            _check_size(listed[name][0])
        value = matlab.loadmat(path, variable_names=[name]).get(name)
    if value is None or isinstance(value, matlab.MatlabOpaque | matlab.MatlabObject):
        raise Invalid(f"holds a MATLAB object such as an ss model, which cannot be decoded; {SAVE_MATRICES}")
    while getattr(value.dtype, "names", None):
        value = value[_choose(fields.pop(0) if fields else None, list(value.dtype.names))].flat[0]
    if fields:
        raise Invalid(f"{name} has no field {fields[0]!r}")
    return value
