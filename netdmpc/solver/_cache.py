"""A disk cache for costly metrics, keyed by the data that they depend on."""

import contextlib
import hashlib
import os
import tempfile
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from netdmpc._arrays import Floats

FORMAT = 1


def digest(*parts: Floats | str) -> str:
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, str):
            state.update(repr(part).encode())
        else:
            state.update(repr(part.shape).encode())
            state.update(np.ascontiguousarray(part).data)
    return state.hexdigest()


def _folder() -> Path:
    if chosen := os.environ.get("NETDMPC_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "netdmpc"


def cached(key: str, compute: Callable[[], list[Floats]]) -> list[Floats]:
    """The arrays stored under `key`. A damaged or unwritable cache only costs time."""
    path = _folder() / f"metric-{FORMAT}" / f"{key}.npz"
    unreadable = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
    with contextlib.suppress(*unreadable), path.open("rb") as file, np.load(file) as stored:
        return [stored[f"arr_{k}"] for k in range(len(stored.files))]
    arrays = compute()
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as partial:
            np.savez(partial, *arrays)
        os.replace(partial.name, path)
    return arrays
