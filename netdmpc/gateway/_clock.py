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
# For the origin to reach all sites before their first step.
START_SECONDS = 0.5


class StepClock:
    """Counts its periods from the first step. Without `realtime` a step begins when the last is over."""

    def __init__(self, project: Project, realtime: bool) -> None:
        settings = project.network
        self.realtime = realtime
        self._period = project.sample_time / settings.speed
        self.allowed = settings.deadline * self._period if realtime else settings.step_timeout
        self.deadline_ms = 1000 * self.allowed if realtime else None
        self._tick = -self._period
        # The broker takes a process that is busy for `step_timeout` for lost.
        self._longest = settings.step_timeout / 2

    def next(self, step: int, origin: float | None) -> tuple[int, float | None]:
        """The step to do next, from `step` on, and the Unix time of step 0 if that is this clock's to say."""
        return step, None

    def begin(self) -> None:
        """Keep to the grid of sampling instants, unless so late that the step would have no time."""
        now, planned = time.monotonic(), self._tick + self._period
        self._tick = planned if self.realtime and 0 <= now - planned < self.allowed / 4 else now

    def watchdog(self) -> float:
        return self._tick + self.allowed

    def budget(self) -> float:
        return NODE_SHARE * max(self.watchdog() - time.monotonic(), 0.0)

    def plant_patience(self) -> float:
        """How long a call of the plant may take now: until the next step, and at least a share of one."""
        return min(max(self.rest(), self._period / 4), self._longest)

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
        earliest = self._earliest(wall)
        if origin is None or self._jump(wall, now) or origin + (step - 1) * period > wall:
            # Not twice in quick succession.
            earliest = max(earliest, wall + min(self._tick + period / 2 - now, period / 2))
            origin = round(self._whole(earliest) - step * period, 6)
        return self._schedule(step, origin, earliest, wall, now), origin

    def _earliest(self, wall: float) -> float:
        """The earliest instant at which a step may have begun, and still be worth doing."""
        return wall - self._period + min(ENOUGH_SECONDS, self._period / 2)

    def _jump(self, wall: float, now: float) -> float:
        """By how much the wall clock has been set since the last look."""
        moved = 0.0 if self._lead is None else wall - now - self._lead
        return moved if abs(moved) > min(SET_SECONDS, self._period / 10) else 0.0

    def _whole(self, instant: float) -> float:
        """The first whole period of the local time from then on."""
        return instant + -float(self._calendar.local(np.array([instant]))[0]) % self._period

    def _schedule(self, step: int, origin: float, earliest: float, wall: float, now: float) -> int:
        step = max(step, math.ceil((earliest - origin) / self._period - 1e-5))
        self._lead, self._due = wall - now, now + origin + step * self._period - wall
        return step

    def begin(self) -> None:
        self._tick = time.monotonic()

    def watchdog(self) -> float:
        return min(self._tick + self.allowed, self._due + self._period)

    def plant_patience(self) -> float:
        return min(max(self._due + self._period - time.monotonic(), self._period / 4), self._longest)

    def rest(self) -> float:
        return max(self._due - time.monotonic(), 0.0)


class SiteClock(WallClock):
    """All sites have one `origin`. When its wall clock is set, a site keeps its instants."""

    def __init__(self, project: Project) -> None:
        super().__init__(project)
        self.origin: float | None = None
        self._dated = not project.plant.simulated and project.network.speed == 1

    def first_origin(self) -> float:
        return round(self._whole(time.time() + START_SECONDS), 6)

    def next(self, step: int, origin: float | None) -> tuple[int, float | None]:
        wall, now, origin = time.time(), time.monotonic(), origin or self.origin
        assert origin is not None
        origin += self._jump(wall, now)
        if step and origin + (step - 2) * self._period > wall:
            # The clock was set back while this gateway was down.
            origin = wall - step * self._period
        self.origin = origin
        return self._schedule(step, origin, self._earliest(wall), wall, now), origin if self._dated else None


def clock_for(project: Project, realtime: bool, simulated: bool, site: bool = False) -> StepClock:
    if realtime and site:
        return SiteClock(project)
    real = realtime and not simulated and project.network.speed == 1
    return WallClock(project) if real else StepClock(project, realtime)
