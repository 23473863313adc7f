"""When a step begins and when it is over. Only durations leave the process, so clocks need not agree."""

import time

from netdmpc.model._project import Project

# The share of the time left that a node may use. The rest is for its reply to travel.
NODE_SHARE = 0.85


class StepClock:
    def __init__(self, project: Project, realtime: bool) -> None:
        settings = project.network
        self.realtime = realtime
        self._period = project.sample_time / settings.speed
        self._allowed = settings.deadline * self._period if realtime else settings.step_timeout
        self.deadline_ms = 1000 * self._allowed if realtime else None
        self._tick = -self._period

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
