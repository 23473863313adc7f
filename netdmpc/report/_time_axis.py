"""How steps are shown as time. Nothing else in the report knows the unit."""

from collections.abc import Iterable
from typing import Any

from netdmpc.runs._recording import Recording

# Each unit in seconds, with the longest run that is shown in it.
UNITS = (("s", 1, 600), ("min", 60, 5 * 3600), ("h", 3600, 3 * 86400), ("days", 86400, float("inf")))


def _unit(seconds: float) -> tuple[str, int]:
    return next((name, size) for name, size, longest in UNITS if seconds <= longest)


def duration(seconds: float) -> str:
    """In the largest unit that gives a whole number."""
    whole = [(name, size) for name, size, _ in UNITS[:3] if seconds >= size and not seconds % size]
    name, size = whole[-1] if whole else ("s", 1)
    return f"{seconds / size:g} {name}"


class TimeAxis:
    def __init__(self, run: Recording) -> None:
        self._steps = len(run.time)
        self._unit, size = _unit(self._steps * run._project.sample_time)
        self._step = run._project.sample_time / size

    def at(self, steps: Iterable[float]) -> list[Any]:
        return [float(f"{step * self._step:.9g}") for step in steps]

    def evenly(self, first: float = 0, stride: int = 1) -> dict[str, Any]:
        """In place of a trace's `x`, for points that are `stride` steps apart."""
        return {"x0": self.at([first])[0], "dx": stride * self._step}

    def label(self, step: int) -> str:
        if self._unit == "days":
            days, minutes = divmod(round(step * self._step * 1440), 1440)
            return f"{days} d {minutes // 60:02}:{minutes % 60:02}"
        return f"{round(step * self._step, 3):g} {self._unit}"

    def layout(self) -> dict[str, Any]:
        return {
            "title": {"text": f"time ({self._unit})"},
            "range": self.at([-0.5, max(self._steps, 1) - 0.5]),
            "exponentformat": "none",
        }
