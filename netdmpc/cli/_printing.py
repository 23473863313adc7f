"""Tables and progress on the terminal. Names are always plain text, never markup."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from netdmpc._errors import printable

MOST_ROWS = 40


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    cells = [list(header), *([printable("-" if cell is None else cell) for cell in row] for row in rows)]
    left_out = len(cells) - 1 - MOST_ROWS
    cells = cells[: MOST_ROWS + 1]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        for row in cells
    ]
    return "\n".join(lines + [f"and {left_out} more"] * (left_out > 0))


@contextmanager
def progress(steps: int) -> Iterator[Callable[[int], None]]:
    """A bar on a terminal; otherwise a line for each tenth."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeElapsedColumn

        with Progress(
            "step",
            MofNCompleteColumn(),
            BarColumn(),
            TimeElapsedColumn(),
            console=Console(stderr=True),
            transient=True,
        ) as bar:
            task = bar.add_task("", total=steps)
            yield lambda done: bar.update(task, completed=done)
        return
    shown = 0

    def show(done: int) -> None:
        nonlocal shown
        if 10 * done // steps > shown:
            shown = 10 * done // steps
            print(f"step {done}/{steps}", file=sys.stderr, flush=True)

    yield show


def _bill(bill: Mapping[str, float]) -> str:
    total, energy, demand = (
        f"{value:,.2f}" if abs(value) >= 1 else f"{round(value, 9) + 0.0:.4g}"
        for value in (bill["total"], bill["energy"], bill["demand_charge"])
    )
    return f"bill                {total}" + f" (energy {energy}, demand charge {demand})" * (demand != "0")


def summary(figures: Mapping[str, Any], bill: Mapping[str, float] | None = None) -> str:
    others = ", ".join(
        f"{count} {status}" for status, count in figures["statuses"].items() if status != "solved"
    )
    cost = "not finite" if figures["mean_cost"] is None else f"{figures['mean_cost']:.6g}"
    return "\n".join(
        [
            f"{figures['solved_steps']} of {figures['steps']} steps solved"
            + f" (subsystem steps: {others})" * bool(others),
            *[f"mean cost per step  {cost}"] * (figures["mean_cost"] != 0),
            *([_bill(bill)] if bill else []),
            f"iterations          {figures['mean_iterations']:.1f} mean, {figures['max_iterations']} at most",
            f"exchanges           {figures['mean_exchanges']:.1f} mean",
            f"latency             {figures['mean_latency_ms']:.1f} ms mean, "
            f"{figures['max_latency_ms']:.1f} ms at most",
        ]
    )
