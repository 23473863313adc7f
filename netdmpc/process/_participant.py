"""What a node and the gateway share: a place on the roster, and a mesh to their peers."""

import logging
import os
import secrets
import time
from abc import ABC, abstractmethod
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from netdmpc._errors import RunError
from netdmpc.model._project import Project
from netdmpc.mpc._wiring import Wiring
from netdmpc.net._codec import Malformed, Message
from netdmpc.net._endpoints import WILDCARDS, Endpoint
from netdmpc.net._keys import load_credentials
from netdmpc.net._mesh import Mesh
from netdmpc.net._messages import Layout, Member, Roster
from netdmpc.net._sockets import Sockets
from netdmpc.net._uplink import Uplink
from netdmpc.process._lifecycle import Pulse, Stop
from netdmpc.process._local_state import LocalState
from netdmpc.process._signature import signature_of
from netdmpc.project._addition import with_addition
from netdmpc.solver._communicator import ROUNDS

log = logging.getLogger("netdmpc")
MOST_AT_ONCE = 200


@dataclass(frozen=True)
class Placement:
    """How a process reaches the others, and they it."""

    broker: Endpoint
    # By default: this machine's address on the way to the broker, on any port.
    bind: Endpoint | None = None
    advertise: str | None = None
    keys: Path | None = None
    insecure: bool = False
    simulator: Endpoint | None = None


def wiring_of(project: Project, layout: Layout) -> Wiring:
    host = {name: process for process, names in layout.hosts.items() for name in names}
    return Wiring(project, project.subsystems.keys() - set(layout.present), host, layout.cuts)


class Participant(ABC):
    def __init__(
        self, project: Project, me: str, subsystems: Sequence[str], placement: Placement, stop: Stop
    ) -> None:
        self.project, self.me, self.stop, self.timeout = project, me, stop, project.network.timeout
        self.additions = 0
        self._pulse = Pulse()
        self.sockets = Sockets(load_credentials(placement.keys, me), placement.insecure)
        self.state = LocalState(me, f"{placement.broker} {os.path.abspath(project.source)}")
        # On the broker route nothing passes without the broker.
        direct = project.network.route == "direct"
        remembered = self.state.roster() if direct else None
        earlier = remembered.members.get(me) if remembered else None
        # The others look for it where it was.
        last = Endpoint.parse(earlier.endpoint, me) if earlier and earlier.endpoint else None
        try:
            bind, host = None, placement.advertise
            if direct:
                bind = placement.bind or Endpoint(self._own_address(placement.broker, last))
                host = host or (
                    self._own_address(placement.broker, last) if bind.host in WILDCARDS else bind.host
                )
            self.mesh = Mesh(self.sockets, me, self.timeout, placement.broker, bind, last.port if last else 0)
        except BaseException:
            self.sockets.close()
            self.state.close(run_is_over=False)
            raise
        member = Member(
            incarnation=secrets.randbits(60),
            subsystems=list(subsystems),
            endpoint=str(Endpoint(host, self.mesh.port)) if host and self.mesh.port else None,
            rounds=ROUNDS,
            echoes=True,
        )
        self.uplink = Uplink(
            self.sockets,
            self.mesh,
            placement.broker,
            member,
            signature_of(project),
            self.timeout,
            project.network.join_timeout,
            remembered,
        )

    @abstractmethod
    def take_roster(self, roster: Roster) -> None: ...

    @abstractmethod
    def members(self, roster: Roster) -> Mapping[str, Member]:
        """All that it knows of, which is more than the roster says when the broker does not hear them."""

    @abstractmethod
    def peers(self, roster: Roster) -> Collection[str]:
        """The processes to keep connections to."""

    @abstractmethod
    def from_peer(self, message: Message) -> None:
        """Raises `Malformed` for a message that has no business here."""

    @abstractmethod
    def from_broker(self, message: Message) -> None: ...

    def handle(self, message: Message) -> None:
        try:
            if message.kind != "ping":
                self.from_peer(message)
        except Malformed:
            self.mesh.dropped += 1

    def tend(self, seconds: float) -> None:
        """Wait at most this long for something to happen, and deal with all that has."""
        if seconds > 0:
            self.mesh.poller.poll(max(1, round(1000 * min(seconds, self.timeout / 8, 0.25))))
        self.mesh.tend(now := time.monotonic())
        self._pulse.beat(now)
        for message in self.uplink.messages(now):
            try:
                if message.kind == "roster" and self.uplink.roster:
                    self.take_roster(self.uplink.roster)
                    self.reconnect(remember=True)
                self.from_broker(message)
            except Malformed:
                self.mesh.dropped += 1
        for _ in range(MOST_AT_ONCE):
            if (received := self.mesh.receive()) is None:
                break
            self.handle(received)

    def reconnect(self, remember: bool = False) -> None:
        if (roster := self.uplink.roster) is not None:
            roster = roster.model_copy(
                update={"members": {**self.members(roster), self.me: self.uplink.member}}
            )
            self.mesh.update(roster, self.peers(roster))
            if remember:
                self.state.keep_roster(roster)

    def take_additions(self, count: int) -> bool:
        """Add the roster's newcomers to the project, up to `count`. Returns whether it changed."""
        before = self.project
        for addition in self.uplink.roster.additions[self.additions : count] if self.uplink.roster else ():
            if addition["name"] not in self.project.subsystems:
                self.project = with_addition(self.project, addition)
            self.additions += 1
        return self.project is not before

    def close(self, run_is_over: bool) -> None:
        self.state.close(run_is_over)
        self.uplink.close()
        self.sockets.close()

    def _own_address(self, broker: Endpoint, last: Endpoint | None) -> str:
        give_up, told = time.monotonic() + self.project.network.join_timeout, False
        while True:
            try:
                return broker.local_address()
            except OSError as error:
                if last is not None:
                    return last.host
                trouble = f"the broker at {broker} cannot be reached: {error.strerror}"
                if self.stop or time.monotonic() > give_up:
                    raise RunError(trouble) from None
                if not told:
                    log.warning("%s; still trying", trouble)
                told = True
                time.sleep(0.25)
