"""A node: the controller of one subsystem or one shard, as a process."""

import math
import time
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

from netdmpc.model._project import Project
from netdmpc.mpc._island import Island, Report
from netdmpc.mpc._lowering import Forecast
from netdmpc.native._library import load_kernels
from netdmpc.net._codec import Malformed, Message
from netdmpc.net._lockstep import ROUND_KINDS, Lockstep
from netdmpc.net._mesh import TICK_SECONDS
from netdmpc.net._messages import GATEWAY, Measurement, Reply, Roster
from netdmpc.node._agent import Agent
from netdmpc.process._lifecycle import Stop
from netdmpc.process._participant import Participant, Placement, wiring_of


def _channel(island: Island) -> str:
    return island.shard.communicator.topology.root


class Node(Participant):
    """`project` needs the models of `subsystems` only."""

    def __init__(
        self, project: Project, me: str, subsystems: Sequence[str], placement: Placement, stop: Stop
    ) -> None:
        project.require_models(subsystems)
        load_kernels()
        super().__init__(project, me, subsystems, placement, stop)
        self._agent = Agent(project, me)
        self._lockstep = Lockstep(self.mesh, self.timeout)
        self.mesh.on_ready = self._resend
        self._neighbours: set[str] = set()
        self._done = False
        self._wiring = self._turn = -1
        # The turn in hand: its data, the islands that have not reported, and the reply once all have.
        self._forecasts: dict[str, Forecast] | None = None
        self._open: list[Island] = []
        self._reports: list[Report] = []
        self._reply: Reply | None = None
        self._deadline = math.inf

    def run(self) -> None:
        lockstep, due = self._lockstep, 0.0
        try:
            while not (self._done or self.stop):
                # In the middle of a solve a blocking receive is much quicker than a poll, but it may
                # overrun by a tick.
                if (message := lockstep.listen(min(due, self._deadline - TICK_SECONDS))) is not None:
                    self.handle(message)
                    continue
                left = self._deadline - time.monotonic()
                busy = lockstep.runnable or (lockstep.active and left > TICK_SECONDS)
                self.tend(0.0 if busy else min(left, TICK_SECONDS) if lockstep.active else left)
                lockstep.tend(now := time.monotonic())
                due = now + min(self.timeout / 16, 0.25)
                if now >= self._deadline:
                    self._give_up()
        finally:
            self.close()

    def peers(self, roster: Roster) -> Collection[str]:
        # The far end of a cut link stays a peer, so that the healing is noticed.
        return {
            GATEWAY,
            *self._neighbours,
            *(end for pair in roster.cuts if self.me in pair for end in pair),
        } - {self.me}

    def from_broker(self, message: Message) -> None:
        if message.kind == "stop":
            self._done = True

    def from_peer(self, message: Message) -> None:
        if message.kind in ROUND_KINDS:
            self._lockstep.handle(message)
        elif message.sender == GATEWAY and message.kind == "measurement":
            self._measured(Measurement.read(message.body), time.monotonic())
        elif message.sender == GATEWAY and message.kind == "stop" and message.body == self._gateway():
            self._done = True
        else:
            raise Malformed(f"{message.sender} may not send {message.kind}")

    def _gateway(self) -> int:
        member = self.uplink.roster.members.get(GATEWAY) if self.uplink.roster else None
        return member.incarnation if member else -1

    def _resend(self, peer: str) -> None:
        self._lockstep.resend(peer)
        if peer == GATEWAY and self._reply is not None:
            self.mesh.send(GATEWAY, "reply", self._reply)

    def _measured(self, measurement: Measurement, arrived: float) -> None:
        roster, layout = self.uplink.roster, measurement.layout
        if measurement.turn == self._turn:
            self._resend(GATEWAY)
            return
        # A turn begins with the epoch that it was made in, so one from far ahead is no real one.
        if measurement.turn < self._turn or (roster and measurement.turn >> 32 > roster.epoch + 1000):
            raise Malformed("a measurement out of turn")
        rewired = measurement.wiring != self._wiring
        if roster is None or (rewired and (layout is None or layout.additions > len(roster.additions))):
            return  # The gateway repeats it.
        self._give_up()
        self._lockstep.retire(measurement.turn, keep=measurement.wiring)
        initializations = []
        if rewired and layout is not None:
            if self.take_additions(layout.additions):
                self._agent.scenario.extend(self.project)
            self._check_hosts(layout.hosts.get(self.me, []))
            self._agent.retune(measurement.tunings)
            self._wiring = measurement.wiring
            initializations = self._agent.rewire(wiring_of(self.project, layout))
            self._neighbours = {
                peer for island in self._agent.planner.islands for peer in island.shard.communicator.peers
            }
            self.reconnect()
        islands = self._agent.planner.islands
        self._reply, self._reports, self._forecasts = None, [], None
        for island, work in zip(islands, initializations, strict=False):
            self._lockstep.start((self._wiring, _channel(island)), work, partial(self._initialized, island))
        if measurement.step is not None:
            self._forecasts = self._agent.begin(measurement)
        self._turn, self._open = measurement.turn, list(islands)
        self._deadline = math.inf if measurement.budget is None else arrived + measurement.budget
        for island in [island for island in islands if island.ready]:
            self._solve(island)
        if not islands:
            self._answer()

    def _check_hosts(self, names: Sequence[str]) -> None:
        if any(name not in self.project.subsystems or self.project.subsystems[name].remote for name in names):
            raise Malformed("a layout with subsystems that this node has no model of")

    def _initialized(self, island: Island, result: Any) -> None:
        if island.ready and island in self._open:
            self._solve(island)
        elif isinstance(result, Exception):
            self.uplink.rejoin()

    def _solve(self, island: Island) -> None:
        if self._forecasts is None:
            self._close(island, None)
        else:
            self._lockstep.start(
                (self._turn, _channel(island)), island.step(self._forecasts), partial(self._solved, island)
            )

    def _solved(self, island: Island, result: Any) -> None:
        self._close(island, result if isinstance(result, Report) else island.abandon())

    def _close(self, island: Island, report: Report | None) -> None:
        self._open.remove(island)
        if report is not None:
            self._reports.append(report)
        if not self._open:
            self._answer()

    def _answer(self) -> None:
        self._deadline, self._reply = math.inf, self._agent.reply(self._turn, self._reports)
        self.mesh.send(GATEWAY, "reply", self._reply)

    def _give_up(self) -> None:
        """End the turn in hand with the best inputs there are. Initialization goes on."""
        self._deadline = math.inf
        if self._forecasts is None:
            self._open = []
        for island in list(self._open):
            self._lockstep.abandon((self._turn, _channel(island)))
            if island in self._open:
                self._close(island, island.abandon())
