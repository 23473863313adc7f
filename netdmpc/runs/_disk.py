"""The thread that writes and syncs, so that a slow, full or hung disk holds up nobody else."""

import threading
import time
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from netdmpc._files import replace_file, sync
from netdmpc.runs import _format as names
from netdmpc.runs._segments import prune, segment_path, sizes
from netdmpc.runs._state import sealed

RETRY_SECONDS = 0.1
# One operation that takes longer counts as a failure of the disk, until it returns.
HUNG_SECONDS = 5.0
CLOSING_SECONDS = 30.0


@dataclass
class Batch:
    """Lines for one segment, and the state after them."""

    segment: int
    step: int
    lines: dict[str, bytearray]
    state: bytes
    # The copies of run.json that are due.
    descriptions: dict[str, bytes] = field(default_factory=dict)
    # The most bytes and the oldest step to keep, if it is time to prune.
    keep: tuple[float, float] | None = None

    def take_on(self, later: "Batch") -> None:
        for name, data in later.lines.items():
            self.lines[name] += data
        self.step, self.state, self.keep = later.step, later.state, later.keep or self.keep
        self.descriptions |= later.descriptions


class Disk:
    """`written` is the last step that a power cut would not take."""

    def __init__(self, folder: Path, written: int) -> None:
        self.folder, self.written = folder, written
        # The first and last step of each segment that was removed.
        self.pruned: deque[tuple[int, int]] = deque()
        # The thread alone touches the first.
        self._queue: deque[Batch] = deque()
        self._news = threading.Condition()
        self._error: str | None = None
        self._progress, self._attempts, self._closed = time.monotonic(), 0, False
        threading.Thread(target=self._run, daemon=True, name="recorder").start()

    @property
    def error(self) -> str | None:
        hung = self._queue and time.monotonic() - self._progress > HUNG_SECONDS
        return self._error or ("the disk does not answer" if hung else None)

    @property
    def waiting_bytes(self) -> int:
        with self._news:
            return sum(len(data) for batch in self._queue for data in batch.lines.values())

    def submit(self, batch: Batch) -> None:
        with self._news:
            if not self._queue:
                self._progress = time.monotonic()
            if len(self._queue) > 1 and self._queue[-1].segment == batch.segment:
                self._queue[-1].take_on(batch)
            else:
                self._queue.append(batch)
            self._news.notify_all()

    def settle(self) -> None:
        """Wait until all is written, or the disk has refused it anew, or has hung."""
        with self._news:
            tried = self._attempts + 1
            while self._queue and not (self._error and self._attempts > tried):
                if time.monotonic() - self._progress > CLOSING_SECONDS:
                    return
                self._news.wait(RETRY_SECONDS)

    def close(self) -> None:
        with self._news:
            self._closed = True
            self._news.notify_all()

    def _run(self) -> None:
        while True:
            with self._news:
                self._news.wait_for(lambda: self._queue or self._closed)
                if self._closed:
                    return
                batch = self._queue[0]
            try:
                self.write(batch)
                error = None
            except OSError as failure:
                error = str(failure.strerror)
            with self._news:
                self._error, self._progress = error, time.monotonic()
                self._attempts += 1
                if error is None:
                    self.written = self._queue.popleft().step
                self._news.notify_all()
            if error:
                time.sleep(RETRY_SECONDS)

    def write(self, batch: Batch) -> None:
        """The lines are on the disk before the state that counts them. It can be repeated after a failure."""
        folder, segment = self.folder, segment_path(self.folder, batch.segment)
        for name, text in batch.descriptions.items():
            self._replace(name, text)
        if batch.segment and not segment.exists():
            segment.parent.mkdir(exist_ok=True)
            segment.mkdir()
            self._sync(segment.parent)
        touched = [name for name, data in batch.lines.items() if data or self._error]
        for name, data in batch.lines.items():
            while data:
                with (segment / name).open("ab", buffering=0) as file:
                    if not file.tell() and not data.startswith(header := names.HEADERS[name].encode()):
                        data[:0] = header
                    del data[: file.write(bytes(data))]
        for name in touched:
            if (segment / name).exists():
                self._sync(segment / name)
        if batch.segment:
            self._sync(segment)
        state = sealed(batch.state, sizes(segment))
        for name in names.copies(names.STATE):
            self._replace(name, state)
        self._sync(folder)
        self._sync(folder / names.SPARE)
        if batch.keep:
            self.pruned.extend(prune(folder, *batch.keep))

    def _replace(self, name: str, data: bytes) -> None:
        if self._closed:
            # The folder is no longer locked, and may be another process's by now.
            raise OSError(0, "the disk does not answer")
        (self.folder / names.SPARE).mkdir(exist_ok=True)
        replace_file(self.folder / name, data, durable=True)
        self._progress = time.monotonic()

    def _sync(self, path: Path) -> None:
        sync(path)
        self._progress = time.monotonic()
