"""The values of MATLAB files up to v7, through SciPy."""

import io
import struct
import warnings
import zlib
from collections.abc import Iterator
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
KINDS: dict[str, Kind] = {"V": "struct", "O": "cell", "U": "text", "S": "text", "c": "complex"}
HEADER, TAG, COMPRESSED = 128, 8, 15

Listing = dict[str, tuple[bytes, tuple[int, ...], str]]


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
        listed, has_objects = _list(path, *version(path))
        if has_objects and name not in listed:
            raise Invalid(OBJECT)
        name = choose(name, listed)
        part, shape, kind = listed[name]
        if kind not in ("sparse", "logical"):  # A sparse logical matrix is listed as logical.
            check_size(shape)
        return name, Loaded(_load(part, name))


@lru_cache(maxsize=1)
def _list(path: Path, *_version: int) -> tuple[Listing, bool]:
    """Each variable's part of the file, shape and class; and whether there are objects besides."""
    from scipy.io import matlab

    listed: Listing = {}
    has_objects = False
    for part in _parts(path.read_bytes()):
        try:
            listed |= {name: (part, shape, kind) for name, shape, kind in matlab.whosmat(io.BytesIO(part))}
        except TypeError:  # SciPy cannot even list an object.
            has_objects = True
    return {name: found for name, found in listed.items() if not name.startswith("__")}, has_objects


def _tag(file: bytes, start: int) -> tuple[int, int] | None:
    """The type and length of the variable at `start`. A v4 file has no tags."""
    order = {b"IM": "<", b"MI": ">"}.get(file[HEADER - 2 : HEADER])
    return struct.unpack_from(f"{order}II", file, start) if order and 0 not in file[:4] else None


def _parts(file: bytes) -> Iterator[bytes]:
    """A file for each variable, so that an object spoils no other."""
    start = HEADER
    while start < len(file) and (tag := _tag(file, start)):
        yield file[:HEADER] + file[start : start + TAG + tag[1]]
        start += TAG + tag[1]
    if start == HEADER:
        yield file


@lru_cache(maxsize=2)
def _load(part: bytes, name: str) -> Any:
    """Kept, since a project names one struct array once for each matrix in it."""
    from scipy.io import matlab

    # SciPy loads a struct or cell whole and cannot list its contents, so its bytes are counted first.
    if (tag := _tag(part, HEADER)) and tag[0] == COMPRESSED:
        stream, size, piece = zlib.decompressobj(), 0, 2**14
        for start in range(HEADER + TAG, len(part), piece):
            size += len(stream.decompress(part[start : start + piece]))
            check_unpacked(size)
    return matlab.loadmat(io.BytesIO(part), variable_names=[name])[name]
