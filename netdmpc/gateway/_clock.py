"""When a step begins and when it is over."""

import math
import time

import numpy as np

from netdmpc.model._calendar import Calendar
from netdmpc.model._project import Project

# The share of the time left that a node may use. The rest is for its reply to travel.
NODE_SHARE = 0.85
# The wall clock has been set if it moves by this much beside the monotonic one, or by a tenth of a step.
SET_SECONDS = 1.0
# A step is begun late if so much of it is left, or else half of it.
ENOUGH_SECONDS = 10.0


class StepClock:
    """Counts its periods from the first step. Without `realtime` a step begins when the last is over."""

    def __init__(self, project: Project, realtime: bool) -> None:
        settings = project.network
        self.realtime = realtime
        self._period = project.sample_time / settings.speed
        self._allowed = settings.deadline * self._period if realtime else settings.step_timeout
        self.deadline_ms = 1000 * self._allowed if realtime else None
        self._tick = -self._period

    def next(self, step: int, origin: float | None) -> tuple[int, float | None]:
        """The step to do next, from `step` on, and the Unix time of step 0 if that is this clock's to say."""
        return step, None

    def begin(self) -> None:
        """Keep to the grid of sampling instants, unless so late that the step would have no time."""
        now, planned = time.monotonic(), self._tick + self._period
        self._tick = planned if self.realtime and 0 <= now - planned < self._allowed / 4 else now

    def watchdog(self) -> float:
        return self._tick + self._allowed

    def budget(self) -> float:
        return NODE_SHARE * max(self.watchdog() - time.monotonic(), 0.0)

    def rest(self) -> float:
        return max(self._tick + self._period - time.monotonic(), 0.0) if self.realtime else 0.0


class WallClock(StepClock):
    """Step k begins at origin + k periods, on whole periods of the local time.

    Steps that have passed are skipped. When the wall clock is set, the steps go on and the origin moves.
    """

    def __init__(self, project: Project) -> None:
        super().__init__(project, realtime=True)
        self._calendar = Calendar(project.sample_time, project.timezone, 0.0)
        self._lead: float | None = None
        self._due = -math.inf

    def next(self, step: int, origin: float | None) -> tuple[int, float | None]:
        wall, now, period = time.time(), time.monotonic(), self._period
        was_set = self._lead is not None and abs(wall - now - self._lead) > min(SET_SECONDS, period / 10)
        # The earliest instant at which a step may have begun, and still be worth doing.
        earliest = wall - period + min(ENOUGH_SECONDS, period / 2)
        if origin is None or was_set or origin + (step - 1) * period > wall:
            # Not twice in quick succession.
            earliest = max(earliest, wall + min(self._tick + period / 2 - now, period / 2))
            local = float(self._calendar.local(np.array([earliest]))[0])
            origin = round(earliest + -local % period - step * period, 6)
        step = max(step, math.ceil((earliest - origin) / period - 1e-5))
        self._lead, self._due = wall - now, now + origin + step * period - wall
        return step, origin

    def begin(self) -> None:
        self._tick = time.monotonic()

    def watchdog(self) -> float:
        return min(self._tick + self._allowed, self._due + self._period)

    def rest(self) -> float:
        return max(self._due - time.monotonic(), 0.0)


def clock_for(project: Project, realtime: bool, simulated: bool) -> StepClock:
    real = realtime and not simulated and project.network.speed == 1
    return WallClock(project) if real else StepClock(project, realtime)
