"""The broker: discovery, the roster and its epochs, operator commands, and the run folder."""

import logging
import math
import secrets
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import zmq

from netdmpc._errors import InputError, RunError
from netdmpc.broker._admission import misfit
from netdmpc.broker._commands import Commands
from netdmpc.broker._desks import Desks
from netdmpc.broker._ending import Ending
from netdmpc.broker._event_log import log_event
from netdmpc.broker._membership import Membership, Seat
from netdmpc.broker._prometheus import serve_metrics
from netdmpc.broker._solver_cuts import SolverCuts
from netdmpc.broker._system_status import system_status
from netdmpc.broker._versions import Versions
from netdmpc.model._project import Project
from netdmpc.net._codec import Malformed, Message, WrongVersion, decode, encode
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._keys import Keyring, load_credentials
from netdmpc.net._messages import BROKER, GATEWAY, OPERATOR, Ack, Answer, Beat, Command, Join, Roster
from netdmpc.net._relay import Relay
from netdmpc.net._sockets import NOBLOCK, Sockets
from netdmpc.process._lifecycle import Pulse, Stop
from netdmpc.process._signature import mismatch, signature_of
from netdmpc.project._addition import with_addition

log = logging.getLogger("netdmpc")
TICK_SECONDS = 0.02
REMEMBERED_REFUSALS = 1000


class Broker:
    def __init__(
        self,
        project: Project,
        bind: Endpoint,
        folder: Path,
        *,
        keys: Path | None = None,
        insecure: bool = False,
        overwrite: bool = False,
        relay_ports: tuple[int, int] = (0, 0),
        metrics: Endpoint | None = None,
        on_stop: Callable[[], None] = lambda: None,
    ) -> None:
        self._on_stop = on_stop
        self._timeout = project.network.timeout
        self._members = Membership(self._timeout, project.network.step_timeout, self._note)
        with ExitStack() as stack:
            self._sockets = Sockets(load_credentials(keys, BROKER), insecure)
            stack.callback(self._sockets.close)
            self._keyring = Keyring(keys) if keys else None
            self._read_keys()
            self._router = self._sockets.open(zmq.ROUTER)
            self.endpoint = Endpoint(bind.host, self._sockets.bind(self._router, bind))
            self._relay = (
                Relay(self._sockets, bind.host, relay_ports) if project.network.route == "broker" else None
            )
            if self._relay:
                stack.callback(self._relay.close)
            # Read by the metrics server's thread.
            self._snapshot: dict[str, Any] = {}
            self.metrics = serve_metrics(metrics, lambda: self._snapshot) if metrics else None
            self._desks = Desks(folder, project, overwrite)
            self.recorder = self._desks.top
            self._cleanup = stack.pop_all()
        self._signature = signature_of(project)
        self._versions = Versions(self._signature.versions, self._note)
        for addition in self.recorder.state.additions:
            if addition["name"] not in self.recorder.project.subsystems:
                self.recorder.project = with_addition(self.recorder.project, addition)
                self._signature = signature_of(self.recorder.project)
                self._versions.extend(self._signature.versions)
        self._incarnation = secrets.randbits(60)
        self._roster: Roster | None = None
        self._solvers = SolverCuts(self._note)
        self._ending = Ending(self._desks, self._note)
        self._commands = Commands(self._desks, self._ending, self._listed, self._send, self._add, on_stop)
        self._refused: set[tuple[str, str]] = set()
        self._dropped = 0
        self._started = time.monotonic()
        self._snapshot = self.status()

    def run(self, stop: Stop) -> None:
        with self._cleanup:
            try:
                self._serve(stop)
            finally:
                if self._ending.state:
                    self._on_stop()
                self._desks.close(self._ending.state or "interrupted")
            self._commands.close()
            if self._ending.state:
                self._dismiss(stop)
        if self._desks.error:
            raise RunError(f"the run folder is incomplete: {self._desks.error}")

    def _serve(self, stop: Stop) -> None:
        reviewed = slow_tasks = time.monotonic()
        pulse = Pulse()
        while not (stop or self._ending.state):
            self._drain()
            if (now := time.monotonic()) - reviewed < TICK_SECONDS:
                continue
            if now - reviewed > self._timeout / 4:
                self._members.excuse(now - reviewed, now)
            self._members.review(reviewed := now)
            if now - slow_tasks > 0.25:
                slow_tasks, self._snapshot = now, self.status() if self.metrics else {}
                self._read_keys()
            self._publish_roster(now)
            for gateway in self._members.seats.keys() & self._desks.flush(now):
                self._acknowledge(gateway)
            self._commands.tend(now, self._timeout)
            self._ending.review(self._members.seats, now)
            pulse.beat(now)
        self._drain()

    def _dismiss(self, stop: Stop) -> None:
        """Stay until all have left. One that missed the news would wait for a broker forever."""
        seats, end = self._members.seats, time.monotonic() + self._timeout
        self._send_stops()
        while seats and not stop and time.monotonic() < end:
            self._drain()
        self._router.linger = 500

    def status(self) -> dict[str, Any]:
        dropped = self._dropped + (self._relay.dropped if self._relay else 0)
        relay = {"relay": self._relay.ports if self._relay else None}
        return system_status(self._desks, self._members, self._versions, self._solvers.cuts, dropped) | relay

    def _note(self, event: str, **details: Any) -> None:
        self._desks.note(event, **details)
        log_event({"event": event, **details})

    def _listed(self) -> dict[str, Seat]:
        """Those who have been sent a roster, and so can take commands."""
        listed = self._roster.members if self._roster else {}
        return {name: seat for name, seat in self._members.seats.items() if listed.get(name) is seat.member}

    def _send(self, address: bytes, receiver: str, kind: str, body: Any = None) -> None:
        self._router.send_multipart([address, encode(receiver, BROKER, kind, body)])

    def _acknowledge(self, process: str) -> None:
        desk = self._desks.by_gateway.get(process)
        ack = Ack(incarnation=self._incarnation, recorded=desk.acknowledged if desk else self._desks.step)
        self._send(self._members.seats[process].address, process, "ack", ack)

    def _drain(self) -> None:
        self._router.poll(round(1000 * TICK_SECONDS))
        until = time.monotonic() + 5 * TICK_SECONDS
        with suppress(zmq.Again):
            while time.monotonic() < until:
                address = self._router.recv(NOBLOCK)
                frame, key = self._sockets.receive(self._router, NOBLOCK)
                while self._router.rcvmore:
                    frame = self._router.recv()[:0]
                try:
                    self._handle(address, decode(frame), key)
                except WrongVersion as error:
                    self._refuse(
                        address, error.sender[:250], str(error).replace("this process", "the broker")
                    )
                except Malformed:
                    self._dropped += 1

    def _handle(self, address: bytes, message: Message, key: str | None) -> None:
        sender, kind, now = message.sender, message.kind, time.monotonic()
        try:
            self._sockets.check(sender, key)
        except Malformed:
            self._refuse(address, sender[:250], "its key is revoked, or belongs to another process")
            return
        seat = self._members.seats.get(sender)
        if kind == "command" and sender == OPERATOR:
            self._command(address, Command.read(message.body), now)
        elif kind in ("join", "beat", "finish") and self._ending.is_over_for(sender):
            # A process that has never had a roster may be meant for the next run.
            if kind != "join" or seat is not None or Join.read(message.body).epoch:
                self._send(address, sender, "stop", self._incarnation)
        elif kind == "join" and sender not in (OPERATOR, BROKER):
            self._join(address, sender, Join.read(message.body), now)
        elif kind == "beat":
            beat = Beat.read(message.body)
            if self._members.beat(sender, beat, address, now):
                self._greet(sender, beat.epoch)
            else:
                self._send(address, sender, "rejoin")
        elif kind == "leave":
            if seat is not None and seat.member.incarnation == message.body:
                self._members.remove(sender, "left")
        elif sender in self._desks.by_gateway and seat is not None and seat.address == address:
            self._from_gateway(sender, seat, kind, message.body)
        else:
            raise Malformed(f"{sender} may not send {kind}")

    def _command(self, address: bytes, command: Command, now: float) -> None:
        if not self._ending.state:
            # A gateway that has only just joined needs its roster before a command.
            self._publish_roster(now)
        if command.action == "status":
            self._send(address, OPERATOR, "answer", Answer(id=command.id, result=self.status()))
        elif not self._commands.take(address, command, now):
            self._dropped += 1

    def _from_gateway(self, gateway: str, seat: Seat, kind: str, body: Any) -> None:
        if kind == "record":
            self._record(body, gateway)
        elif kind == "answer":
            self._commands.answered(gateway, seat.member.incarnation, Answer.read(body))
        elif kind == "origin" and gateway != GATEWAY and type(body) in (int, float) and math.isfinite(body):
            self._desks.propose_origin(float(body))
        elif kind == "finish" and body in ("finished", "stopped"):
            self._ending.finish(gateway, body)
            # The last ones are dismissed once the folder is complete.
            if not self._ending.state:
                self._send_stops()
        else:
            raise Malformed(f"unknown kind {kind}")

    def _send_stops(self) -> None:
        for process, seat in self._members.seats.items():
            if self._ending.is_over_for(process):
                self._send(seat.address, process, "stop", self._incarnation)

    def _refuse(self, address: bytes, process: str, why: str) -> None:
        self._dropped += 1
        self._send(address, process, "refused", why)
        if (process, why) not in self._refused and len(self._refused) < REMEMBERED_REFUSALS:
            self._refused.add((process, why))
            self._note("refused", process=process, detail=why)

    def _join(self, address: bytes, process: str, join: Join, now: float) -> None:
        member, project = join.member, self.recorder.project
        granted = self._keyring.grants[process].subsystems if self._keyring else member.subsystems
        unknown = [name for name in member.subsystems if name not in project.subsystems]
        added = {addition["name"] for addition in self.recorder.state.additions}
        if why := misfit(process, project):
            self._refuse(address, process, why)
        elif beyond := set(member.subsystems) - set(granted):
            self._refuse(address, process, f"its key does not speak for {min(beyond)!r}")
        elif difference := mismatch(join.outline, self._signature, added):
            self._refuse(address, process, difference)
        elif unknown:
            self._send(
                address,
                process,
                "wait",
                f"the running system has no {unknown[0]!r} until `netdmpc plug` adds it",
            )
        elif not (rivals := self._members.rivals(process, member)):
            self._members.seat(process, member, address, now)
            self._versions.join(process, member, join.outline.versions, self._members.seats)
            if join.epoch > self.recorder.state.epoch:
                self.recorder.state.epoch, self._members.changed = join.epoch, True
            self._greet(process, join.epoch)
        elif self._members.outlived(member, rivals, now):
            self._refuse(address, process, f"its place is already claimed by a running {rivals[0]}")
        else:
            self._send(address, process, "wait", f"until the earlier {rivals[0]} is known to be gone")

    def _greet(self, process: str, epoch: int) -> None:
        self._acknowledge(process)
        if self._roster is not None and epoch < self._roster.epoch and not self._members.changed:
            self._send_roster(process)

    def _send_roster(self, process: str) -> None:
        assert self._roster is not None
        roster = self._roster
        if desk := self._desks.by_gateway.get(process):
            state = desk.recorder.state
            roster = roster.model_copy(update={"checkpoint": state.checkpoint, "pending": state.pending})
        self._send(self._members.seats[process].address, process, "roster", roster)

    def _publish_roster(self, now: float) -> None:
        members = self._members
        members.changed |= self._roster is not None and self._roster.origin != self._desks.origin
        if not members.changed:
            return
        # After a restart, those who have not yet found the broker again must not be left out.
        if self._roster is None and self.recorder.state.epoch and now - self._started < 2 * self._timeout:
            hosted = {name for seat in members.seats.values() for name in seat.member.subsystems}
            project, running = self.recorder.project, self._ending.running
            needed = {name for name in project.subsystems if project.site_of.get(name) in running.values()}
            if running.keys() - members.seats.keys() or needed - hosted:
                return
        members.changed = False
        self.recorder.state.epoch += 1
        seated = {process: seat.member for process, seat in members.seats.items()}
        self._solvers.review(seated, self._signature.links.values())
        self._roster = Roster(
            epoch=self.recorder.state.epoch,
            members=seated,
            cuts=sorted(members.cuts | self._solvers.cuts),
            keys={name: key for name, key in self._sockets.keys.items() if name not in (OPERATOR, BROKER)},
            relay=self._relay.ports if self._relay else None,
            additions=self.recorder.state.additions,
            origin=self._desks.origin,
        )
        for process in members.seats:
            self._send_roster(process)

    def _read_keys(self) -> None:
        if self._keyring is None or (problems := self._keyring.refresh()) is None:
            return
        for problem in problems:
            log.warning("%s", problem)
        old, self._sockets.keys = self._sockets.keys, self._keyring.publics()
        for process in [
            name for name in self._members.seats if old.get(name) != self._sockets.keys.get(name)
        ]:
            self._members.remove(process, "revoked")
        self._members.changed |= bool(old)

    def _record(self, body: Any, gateway: str = GATEWAY) -> None:
        desk = self._desks.by_gateway[gateway]
        record, site = desk.take(body), desk.recorder.site
        for event in record.events if record else ():
            log_event(event if site is None else event | {"noted_by": site})

    def _add(self, addition: dict[str, Any]) -> None:
        try:
            project = with_addition(self.recorder.project, addition)
            project.require_models([addition["name"]])
        except (KeyError, TypeError, AttributeError):
            raise InputError("the description of the new subsystem is malformed") from None
        self.recorder.add_addition(addition, project)
        self._signature, self._members.changed = signature_of(project), True
        self._versions.extend(self._signature.versions)
        self._publish_roster(time.monotonic())
