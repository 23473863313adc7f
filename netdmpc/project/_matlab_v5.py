"""The values of MATLAB files up to v7, through SciPy."""

import io
import warnings
import zlib
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._problems import Invalid
from netdmpc.project._containers import check_size, check_unpacked, checked_sparse, choose, version
from netdmpc.project._matlab_value import Kind

OBJECT = (
    "holds a MATLAB object such as an ss model, which cannot be decoded; "
    "in MATLAB run [A, B] = ssdata(sys); save('model.mat', 'A', 'B', '-v7')"
)
NAMELESS = "None"  # SciPy's name for a variable that is an object
KINDS: dict[str, Kind] = {"V": "struct", "O": "cell", "U": "text", "S": "text", "c": "complex"}
HEADER, TAG, COMPRESSED = 128, 8, 15


class Loaded:
    def __init__(self, data: Any) -> None:
        from scipy.io import matlab

        self._data = data
        self.shape: tuple[int, ...] = data.shape
        self.fields = list(data.dtype.names or ())
        self.kind: Kind = KINDS.get(data.dtype.kind, "numbers")
        if isinstance(data, matlab.MatlabOpaque | matlab.MatlabObject | matlab.MatlabFunction):
            self.kind = "object"
        elif self.kind == "cell" and data.size and data.flat[0] is None:
            self.kind = "struct"  # one with no fields

    def element(self, position: int) -> "Loaded":
        index = np.unravel_index(position, self.shape, order="F")
        return Loaded(self._data[index] if self.kind == "cell" else self._data[(*index, None, None)])

    def field(self, name: str) -> "Loaded":
        return Loaded(self._data[name].flat[0])

    def numbers(self) -> Any:
        if not isinstance(self._data, np.ndarray):
            return checked_sparse(self._data)
        check_size(self.shape)
        return self._data.astype(np.float64)


def variable(path: Path, name: str | None) -> tuple[str, Loaded]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        parts = _parts(path, *version(path))
        if NAMELESS in parts and name not in parts:
            raise Invalid(OBJECT)
        name = choose(name, parts)
        return name, Loaded(_load(parts[name], name))


@lru_cache(maxsize=1)
def _parts(path: Path, *_version: int) -> dict[str, bytes]:
    """For each variable, a MATLAB file that holds it."""
    from scipy.io import matlab

    whole = path.read_bytes()
    if matlab.matfile_version(io.BytesIO(whole))[0] == 0:
        return {name: whole for name, _, _ in matlab.whosmat(io.BytesIO(whole))}
    parts = matlab.varmats_from_mat(io.BytesIO(whole))
    return {name: part.getvalue() for name, part in parts if name and not name.startswith("__")}


@lru_cache(maxsize=2)
def _load(part: bytes, name: str) -> Any:
    """Kept, since a project names one struct array once for each matrix in it."""
    from scipy.io import matlab

    try:
        listed = matlab.whosmat(io.BytesIO(part))
    except TypeError:  # SciPy cannot even list an object.
        raise Invalid(OBJECT) from None
    for known, shape, kind in listed:
        # A logical matrix is listed alike whether it is sparse or not.
        if known == name and kind not in ("sparse", "logical"):
            check_size(shape)
    if matlab.matfile_version(io.BytesIO(part))[0] == 1:
        _check_compressed(part)
    return matlab.loadmat(io.BytesIO(part), variable_names=[name])[name]


def _check_compressed(part: bytes) -> None:
    """SciPy loads a struct or cell whole and cannot list its contents, so its bytes are counted."""
    little = part[HEADER - 2 : HEADER] == b"IM"
    if int.from_bytes(part[HEADER : HEADER + 4], "little" if little else "big") == COMPRESSED:
        stream, size, piece = zlib.decompressobj(), 0, 2**14
        for start in range(HEADER + TAG, len(part), piece):
            size += len(stream.decompress(part[start : start + piece]))
            check_unpacked(size)
