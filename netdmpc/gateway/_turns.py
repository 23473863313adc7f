"""Asking the nodes for a step's inputs, perhaps more than once."""

import time
from collections.abc import Callable

from netdmpc._status import Status
from netdmpc.gateway._clock import NODE_SHARE
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.net._codec import Malformed
from netdmpc.net._messages import Idle, Layout, Measurement, Reply
from netdmpc.process._participant import wiring_of

FIRST_REPEAT_SECONDS = 0.03


def _solved(reply: Reply) -> bool:
    return all(plan.status in (Status.SOLVED, Status.ESTIMATED) for plan in reply.plans.values())


class Turns:
    """`send` adds what depends on the time."""

    def __init__(self, side: PlantSide, send: Callable[[str, Measurement], None], timeout: float) -> None:
        self._side, self._send, self._timeout = side, send, timeout
        self.layout: Layout | None = None
        self.wiring = self.turn = -1
        # The processes that have shown that they know the current layout.
        self._wired: set[str] = set()
        self._tunings = side.scenario.tunings
        # The nodes that know the first format alone.
        self.old: set[str] = set()
        self.asked: dict[str, Measurement] = {}
        # With the latency of each, in milliseconds.
        self.replies: dict[str, tuple[Reply, float]] = {}
        # Whether the last step got all its replies.
        self.complete = False
        # The processes that would solve ahead after this turn.
        self._eager: list[str] = []
        self._precise = False
        self._began = self._took = self._repeat = self._repeat_at = 0.0

    def begin(self, now: float) -> None:
        self._began, self.asked, self.replies = now, {}, {}

    def end(self, now: float) -> None:
        self._took, self.complete, self.asked = now - self._began, bool(self.replies) and not self.asked, {}
        self._precise = False

    def is_current(self, layout: Layout) -> bool:
        return (
            layout is self.layout or layout == self.layout
        ) and self._tunings is self._side.scenario.tunings

    def rewire(self, layout: Layout, number: int) -> None:
        scenario = self._side.scenario
        self.layout, self.wiring, self._wired, self._tunings = layout, number, set(), scenario.tunings
        self._graph, self._eager = wiring_of(scenario.base, layout), []

    def issue(self, turn: int, processes: list[str], solve: bool, until: float) -> None:
        assert self.layout is not None
        self.turn, self.asked, self._eager = turn, {}, []
        for process in processes:
            self.asked[process] = (
                self._side.measurement(turn, self.wiring, self.layout.hosts[process], self._graph)
                if solve
                else Measurement(turn=turn, wiring=self.wiring)
            )
            self.asked[process].precise = self._precise
            self.send_to(process)
        # Not while the nodes are most likely just busy with it.
        soonest = min(1.5 * self._took, (until - self._began) / 4, self._timeout / 4)
        self._repeat = max(FIRST_REPEAT_SECONDS, soonest)
        self._repeat_at = time.monotonic() + self._repeat

    def tend(self, now: float) -> float:
        """Repeat what has no reply. Returns when to call it again."""
        if now >= self._repeat_at:
            self._repeat = max(min(2 * self._repeat, self._timeout / 4), FIRST_REPEAT_SECONDS)
            self._repeat_at = now + self._repeat
            for process in self.asked:
                self.send_to(process)
        return self._repeat_at

    def send_to(self, process: str) -> None:
        if (measurement := self.asked.get(process)) is not None and self.layout is not None:
            if process not in self._wired:
                measurement.layout = self.layout
                measurement.tunings = self._side.tunings(self.layout.hosts[process], self._graph)
            self._send(process, measurement)

    def idle(self, seconds: float) -> dict[str, Idle]:
        """Once after a step: leave to solve ahead, unless the time would not have done for that step."""
        eager, self._eager = self._eager, []
        if not eager or self.layout is None or seconds <= self._took:
            return {}
        hosts, budget = self.layout.hosts, NODE_SHARE * seconds
        # Another site may have had no time to spare.
        self._precise = not self._side.scenario.project.sites
        return {
            p: Idle(
                turn=self.turn,
                budget=budget,
                past=self._side.past(hosts[p], self._graph),
                precise=self._precise,
            )
            for p in eager
        }

    def take(self, process: str, reply: Reply) -> None:
        asked = self.asked.get(process)
        if asked is None or reply.turn != asked.turn or not self._side.fits(reply, list(asked.subsystems)):
            raise Malformed("a reply that is late, repeated or for other subsystems")
        del self.asked[process]
        self._wired.add(process)
        self._eager += [process] * reply.eager
        (self.old.add if reply.format == 1 else self.old.discard)(process)
        # A second attempt may run out of time where the first did not.
        if process not in self.replies or _solved(reply) or not _solved(self.replies[process][0]):
            self.replies[process] = reply, 1000 * (time.monotonic() - self._began)
