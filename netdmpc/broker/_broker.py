"""The broker: discovery, the roster and its epochs, operator commands, and the run folder."""

import logging
import secrets
import time
from collections import OrderedDict, deque
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

import zmq

from netdmpc._errors import InputError, RunError
from netdmpc.broker._membership import Membership
from netdmpc.broker._prometheus import serve_metrics
from netdmpc.broker._system_status import system_status
from netdmpc.broker._versions import Versions
from netdmpc.model._project import Project
from netdmpc.net._codec import Malformed, Message, WrongVersion, decode, encode, unpack
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._keys import Keyring, load_credentials
from netdmpc.net._messages import BROKER, GATEWAY, OPERATOR, Ack, Answer, Beat, Command, Join, Record, Roster
from netdmpc.net._relay import Relay
from netdmpc.net._sockets import NOBLOCK, Sockets
from netdmpc.process._lifecycle import Pulse, Stop
from netdmpc.process._signature import mismatch, signature_of
from netdmpc.project._addition import with_addition
from netdmpc.runs._recorder import Recorder

log = logging.getLogger("netdmpc")
TICK_SECONDS = 0.02
REMEMBERED_COMMANDS = 1000
TROUBLES = {
    "lost",
    "link_cut",
    "refused",
    "revoked",
    "unsolved",
    "apply_failed",
    "snapshot_failed",
    "measurement_missing",
    "measurement_bad",
    "measurement_lost",
    "read_back_failed",
    "forecast_ended",
    "skipped",
    "unstable_model",
    "versions_differ",
}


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
            self.recorder = Recorder(folder, project, overwrite, resume=True)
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
        self._last: Record | None = None
        self._ending: str | None = None
        # Command id -> the operator's address, and the answer once there is one.
        self._commands: OrderedDict[int, tuple[bytes, Answer | None]] = OrderedDict()
        self._passed_on: dict[int, Command] = {}
        # An operator hears of success only once the command would outlast a restart.
        self._unsynced: deque[tuple[Callable[[], bool], Answer]] = deque()
        self._refused: set[tuple[str, str]] = set()
        self._dropped, self._flushed = 0, self.recorder.recorded
        self._started = time.monotonic()
        self._snapshot = self.status()

    def run(self, stop: Stop) -> None:
        with self._cleanup:
            try:
                self._serve(stop)
            finally:
                if self._ending:
                    self._on_stop()
                self.recorder.close(self._ending or "interrupted")
            for _, answer in self._unsynced:
                self._tell(answer)
            if self._ending:
                self._dismiss(stop)
        if self.recorder.error:
            raise RunError(f"the run folder is incomplete: {self.recorder.error}")

    def _serve(self, stop: Stop) -> None:
        reviewed = slow_tasks = time.monotonic()
        pulse = Pulse()
        while not (stop or self._ending):
            self._drain()
            if (now := time.monotonic()) - reviewed < TICK_SECONDS:
                continue
            if now - reviewed > self._timeout / 4:
                self._members.excuse(now - reviewed)
            self._members.review(reviewed := now)
            if now - slow_tasks > 0.25:
                slow_tasks, self._snapshot = now, self.status() if self.metrics else {}
                self._read_keys()
            self._publish_roster(now)
            self._flush(now)
            pulse.beat(now)
        self._drain()

    def _dismiss(self, stop: Stop) -> None:
        """Stay until all have left. One that missed the news would wait for a broker forever."""
        seats, end = self._members.seats, time.monotonic() + self._timeout
        for process, seat in seats.items():
            self._send(seat.address, process, "stop", self._incarnation)
        while seats and not stop and time.monotonic() < end:
            self._drain()
        self._router.linger = 500

    def status(self) -> dict[str, Any]:
        dropped = self._dropped + (self._relay.dropped if self._relay else 0)
        relay = {"relay": self._relay.ports if self._relay else None}
        return system_status(self.recorder, self._members, self._versions, self._last, dropped) | relay

    def _note(self, event: str, **details: Any) -> None:
        self.recorder.note(event, **details)
        self._log({"event": event, **details})

    def _log(self, event: dict[str, Any]) -> None:
        kind = str(event.get("event"))
        text = " ".join([kind, *(f"{key}={value}"[:300] for key, value in event.items() if key != "event")])
        fields = {"about" if key == "process" else key: value for key, value in event.items()}
        log.log(logging.WARNING if kind in TROUBLES else logging.INFO, "%s", text, extra={"fields": fields})

    def _send(self, address: bytes, receiver: str, kind: str, body: Any = None) -> None:
        self._router.send_multipart([address, encode(receiver, BROKER, kind, body)])

    def _flush(self, now: float) -> None:
        """Acknowledge steps only once they are synced, or are being held for a failing disk."""
        self.recorder.flush_if_due(now)
        while self._unsynced and self._unsynced[0][0]():
            self._tell(self._unsynced.popleft()[1])
        before, self._flushed = self._flushed, max(self._flushed, self.recorder.secured)
        if before != self._flushed and (gateway := self._members.seats.get(GATEWAY)):
            self._send(
                gateway.address, GATEWAY, "ack", Ack(incarnation=self._incarnation, recorded=self._flushed)
            )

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
            self._command(address, Command.read(message.body))
        elif kind in ("join", "beat", "finish") and self._ending:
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
        elif sender != GATEWAY or seat is None or seat.address != address:
            raise Malformed(f"{sender} may not send {kind}")
        elif kind == "record":
            self._record(message.body)
        elif kind == "answer":
            self._answer(Answer.read(message.body))
        elif kind == "finish" and message.body in ("finished", "stopped"):
            self._ending = message.body
        else:
            raise Malformed(f"unknown kind {kind}")

    def _refuse(self, address: bytes, process: str, why: str) -> None:
        self._dropped += 1
        self._send(address, process, "refused", why)
        if (process, why) not in self._refused and len(self._refused) < REMEMBERED_COMMANDS:
            self._refused.add((process, why))
            self._note("refused", process=process, detail=why)

    def _join(self, address: bytes, process: str, join: Join, now: float) -> None:
        member, project = join.member, self.recorder.project
        granted = self._keyring.grants[process].subsystems if self._keyring else member.subsystems
        unknown = [name for name in member.subsystems if name not in project.subsystems]
        added = {addition["name"] for addition in self.recorder.state.additions}
        if beyond := set(member.subsystems) - set(granted):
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
        address = self._members.seats[process].address
        self._send(address, process, "ack", Ack(incarnation=self._incarnation, recorded=self._flushed))
        if self._roster is not None and epoch < self._roster.epoch and not self._members.changed:
            self._send_roster(process)

    def _send_roster(self, process: str) -> None:
        assert self._roster is not None
        private = {"checkpoint": self.recorder.checkpoint, "pending": self.recorder.state.pending}
        roster = self._roster.model_copy(update=private if process == GATEWAY else {})
        self._send(self._members.seats[process].address, process, "roster", roster)

    def _publish_roster(self, now: float) -> None:
        members = self._members
        if not members.changed:
            return
        # After a restart, those who have not yet found the broker again must not be left out.
        if self._roster is None and self.recorder.state.epoch and now - self._started < 2 * self._timeout:
            hosted = {name for seat in members.seats.values() for name in seat.member.subsystems}
            if GATEWAY not in members.seats or hosted != self.recorder.project.subsystems.keys():
                return
        members.changed = False
        self.recorder.state.epoch += 1
        self._roster = Roster(
            epoch=self.recorder.state.epoch,
            members={process: seat.member for process, seat in members.seats.items()},
            cuts=sorted(members.cuts),
            keys={name: key for name, key in self._sockets.keys.items() if name not in (OPERATOR, BROKER)},
            relay=self._relay.ports if self._relay else None,
            additions=self.recorder.state.additions,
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

    def _record(self, body: Any) -> None:
        match body:
            case [int(oldest), bytes(packed)]:
                record = Record.read(unpack(packed))
            case _:
                raise Malformed("not a record")
        # A later step waits for the one before it to be sent again, unless that is gone for good.
        before = record.step - 1 if record.previous is None else record.previous
        recorded = self.recorder.recorded
        if recorded < record.step == record.checkpoint.step and (before <= recorded or record.step == oldest):
            self.recorder.add(record)
            self._last = record
            for event in record.events:
                self._log(event)

    def _command(self, address: bytes, command: Command) -> None:
        if command.action == "status":
            self._send(address, OPERATOR, "answer", Answer(id=command.id, result=self.status()))
            return
        if command.id in self._commands:
            self._dropped += 1
            if answer := self._commands[command.id][1]:
                self._send(address, OPERATOR, "answer", answer)
            return
        self._commands[command.id] = address, None
        if len(self._commands) > REMEMBERED_COMMANDS:
            self._passed_on.pop(self._commands.popitem(last=False)[0], None)
        gateway = self._members.seats.get(GATEWAY) if self._roster else None
        try:
            if self._ending:
                raise InputError("the run is over")
            if command.action == "stop":
                # Before anyone hears of it, so that no crash can undo it.
                self._on_stop()
            if command.action == "start":
                self._answer(Answer(id=command.id, result={"step": self.recorder.recorded + 1}))
            elif gateway is not None:
                if command.addition is not None:
                    self._add(command.addition)
                command = self._passed_on[command.id] = command.model_copy(update={"addition": None})
                self._send(gateway.address, GATEWAY, "command", command)
            elif command.action == "stop":
                self._ending = "stopped"
                self._answer(Answer(id=command.id, result={"step": self.recorder.recorded + 1}))
            else:
                raise InputError("no gateway is running to carry this out")
        except InputError as error:
            self._answer(Answer(id=command.id, error=str(error)))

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

    def _answer(self, answer: Answer) -> None:
        command, step = self._passed_on.pop(answer.id, None), answer.result.get("step")
        if command and command.action != "stop" and answer.error is None and isinstance(step, int):
            self._unsynced.append((self.recorder.hold(step, command), answer))
        else:
            self._tell(answer)

    def _tell(self, answer: Answer) -> None:
        if answer.id in self._commands:
            address = self._commands[answer.id][0]
            self._commands[answer.id] = address, answer
            self._send(address, OPERATOR, "answer", answer)
