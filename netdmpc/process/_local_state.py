"""What a process keeps on its own disk, to start again while the broker is down.

Two files of entries, each a length, a CRC-32 and that many bytes. The first entry is the format.
One file has the last roster, and the other a gateway's newest records.
"""

import fcntl
import logging
import os
import struct
import threading
import time
import zlib
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from queue import SimpleQueue
from typing import IO

from netdmpc._files import replace_file, sync
from netdmpc.native._cache import cache_folder, digest
from netdmpc.net._codec import Malformed, pack, unpack
from netdmpc.net._keys import slug
from netdmpc.net._messages import Roster

log = logging.getLogger("netdmpc")
STATE_FOLDER = "NETDMPC_STATE"
FORMAT = pack({"format": 1})
HEAD = struct.Struct("<II")
SYNC_SECONDS = 1.0
# A disk that hangs must not fill the memory.
MOST_WAITING = 10_000


def _framed(entries: Iterable[bytes]) -> bytes:
    return b"".join(HEAD.pack(len(entry), zlib.crc32(entry)) + entry for entry in entries)


def _entries(path: Path) -> list[bytes]:
    """As far as they are whole."""
    found, at = [], 0
    with suppress(OSError):
        data = path.read_bytes()
        while at + HEAD.size < len(data):
            size, checksum = HEAD.unpack_from(data, at)
            entry = data[at + HEAD.size : (at := at + HEAD.size + size)]
            if not entry or zlib.crc32(entry) != checksum:
                break
            found.append(entry)
    return found[1:] if found[:1] == [FORMAT] else []


class LocalState:
    """A thread does the writing. A second process of the same name and `system` reads and writes nothing."""

    def __init__(self, process: str, system: str) -> None:
        folder = Path(os.environ.get(STATE_FOLDER) or cache_folder() / "state")
        stem = f"{slug(process)}-{digest(system)[:16]}"
        self._roster, self._records = folder / f"{stem}.roster", folder / f"{stem}.records"
        self._jobs: SimpleQueue[tuple[Path, list[bytes], bool] | None] = SimpleQueue()
        self._thread = threading.Thread(target=self._write, daemon=True)
        self._lock = self._locked(folder / f"{stem}.lock")
        if self._lock:
            self._thread.start()

    def roster(self) -> Roster | None:
        for entry in _entries(self._roster) if self._lock else ():
            with suppress(Malformed):
                return Roster.read(unpack(entry))
        return None

    def records(self) -> list[bytes]:
        return _entries(self._records) if self._lock else []

    def keep_roster(self, roster: Roster) -> None:
        self._put(self._roster, [pack(roster.model_copy(update={"checkpoint": None, "pending": []}))], True)

    def keep_records(self, records: list[bytes], replace: bool) -> None:
        self._put(self._records, records, replace)

    def close(self, run_is_over: bool) -> None:
        if self._lock:
            self._jobs.put(None)
            self._thread.join(2 * SYNC_SECONDS)
            for path in (self._roster, self._records, Path(self._lock.name)) if run_is_over else ():
                with suppress(OSError):
                    path.unlink()
            self._lock.close()

    @staticmethod
    def _locked(path: Path) -> IO[bytes] | None:
        try:
            path.parent.mkdir(0o700, parents=True, exist_ok=True)
            lock = path.open("wb")
        except OSError as error:
            log.warning("%s: %s; a restart will need the broker", path.parent, error.strerror)
            return None
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            lock.close()
            return None
        return lock

    def _put(self, path: Path, entries: list[bytes], replace: bool) -> None:
        if self._lock and self._jobs.qsize() < MOST_WAITING:
            self._jobs.put((path, entries, replace))

    def _write(self) -> None:
        synced, told = time.monotonic(), False
        while (job := self._jobs.get()) is not None:
            path, entries, replace = job
            try:
                if replace:
                    replace_file(path, _framed([FORMAT, *entries]), durable=path == self._roster)
                else:
                    with path.open("ab") as file:
                        file.write(_framed(entries))
                if time.monotonic() - synced > SYNC_SECONDS and self._jobs.empty():
                    sync(path)
                    synced = time.monotonic()
            except OSError as error:
                if not told:
                    log.warning("%s: %s; a restart may need the broker", path, error.strerror)
                told = True
