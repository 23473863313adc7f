"""A disk cache for the kernels and costly metrics, keyed by the data that they depend on."""

import contextlib
import fcntl
import hashlib
import io
import os
import stat
import tempfile
import zipfile
from collections.abc import Callable, Iterator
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


def _store(path: Path, content: bytes) -> None:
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
    _store(path, content.getvalue())
    return arrays


def cached_code(key: str, build: Callable[[], bytes]) -> bytes:
    """The object code stored under `key`. Of the processes that need it together, one builds it."""
    for folder in _code_folders():
        path = folder / key
        if code := _whole(path):
            return code
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = path.with_suffix(".lock").open("wb")
        except OSError:
            continue
        with lock:
            with contextlib.suppress(OSError):
                fcntl.flock(lock, fcntl.LOCK_EX)
            if not (code := _whole(path)):
                code = build()
                _store(path, digest(code.hex()).encode() + b"\n" + code)
            return code
    return build()


def _code_folders() -> Iterator[Path]:
    """The cache, and for when that cannot be written, a temporary folder that is this user's alone."""
    yield cache_folder() / "kernels"
    with contextlib.suppress(OSError):
        folder = Path(tempfile.gettempdir()) / f"netdmpc-{os.geteuid()}"
        folder.mkdir(0o700, exist_ok=True)
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.geteuid() and not found.st_mode & 0o077:
            yield folder


def _whole(path: Path) -> bytes | None:
    with contextlib.suppress(OSError):
        checksum, _, code = path.read_bytes().partition(b"\n")
        if checksum == digest(code.hex()).encode():
            return code
    return None
