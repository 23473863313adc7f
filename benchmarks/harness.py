"""Measuring in a process of its own, and printing Markdown."""

import json
import os
import resource
import select
import signal
import sys
import traceback
from collections.abc import Callable, Iterable, Sequence
from io import StringIO
from typing import Any

import psutil


def apart(measure: Callable[[], dict[str, Any]], patience: float | None = None) -> dict[str, Any] | None:
    """The figures of `measure`, its peak memory and how much of it was new. None if too slow or failed."""
    reading, writing = os.pipe()
    if (child := os.fork()) == 0:
        try:
            before, figures = psutil.Process().memory_info().rss / 2**20, measure()
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
            with open(writing, "w") as pipe:
                json.dump(figures | {"peak_mb": peak, "added_mb": peak - before}, pipe)
        except BaseException:
            traceback.print_exc()
        finally:
            os._exit(0)
    os.close(writing)
    with open(reading) as pipe:
        finished = select.select([pipe], [], [], patience)[0]
        text = pipe.read() if finished else "null"
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    return json.loads(text or "null")


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(figure, row))} |", flush=True)


def figure(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if value >= 1000 else f"{value:.1e}" if 0 < value < 1e-3 else f"{value:.3g}"
    return f"{value:,}" if isinstance(value, int) else "" if value is None else str(value)


def svg(plot: Any) -> str:
    from matplotlib import rc_context

    with rc_context({"svg.fonttype": "none"}):
        plot.savefig(text := StringIO(), format="svg", metadata={"Date": None})
    return text.getvalue()


COMMAND = [sys.executable, "-m", "netdmpc"]
