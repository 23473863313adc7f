"""Getting a step's inputs from whoever can be reached."""

import math
import time
from collections.abc import Callable, Collection
from functools import lru_cache

from netdmpc.gateway._agreement import ManySites, OneSite, Part
from netdmpc.gateway._bulletins import Bulletins
from netdmpc.gateway._clock import StepClock
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.gateway._reach import Reach
from netdmpc.gateway._turns import Turns
from netdmpc.net._codec import Malformed, Message
from netdmpc.net._mesh import TICK_SECONDS
from netdmpc.net._messages import (
    Bulletin,
    Echo,
    Hello,
    Measurement,
    Member,
    Reply,
    Roster,
    gateway_name,
    is_gateway,
    node_name,
)
from netdmpc.net._probes import Probes
from netdmpc.process._participant import Participant
from netdmpc.process._signature import mismatch, signature_of

# Below this, a pause of the operating system would pass for a fault.
LEAST_PATIENCE = 0.05


class Asking:
    """The gateway's dealings with its nodes and with other sites."""

    def __init__(self, process: Participant, side: PlantSide, clock: StepClock, site: str | None) -> None:
        self._process, self._side, self._clock, self._site = process, side, clock, site
        self._mesh, self._uplink, self._timeout = process.mesh, process.uplink, process.timeout
        # Half of the time is for noticing a fault, and half for solving without it.
        self._half = max(clock.allowed / 2, LEAST_PATIENCE) if clock.realtime else math.inf
        self._probes = Probes(lambda peer: self._mesh.send(peer, "probe", None), self._timeout)
        self._probes.patience = min(self._half, self._timeout)
        self.reach = Reach(process.me, self._probes, self._timeout, side.note)
        self.turns = Turns(side, self._send, self._timeout)
        self._others = {gateway_name(other): other for other in process.project.sites if other != site}
        self._gateways: dict[str, Member] = {}
        self.bulletins: Bulletins | None = None
        self._agreement: OneSite | ManySites
        if site is None:
            self._agreement = OneSite(process.me, side, self.turns, lambda: self._roster.epoch)
        else:
            self.bulletins = Bulletins(site, self._others.values(), self._post, side.note, self._timeout)
            self._agreement = ManySites(process.me, side, self.turns, self.bulletins)
        self._mesh.on_ready = self.turns.send_to
        # The incarnations of the nodes and gateways that have been heard, until the first step.
        self.answered: set[int] = set()
        self._granted: dict[str, list[str]] = {}
        self._signature_of = lru_cache(1)(signature_of)

    @property
    def _roster(self) -> Roster:
        assert self._uplink.roster is not None
        return self._uplink.roster

    def members(self) -> dict[str, Member]:
        return self._gateways | self.reach.members

    def take_roster(self) -> None:
        members, site_of = self._roster.members, self._process.project.site_of
        own = {
            process: member
            for process, member in members.items()
            if not is_gateway(process) and all(site_of.get(name) == self._site for name in member.subsystems)
        }
        self._granted |= {process: member.subsystems for process, member in own.items()}
        self._gateways |= {process: members[process] for process in self._others.keys() & members.keys()}
        self.reach.take(self._roster, own, time.monotonic())

    def handle(self, message: Message) -> None:
        sender, kind = message.sender, message.kind
        if kind == "reply":
            self.turns.take(sender, Reply.read(message.body))
            self._probes.answered(sender)
        elif kind == "echo":
            if self.reach.echo(sender, echo := Echo.read(message.body)):
                self._agreement.outdo(echo.turn)
                self._heard_from(echo.incarnation)
        elif kind == "hello" and self._uplink.roster is not None:
            self._hello(sender, Hello.read(message.body))
        elif kind == "bulletin" and self.bulletins and sender in self._others:
            bulletin = Bulletin.read(message.body)
            process = gateway_name(bulletin.site)
            self._heard_from(bulletin.gateway.incarnation)
            fresh = self.bulletins.take(bulletin, self._others[sender], time.monotonic())
            if fresh and self._gateways.get(process) != bulletin.gateway:
                self._gateways[process] = bulletin.gateway
                self._process.reconnect(remember=True)
        else:
            raise Malformed(f"{sender} may not send {kind}")

    def tend(self, now: float, awaited: Collection[str] = (), stepping: bool = False) -> float:
        """Returns when to call it again."""
        due = self.reach.tend(now, awaited)
        if self.bulletins:
            interval = min(self._half / 4, self._timeout / 8) if stepping else self._timeout / 8
            due = min(due, self.bulletins.tend(now, interval))
        return due

    def ask(self, until: float, solve: bool, ending: Callable[[], object]) -> None:
        """Get a reply from every node, starting again whenever the layout changes in the meantime."""
        turns, bulletins, hurried = self.turns, self.bulletins, solve and self._clock.realtime
        turns.begin(now := time.monotonic())
        site_patience = self._half if hurried else None if solve else (until - now) / 2
        if bulletins:
            bulletins.begin(
                self._side.step if solve else -1, self._side.outlooks() if solve else {}, now, hurried
            )
        issued, first = None, True
        while True:
            if bulletins:
                bulletins.give_up_on(site_patience, now)
            # In real time a node that returns waits for the next step, so that it does not spoil this one.
            part, first = self._part(hurried, gains=first or not hurried), False
            agreed = self._agreement.agree(part, solve)
            if agreed and issued != turns.wiring:
                issued = turns.wiring
                turns.issue(self._agreement.turn(solve), sorted(part.hosts), solve, until)
            if (issued is not None and not turns.asked) or now >= until or ending():
                break
            due = min(until, self.tend(now, turns.asked, True), turns.tend(now) if turns.asked else until)
            if not agreed:
                due = min(due, now + self._probes.patience / 16)
            if not self._collect(due):
                self._process.tend(due - time.monotonic())
            elif turns.asked:
                self._process.tend(0.0)
            now = time.monotonic()
            if issued is not None and not turns.asked:
                break
        turns.end(time.monotonic())

    def _collect(self, due: float) -> bool:
        """Take replies by blocking receives, which cost far less than polls. Returns whether any came."""
        came = False
        while self.turns.asked and time.monotonic() + TICK_SECONDS < due:
            if (message := self._mesh.receive(0)) is None:
                break
            self._process.handle(message)
            came = True
            if message.kind not in ("reply", "ping"):
                break
        return came

    def _heard_from(self, incarnation: int) -> None:
        if self.turns.layout is None:
            self.answered.add(incarnation)

    def _part(self, hurried: bool, gains: bool) -> Part:
        connected = self._uplink.connected
        defer = connected and not (hurried and self._half <= self._timeout)
        hosts, cuts = self.reach.review(defer, () if connected else self._mesh.hearing()[0], gains)
        return Part(self._uplink.member, hosts, cuts, self._process.additions)

    def _hello(self, process: str, hello: Hello) -> None:
        project, names = self._process.project, hello.member.subsystems
        if self.reach.members.get(process) == hello.member:
            return
        # A key vouches for a name. The subsystems of a shard are those that the broker last let it have.
        granted = names == self._granted.get(process) or [process] == [node_name(name) for name in names]
        own = all(name in project.subsystems and not project.subsystems[name].remote for name in names)
        added = {addition["name"] for addition in self._roster.additions}
        alike = hello.additions >= len(added) and all(
            member.rounds == hello.member.rounds for member in self.reach.members.values()
        )
        if not (granted and own and alike) or mismatch(hello.outline, self._signature_of(project), added):
            raise Malformed("a node that only the broker can admit")
        if self.reach.admit(process, hello.member, time.monotonic()):
            self._process.reconnect(remember=True)

    def _send(self, process: str, measurement: Measurement) -> None:
        if measurement.step is not None:
            measurement.budget, measurement.patience = self._clock.budget(), self._probes.patience
        self._mesh.send(process, "measurement", measurement)

    def _post(self, site: str, bulletin: Bulletin) -> None:
        self._mesh.send(gateway_name(site), "bulletin", bulletin)
