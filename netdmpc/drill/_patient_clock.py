"""A clock for a drill that counts as if each process had a core to itself."""

import os
import threading
import time
from collections.abc import Callable, Iterable
from contextlib import suppress

TICK_SECONDS = 0.004
# So often it looks for new processes and threads.
TICKS_PER_SEARCH = 25


class PatientClock:
    """While any thread wants a core, it goes on by the most processor time that one of them got.

    Otherwise it goes with the real one. `show` is given the seconds since the start. It needs Linux.
    """

    def __init__(self, processes: Callable[[], Iterable[int]], show: Callable[[float], object]) -> None:
        self._processes, self._show = processes, show
        self.seconds = 0.0
        # By thread: its open `stat` and `schedstat`, and the nanoseconds that it has run.
        self._threads: dict[str, tuple[int, int]] = {}
        self._ran: dict[str, int] = {}
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._done.set()
        self._thread.join()
        for thread in list(self._threads):
            self._drop(thread)

    def _run(self) -> None:
        before, ticks = time.monotonic(), 0
        while not self._done.wait(TICK_SECONDS):
            if (ticks := ticks + 1) % TICKS_PER_SEARCH == 1:
                self._search()
            wanting, worked = self._look()
            passed, before = -before + (now := time.monotonic()), now
            # This thread may have been kept waiting too.
            self.seconds += min(passed, worked if wanting else max(worked, 2 * TICK_SECONDS))
            self._show(self.seconds)

    def _search(self) -> None:
        for process in self._processes():
            with suppress(OSError):
                for thread in {f"/proc/{process}/task/{k}" for k in os.listdir(f"/proc/{process}/task")}:
                    if thread not in self._threads:
                        self._threads[thread] = (
                            os.open(f"{thread}/stat", os.O_RDONLY),
                            os.open(f"{thread}/schedstat", os.O_RDONLY),
                        )

    def _look(self) -> tuple[bool, float]:
        wanting, most = False, 0
        for thread, (stat, schedule) in list(self._threads.items()):
            try:
                ran = int(os.pread(schedule, 64, 0).split()[0])
                wanting = wanting or os.pread(stat, 64, 0).rpartition(b") ")[2][:1] == b"R"
            except OSError:
                self._drop(thread)
            else:
                most, self._ran[thread] = max(most, ran - self._ran.get(thread, ran)), ran
        return wanting, most / 1e9

    def _drop(self, thread: str) -> None:
        self._ran.pop(thread, None)
        for descriptor in self._threads.pop(thread):
            os.close(descriptor)
