"""A node: the controller of one subsystem or one shard, as a process."""

import math
import time
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import partial
from typing import Any

from netdmpc.model._project import Project
from netdmpc.mpc._ahead import worthwhile
from netdmpc.mpc._island import Island, Report
from netdmpc.mpc._lowering import Forecast
from netdmpc.native._library import load_kernels
from netdmpc.net._codec import Malformed, Message
from netdmpc.net._lockstep import ROUND_KINDS, Key, Lockstep
from netdmpc.net._mesh import TICK_SECONDS
from netdmpc.net._messages import Echo, Hello, Idle, Layout, Measurement, Member, Reply, Roster, gateway_name
from netdmpc.node._agent import Agent
from netdmpc.node._watch import Watch
from netdmpc.process._lifecycle import Stop
from netdmpc.process._participant import Participant, Placement, wiring_of
from netdmpc.solver._communicator import Rounds


class Node(Participant):
    """`project` needs the models of `subsystems` only."""

    def __init__(
        self, project: Project, me: str, subsystems: Sequence[str], placement: Placement, stop: Stop
    ) -> None:
        project.require_models(subsystems)
        load_kernels()
        super().__init__(project, me, subsystems, placement, stop)
        self._gateway = gateway_name(project.site_of.get(subsystems[0]) if subsystems else None)
        self._watch = Watch(self.mesh, self.uplink, self._gateway, self.timeout)
        self._agent = Agent(project, me)
        self._lockstep = Lockstep(self.mesh, self.timeout)
        self.mesh.on_ready = self._connected
        self._lockstep.on_overdue = self._watch.overdue
        self._neighbours: set[str] = set()
        # Everybody as last heard of, and the layout's word, which counts for more.
        self._members: dict[str, Member] = {}
        self._layout = Layout(present=[], hosts={}, cuts=[], additions=0)
        self._greeted = 0.0
        self._done = False
        self._wiring = self._turn = -1
        # The turn in hand: its data, the islands that have not reported, and the reply once all have.
        self._forecasts: dict[str, Forecast] | None = None
        self._open: list[Island] = []
        self._reports: list[Report] = []
        self._reply: Reply | None = None
        self._deadline = math.inf
        # The islands that would solve the next step ahead, and the conversations that do.
        self._eager: list[Island] = []
        self._ahead: list[Key] = []
        self._precise = False

    def run(self) -> None:
        lockstep, due, probing = self._lockstep, 0.0, math.inf
        try:
            if self.uplink.roster:
                self.take_roster(self.uplink.roster)
                self.reconnect()
            while not (self._done or self.stop):
                # In the middle of a solve a blocking receive is much quicker than a poll, but it may
                # overrun by a tick. Where the plant waits, the next measurement comes within one too.
                until = min(due, self._deadline - TICK_SECONDS)
                if (message := lockstep.listen(until, linger=True)) is not None:
                    self.handle(message)
                    continue
                left = min(self._deadline, probing) - time.monotonic()
                busy = lockstep.runnable or (lockstep.active and left > TICK_SECONDS)
                self.tend(0.0 if busy else min(left, TICK_SECONDS) if lockstep.active else left)
                lockstep.tend(now := time.monotonic())
                probing = self._watch.tend(now)
                due = now + min(self.timeout / 16, self._watch.probes.patience / 4, 0.25)
                if not self.uplink.connected and now - self._greeted > min(self.timeout / 8, 0.25):
                    self._hello(now)
                if now >= self._deadline:
                    self._give_up()
        finally:
            self.close(run_is_over=self._done)

    def take_roster(self, roster: Roster) -> None:
        self._members |= roster.members

    def members(self, roster: Roster) -> Mapping[str, Member]:
        hosts = self._layout.hosts
        return self._members | {p: member for p, member in self._layout.members.items() if p in hosts}

    def peers(self, roster: Roster) -> Collection[str]:
        # The far end of a cut link stays a peer, so that the healing is noticed.
        cut = {end for pair in (*roster.cuts, *self._layout.cuts) if self.me in pair for end in pair}
        peers = {self._gateway, *self._neighbours, *cut} - {self.me}
        hosts = {self._gateway, *self._layout.hosts}
        self._watch.meet({peer: roster.members[peer] for peer in peers & hosts & roster.members.keys()})
        return peers

    def from_broker(self, message: Message) -> None:
        if message.kind == "stop":
            self._done = True

    def from_peer(self, message: Message) -> None:
        if message.kind in ROUND_KINDS:
            self._lockstep.handle(message)
        elif message.kind == "probe":
            self._watch.echo(message.sender)
        elif message.kind == "echo":
            self._watch.probes.answered(message.sender, Echo.read(message.body).busy)
        elif message.sender == self._gateway and message.kind == "measurement":
            self._measured(Measurement.read(message.body), time.monotonic())
        elif message.sender == self._gateway and message.kind == "idle":
            self._solve_ahead(Idle.read(message.body))
        elif message.sender == self._gateway and message.kind == "stop" and self._is_gateway(message.body):
            self._done = True
        else:
            raise Malformed(f"{message.sender} may not send {message.kind}")

    def _is_gateway(self, incarnation: int) -> bool:
        return self._gateway in self._members and self._members[self._gateway].incarnation == incarnation

    def _hello(self, now: float) -> None:
        """Without a broker, ask the gateway for a place."""
        self._greeted, uplink = now, self.uplink
        placed = (
            self._layout.members.get(self.me) == uplink.member and self._gateway in self.mesh.hearing()[1]
        )
        if uplink.roster and not placed:
            additions = len(uplink.roster.additions)
            hello = Hello(member=uplink.member, outline=uplink.signature, epoch=0, additions=additions)
            self.mesh.send(self._gateway, "hello", hello)

    def _connected(self, peer: str) -> None:
        self._watch.ready(peer)
        self._resend(peer)
        if peer == self._gateway and not self.uplink.connected:
            self._hello(time.monotonic())

    def _resend(self, peer: str) -> None:
        self._lockstep.resend(peer)
        if peer == self._gateway and self._reply is not None:
            self.mesh.send(peer, "reply", self._reply)

    def _channel(self, island: Island) -> str:
        root, tag = island.shard.communicator.topology.root, self._layout.tag
        return f"{root} {tag}" if tag else root

    def _start(
        self, turn: int, island: Island, work: Rounds[Any], ended: Callable[[Island, Any], None]
    ) -> None:
        peers = island.shard.communicator.peers
        self._lockstep.start((turn, self._channel(island)), peers, work, partial(ended, island))

    def _measured(self, measurement: Measurement, arrived: float) -> None:
        roster, layout = self.uplink.roster, measurement.layout
        if measurement.turn == self._turn:
            self._resend(self._gateway)
            return
        # Without sites a turn begins with its epoch, so one from far ahead is no real one.
        far_ahead = roster and not self.project.sites and measurement.turn >> 32 > roster.epoch + 1000
        if measurement.turn < self._turn or far_ahead:
            raise Malformed("a measurement out of turn")
        rewired = measurement.wiring != self._wiring
        if roster is None or (rewired and (layout is None or layout.additions > len(roster.additions))):
            return  # The gateway repeats it.
        self._give_up()
        self._lockstep.retire(measurement.turn, keep=measurement.wiring)
        self._eager, self._precise = [], measurement.precise
        initializations = []
        if rewired and layout is not None:
            if self.take_additions(layout.additions):
                self._agent.scenario.extend(self.project)
            self._check_hosts(layout.hosts.get(self.me, []))
            self._agent.retune(measurement.tunings)
            self._wiring, self.uplink.optional = measurement.wiring, True
            changed = layout.members != self._layout.members
            self._layout, self._members = layout, self._members | layout.members
            self.reconnect(remember=changed)
            self._watch.initializing(True)
            initializations = self._agent.rewire(wiring_of(self._agent.scenario.project, layout))
            # Earlier ones stay, so that one that returns is answered at once.
            self._neighbours |= {
                peer for island in self._agent.planner.islands for peer in island.shard.communicator.peers
            }
            self.reconnect()
        self._watch.turn, self._watch.probes.patience = measurement.turn, measurement.patience or self.timeout
        islands = self._agent.planner.islands
        self._reply, self._reports, self._forecasts = None, [], None
        for island, work in zip(islands, initializations, strict=False):
            self._start(self._wiring, island, work, self._initialized)
        if measurement.step is not None:
            self._forecasts = self._agent.begin(measurement)
        self._turn, self._open = measurement.turn, list(islands)
        self._deadline = math.inf if measurement.budget is None else arrived + measurement.budget
        for island in [island for island in islands if island.ready]:
            self._solve(island)
        if not islands:
            self._watch.initializing(False)
            self._answer()

    def _check_hosts(self, names: Sequence[str]) -> None:
        if any(name not in self.project.subsystems or self.project.subsystems[name].remote for name in names):
            raise Malformed("a layout with subsystems that this node has no model of")

    def _initialized(self, island: Island, result: Any) -> None:
        if all(island.ready for island in self._agent.planner.islands):
            self._watch.initializing(False)
        if island.ready and island in self._open:
            self._solve(island)
        elif isinstance(result, Exception):
            self.uplink.rejoin()

    def _solve(self, island: Island) -> None:
        if self._forecasts is None:
            self._close(island, None)
        else:
            island.shard.be_precise(self._precise)
            self._start(self._turn, island, island.step(self._forecasts), self._solved)

    def _solved(self, island: Island, result: Any) -> None:
        self._close(island, result if isinstance(result, Report) else island.abandon())

    def _close(self, island: Island, report: Report | None) -> None:
        self._open.remove(island)
        if report is not None:
            self._reports.append(report)
            self._eager += [island] * worthwhile(island, report)
        if not self._open:
            self._answer()

    def _answer(self) -> None:
        self._deadline, self._reply = math.inf, self._agent.reply(self._turn, self._reports)
        self._reply.eager = bool(self._eager)
        self.mesh.send(self._gateway, "reply", self._reply)

    def _solve_ahead(self, idle: Idle) -> None:
        if idle.turn != self._turn or self._open or not self._eager or not self._agent.fits_past(idle.past):
            raise Malformed("idle time that is late, repeated or does not fit the project")
        assert self._forecasts is not None
        islands, self._eager, self._deadline = self._eager, [], time.monotonic() + idle.budget
        for island in islands:
            self._ahead.append(key := (self._turn, f"{self._channel(island)} after {self._turn}"))
            island.shard.be_precise(idle.precise)
            work = self._agent.ahead(island, self._forecasts, idle.past)
            self._lockstep.start(key, island.shard.communicator.peers, work, lambda _: None)

    def _give_up(self) -> None:
        """End the turn in hand with the best inputs there are. Initialization goes on."""
        self._deadline = math.inf
        while self._ahead:
            self._lockstep.abandon(self._ahead.pop())
        if self._forecasts is None:
            self._open = []
        for island in list(self._open):
            self._lockstep.abandon((self._turn, self._channel(island)))
            if island in self._open:
                self._close(island, island.abandon())
