"""A disk cache for the kernels and costly metrics, keyed by the data that they depend on."""

import contextlib
import hashlib
import io
import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._files import replace_file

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


def cache_folder() -> Path:
    if chosen := os.environ.get("NETDMPC_CACHE"):
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "netdmpc"


def store(path: Path, content: bytes) -> None:
    """An unwritable cache only costs time."""
    with contextlib.suppress(OSError):
        path.parent.mkdir(parents=True, exist_ok=True)
        replace_file(path, content)


def cached(key: str, compute: Callable[[], list[Floats]]) -> list[Floats]:
    """The arrays stored under `key`, computed if they are missing or damaged."""
    path = cache_folder() / f"metric-{FORMAT}" / f"{key}.npz"
    unreadable = (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile)
    with contextlib.suppress(*unreadable), path.open("rb") as file, np.load(file) as stored:
        return [stored[f"arr_{k}"] for k in range(len(stored.files))]
    arrays, content = compute(), io.BytesIO()
    np.savez(content, *arrays)
    store(path, content.getvalue())
    return arrays
