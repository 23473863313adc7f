"""The values of MATLAB v7.3 files, through h5py. HDF5 lists MATLAB's dimensions in reverse."""

from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._problems import Invalid
from netdmpc.project._containers import check_size, checked_sparse, choose, optional_library
from netdmpc.project._matlab_value import Kind

INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
KINDS: dict[str, Kind] = {"struct": "struct", "cell": "cell", "char": "text", "string": "text"}
KINDS |= dict.fromkeys(("double", "single", "logical", "canonical empty", *INTEGERS), "numbers")
ELSEWHERE = "points to data stored elsewhere, which is not followed"


def open_file(path: Path) -> Any:
    # A lock would fail on some network drives, and while MATLAB has the file open.
    return optional_library("h5py", "matlab").File(path, "r", locking=False)


def variable(file: Any, name: str | None) -> tuple[str, "Stored"]:
    name = choose(name, [known for known in file if not known.startswith("#")])
    return name, Stored(_member(file, name))


def _member(group: Any, name: str) -> Any:
    import h5py

    if not isinstance(group.get(name, getlink=True), h5py.HardLink | None):
        raise Invalid(f"{name} {ELSEWHERE}")
    return _local(group[name])


def _local(item: Any) -> Any:
    if not _is_group(item):
        if item.is_virtual or item.external:
            raise Invalid(ELSEWHERE)
        check_size(item.chunks or ())  # A chunk is unpacked whole.
    return item


def _is_group(item: Any) -> bool:
    return not hasattr(item, "dtype")


def _class(item: Any) -> str:
    name = item.attrs.get("MATLAB_class", "")
    return name.decode() if isinstance(name, bytes) else str(name)


def _read(dataset: Any) -> Any:
    check_size(dataset.shape[::-1])
    if dataset.dtype.kind not in "fiub":
        raise Invalid(f"holds {dataset.dtype} data, not numbers")
    return dataset[()]


def _referred(references: Any, position: int) -> "Stored":
    return Stored(_local(references.file[references[np.unravel_index(position, references.shape)]]))


class Stored:
    """Reads nothing large until `numbers`. `position` picks one struct of an array."""

    def __init__(self, item: Any, position: int | None = None) -> None:
        self._item, self._position = item, position
        self.kind: Kind = KINDS.get(_class(item), "object")
        self.shape: tuple[int, ...] = (1, 1)
        self.fields: list[str] = []
        self._is_array = False
        values = item
        if self.kind == "object":
            return
        if item.attrs.get("MATLAB_empty"):
            self.shape = tuple(_read(item).ravel().tolist())
            if 0 not in self.shape:
                raise Invalid(f"an array of shape {self.shape} is marked as empty")
        elif "MATLAB_sparse" in item.attrs:
            self.shape = (int(item.attrs["MATLAB_sparse"]), _member(item, "jc").size - 1)
            values = _member(item, "data" if "data" in item else "jc")
        elif not _is_group(item):
            self.shape = item.shape[::-1]
        elif fields := list(item):
            # In a struct array each field is an array of references, with no class of its own.
            first = _member(item, fields[0])
            self.fields, self._is_array = fields, not _is_group(first) and not _class(first)
            if self._is_array and position is None:
                self.shape = first.shape[::-1]
        if self.kind == "numbers" and (values.dtype.names or values.dtype.kind == "c"):
            self.kind = "complex"

    def element(self, position: int) -> "Stored":
        if self.kind == "cell":
            return _referred(self._item, position)
        return Stored(self._item, position) if self._position is None else self

    def field(self, name: str) -> "Stored":
        member = _member(self._item, name)
        return _referred(member, self._position or 0) if self._is_array else Stored(member)

    def numbers(self) -> Any:
        from scipy import sparse

        if "MATLAB_sparse" not in self._item.attrs:
            return np.zeros(self.shape) if 0 in self.shape else _read(self._item).T.astype(np.float64)
        # A sparse matrix of zeros has only `jc`.
        data, rows, starts = (
            _read(_member(self._item, name)).ravel() if name in self._item else np.zeros(0)
            for name in ("data", "ir", "jc")
        )
        parts = data.astype(np.float64), rows.astype(np.int64), starts.astype(np.int64)
        return checked_sparse(sparse.csc_array(parts, shape=self.shape))
