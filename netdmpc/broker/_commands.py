"""Operators' commands: to the gateways that they concern, and the answers back."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from netdmpc._errors import InputError
from netdmpc.broker._desks import Desks
from netdmpc.broker._ending import Ending
from netdmpc.broker._membership import Seat
from netdmpc.net._messages import GATEWAY, OPERATOR, Answer, Command, gateway_name

REMEMBERED_COMMANDS = 1000
STOPS = ("stop", "stop_safely")


@dataclass
class Errand:
    """A command that is not answered yet."""

    command: Command
    # Gateway -> its incarnation, for those whose answer is due.
    awaited: dict[str, int] = field(default_factory=dict)
    answers: list[Answer] = field(default_factory=list)
    # An operator hears of success only once the command would outlast a restart.
    synced: list[Callable[[], bool]] = field(default_factory=list)


class Commands:
    """`seats` gives those who have a roster, and `add` takes a new subsystem into the project."""

    def __init__(
        self,
        desks: Desks,
        ending: Ending,
        seats: Callable[[], Mapping[str, Seat]],
        send: Callable[[bytes, str, str, Any], None],
        add: Callable[[dict[str, Any]], None],
        on_stop: Callable[[], None],
    ) -> None:
        self._desks, self._ending, self._seats = desks, ending, seats
        self._send, self._add, self._on_stop = send, add, on_stop
        self._has_sites = bool(desks.top.project.sites)
        # Command id -> the operator's address, and the answer once there is one.
        self._known: OrderedDict[int, tuple[bytes, Answer | None]] = OrderedDict()
        self._errands: dict[int, Errand] = {}
        # Gateway -> when it was last sent the standing stop, and the incarnation that has answered it.
        self._urged: dict[str, float] = {}
        self._stopping: dict[str, int] = {}

    def take(self, address: bytes, command: Command, now: float) -> bool:
        """False if it is a repetition."""
        if command.id in self._known:
            if answer := self._known[command.id][1]:
                self._send(address, OPERATOR, "answer", answer)
            return False
        self._known[command.id] = address, None
        if len(self._known) > REMEMBERED_COMMANDS:
            self._errands.pop(self._known.popitem(last=False)[0], None)
        errand = self._errands[command.id] = Errand(command.model_copy(update={"addition": None}))
        try:
            for gateway in self._prepare(command, errand, now):
                seat = self._seats()[gateway]
                errand.awaited[gateway] = seat.member.incarnation
                self._send(seat.address, gateway, "command", errand.command)
        except InputError as error:
            errand.answers.append(Answer(id=command.id, error=str(error)))
        self._settle()
        return True

    def answered(self, gateway: str, incarnation: int, answer: Answer) -> None:
        if self._ending.stop and answer.id == self._ending.stop.id:
            self._stopping[gateway] = incarnation
        errand, step = self._errands.get(answer.id), answer.result.get("step")
        if errand is None or errand.awaited.pop(gateway, None) is None:
            return
        errand.answers.append(answer)
        kept = errand.command.action not in (STOPS if self._has_sites else ("stop",))
        if kept and answer.error is None and isinstance(step, int):
            errand.synced.append(self._desks.by_gateway[gateway].recorder.hold(step, errand.command))
        self._settle()

    def tend(self, now: float, patience: float) -> None:
        if self._has_sites:
            self._miss_the_lost()
            self._urge(now, patience)
        self._settle()

    def close(self) -> None:
        """Once all is written."""
        for errand in list(self._errands.values()):
            if not errand.awaited:
                self._tell(errand)

    def _prepare(self, command: Command, errand: Errand, now: float) -> list[str]:
        """Does the broker's own part, and gives the gateways that must do theirs."""
        ending, seats = self._ending, self._seats()
        if ending.state:
            raise InputError("the run is over")
        if command.action == "start":
            if ending.stop:
                errand.synced.append(ending.withdraw())
            return []
        if self._has_sites and command.action in STOPS:
            seated = [gateway for gateway in ending.running if gateway in seats]
            if ending.stop and not seated and command.action == "stop":
                self._on_stop()
                ending.give_up()
            else:
                errand.synced.append(ending.order(errand.command))
                self._stopping, self._urged = {}, dict.fromkeys(seated, now)
            return seated
        if self._has_sites:
            return self._concerned(command)
        if command.action == "stop":
            # Before anyone hears of it, so that no crash can undo it.
            self._on_stop()
        if GATEWAY in seats:
            if command.addition is not None:
                self._add(command.addition)
            return [GATEWAY]
        if command.action != "stop":
            raise InputError("no gateway is running to carry this out")
        ending.give_up()
        return []

    def _concerned(self, command: Command) -> list[str]:
        project, address = self._desks.top.project, command.subsystem
        if command.addition is not None and address not in project.subsystems:
            raise InputError(
                f"a project with sites takes no new subsystem while it runs: list {address!r} in a site,"
                " with connected = false, and plug it in then"
            )
        table = project.table(address) if command.action == "set" else project.subsystem(address)
        sites = sorted({project.site_of[name] for name in getattr(table, "members", [address])})
        for site in sites:
            if gateway_name(site) not in self._ending.running.keys() & self._seats().keys():
                raise InputError(f"the gateway of the site {site!r} is not there to carry this out")
        return [gateway_name(site) for site in sites]

    def _miss_the_lost(self) -> None:
        seats = self._seats()
        for errand in self._errands.values():
            for gateway, incarnation in list(errand.awaited.items()):
                if gateway not in seats or seats[gateway].member.incarnation != incarnation:
                    del errand.awaited[gateway]
                    if errand.command.action not in STOPS:
                        error = f"{gateway} was lost before it answered; the change may still take effect"
                        errand.answers.append(Answer(id=errand.command.id, error=error))

    def _urge(self, now: float, patience: float) -> None:
        """A gateway that was away, or has restarted since, does not know of the stop."""
        if (stop := self._ending.stop) is None:
            return
        seats = self._seats()
        for gateway in self._ending.running.keys() & seats.keys():
            told = self._stopping.get(gateway) == seats[gateway].member.incarnation
            if not told and (gateway not in self._urged or now - self._urged[gateway] > patience):
                self._urged[gateway] = now
                self._send(seats[gateway].address, gateway, "command", stop)

    def _settle(self) -> None:
        for errand in list(self._errands.values()):
            if not errand.awaited and all(synced() for synced in errand.synced):
                self._tell(errand)

    def _tell(self, errand: Errand) -> None:
        command = errand.command
        steps = [step for answer in errand.answers if isinstance(step := answer.result.get("step"), int)]
        result: dict[str, Any] = {"step": max(steps, default=self._desks.step + 1)}
        if self._has_sites and command.action in STOPS:
            away = [site for gateway, site in self._ending.running.items() if gateway not in self._stopping]
            result |= {"away": away, "waits": bool(away) and not self._ending.state}
        error = next((answer.error for answer in errand.answers if answer.error is not None), None)
        address, answer = self._known[command.id][0], Answer(id=command.id, error=error, result=result)
        del self._errands[command.id]
        self._known[command.id] = address, answer
        self._send(address, OPERATOR, "answer", answer)
