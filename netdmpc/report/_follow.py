"""A report that keeps up with its run, through files alone."""

import json
import time
from collections.abc import Callable
from pathlib import Path

from netdmpc._files import replace_file
from netdmpc.report._page import contents, framed
from netdmpc.runs import _format as names
from netdmpc.runs._recording import Recording

LEAST_PAUSE = 1.0
# The pause, in times the work, so that a long run's report leaves the processor to its controller.
PAUSE_PER_WORK = 4
# The page itself holds plotly, so it is written more rarely than its news.
PAGE_SECONDS = 60.0


def _mark(folder: Path) -> list[int]:
    """Changes whenever the folder does. It is empty while a new run takes the place of the old."""
    places = folder, *names.site_folders(folder)
    try:
        return [(place / name).stat().st_mtime_ns for place in places for name in (names.STATE, names.RUN)]
    except FileNotFoundError:
        return []


def follow(
    folder: Path, load: Callable[[], Recording], stopped: Callable[[], object], ready: Callable[[], None]
) -> None:
    """Until the run is over, or `stopped`. `ready` is called once there is a page."""
    seen, framed_at = None, None
    while not stopped():
        began = time.monotonic()
        if (mark := _mark(folder)) != seen and (seen is None or mark):
            run = load()
            parts, over = contents(run), run.state in ("finished", "stopped")
            replace_file(folder / names.NEWS, f'renew("{time.time_ns()}", {json.dumps(parts)});\n'.encode())
            if over or framed_at is None or began - framed_at > PAGE_SECONDS:
                replace_file(folder / names.REPORT, framed(parts, "" if over else names.NEWS).encode())
                framed_at = began
            if seen is None:
                ready()
            if over:
                return
            seen = mark
        end = time.monotonic() + max(LEAST_PAUSE, PAUSE_PER_WORK * (time.monotonic() - began))
        while not stopped() and time.monotonic() < end:
            time.sleep(0.1)
