"""The gateway: the plant's process, and the clock of the whole system."""

import logging
import math
import time
from collections.abc import Callable, Collection
from contextlib import suppress

from netdmpc._errors import InputError, RunError
from netdmpc.gateway._backlog import Backlog
from netdmpc.gateway._clock import clock_for
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.model._project import Project
from netdmpc.net._codec import Malformed, Message
from netdmpc.net._messages import GATEWAY, Ack, Answer, Command, Layout, Measurement, Reply, Roster
from netdmpc.process._lifecycle import Stop
from netdmpc.process._participant import Participant, Placement, wiring_of
from netdmpc.project._versions import SIGNALS as FIRST_SIGNALS

log = logging.getLogger("netdmpc")
FIRST_REPEAT_SECONDS = 0.03


class Gateway(Participant):
    def __init__(self, project: Project, placement: Placement, stop: Stop, realtime: bool) -> None:
        self.side = PlantSide(project)
        try:
            super().__init__(project, GATEWAY, [], placement, stop)
        except BaseException:
            self.side.close()
            raise
        self._clock = clock_for(project, realtime, self.side.io.simulated)
        self._backlog = Backlog(self.uplink, self.timeout)
        self.mesh.on_ready = self._send_to
        self._halted = self._closed = self._stepping = self._resumed = False
        self._count = self._turn = self._wiring_id = 0
        self._layout: tuple[Layout, list[int]] | None = None
        # The processes that have shown that they know the current layout.
        self._wired: set[str] = set()
        self._tunings = self.side.scenario.tunings
        # The nodes that know the first format alone.
        self._old: set[str] = set()
        self._asked: dict[str, Measurement] = {}
        self._replies: dict[str, tuple[Reply, float]] = {}
        self._began = self._took = 0.0

    def run(self, steps: int | None) -> None:
        try:
            self._start()
            while not self._ending() and (steps is None or self.side.step < steps):
                rest = self.side.keep_time(self._clock)
                # Not for long, since the wall clock may be set meanwhile.
                if not self.wait(self._ending, min(rest, 1.0)) and not rest:
                    self.step()
            self._end()
        finally:
            self.side.close()
            self.close()

    def step(self) -> None:
        self._clock.begin()
        self._grow()
        self._stepping = True
        self.side.begin()
        self._began = time.monotonic()
        self._ask(self._clock.watchdog(), solve=True)
        self._took = time.monotonic() - self._began
        if self.stop and self._asked:
            return
        record = self.side.finish(list(self._replies.values()), self._clock.deadline_ms)
        self._stepping, self._asked, self._halted = False, {}, self._halted or self.side.stopped
        self._backlog.add(record, time.monotonic())
        # A plant that can wait does so for a slow disk, but never for a broker that is gone.
        if not self._clock.realtime:
            self.wait(
                lambda: len(self._backlog) < 500 or not self.uplink.connected or bool(self.stop), self.timeout
            )

    def wait(self, until: Callable[[], object], seconds: float) -> bool:
        end = time.monotonic() + seconds
        self.tend(0.0)
        while not until():
            if (left := end - time.monotonic()) <= 0:
                return False
            self.tend(left)
        return True

    def peers(self, roster: Roster) -> Collection[str]:
        return roster.members.keys() - {GATEWAY}

    def from_peer(self, message: Message) -> None:
        if message.kind != "reply":
            raise Malformed(f"{message.sender} may not send {message.kind}")
        reply, asked = Reply.read(message.body), self._asked.get(message.sender)
        if asked is None or reply.turn != asked.turn or not self.side.fits(reply, list(asked.subsystems)):
            raise Malformed("a reply that is late, repeated or for other subsystems")
        del self._asked[message.sender]
        self._wired.add(message.sender)
        (self._old.add if reply.format == 1 else self._old.discard)(message.sender)
        self._replies[message.sender] = reply, 1000 * (time.monotonic() - self._began)

    def from_broker(self, message: Message) -> None:
        if message.kind == "ack":
            self._backlog.acknowledge(Ack.read(message.body), time.monotonic())
        elif message.kind == "stop":
            self._closed = self._halted = True
        elif message.kind == "roster" and not self._resumed:
            self._resumed = True
            self._grow()
            if self.uplink.roster and self.uplink.roster.checkpoint:
                self.side.resume(self.uplink.roster.checkpoint)
                self.side.note("gateway_resumed")
            for step, command in self.uplink.roster.pending if self.uplink.roster else ():
                with suppress(InputError):
                    if step >= self.side.step:
                        self.side.submit(command, self.side.step)
        elif message.kind == "command":
            self._command(Command.read(message.body))

    def _ending(self) -> bool:
        return self._halted or bool(self.stop)

    def _command(self, command: Command) -> None:
        step, error = self.side.step + self._stepping, None
        try:
            if command.action == "stop":
                self._halted = True
            elif self._old and (new := command.values.keys() - {*FIRST_SIGNALS, "manual"}):
                raise InputError(
                    f"{min(new)}: {min(self._old)} is of a release that cannot take it; upgrade it"
                )
            else:
                self._grow()
                self.side.submit(command, step)
        except InputError as refusal:
            error = str(refusal)
        self.uplink.send("answer", Answer(id=command.id, error=error, result={"step": step}))

    def _grow(self) -> None:
        if self.uplink.roster and self.take_additions(len(self.uplink.roster.additions)):
            self.side.extend(self.project)

    def _start(self) -> None:
        """Wait for the nodes, and let them initialize before the clock starts."""
        self.wait(lambda: self.uplink.roster or self.stop, math.inf)
        scenario, resumed = self.side.scenario, self.side.step > 0
        needed = {
            *scenario.present,
            *(event.subsystem for event in self.project.events if event.action == "plug"),
        }

        def missing() -> list[str]:
            members = self.uplink.roster.members.values() if self.uplink.roster else ()
            return sorted(needed.difference(*(member.subsystems for member in members)))

        end = time.monotonic() + (self.timeout if resumed else self.project.network.join_timeout)
        while not self.wait(lambda: not missing() or self._ending(), min(10.0, end - time.monotonic())):
            late = time.monotonic() >= end
            log.warning(
                "%s the nodes of %s", "starting without" if late else "waiting for", ", ".join(missing()[:10])
            )
            if late:
                self.side.note("started_without", subsystems=missing())
                break
        if not self._ending():
            self._ask(max(end, time.monotonic() + self.timeout), solve=False)
            log.info("running from step %d", self.side.step)

    def _end(self) -> None:
        patience = self.timeout if self.stop else self.project.network.join_timeout
        signalled = self.stop.signal
        written = (
            self.wait(lambda: not self._backlog or self.stop.signal != signalled, patience)
            and not self._backlog
        )
        if self.stop:
            return  # Perhaps only to be restarted, so the others go on.
        for _ in range(8):
            self.uplink.send("finish", "stopped" if self._halted else "finished")
            if not written or self.wait(lambda: self._closed, self.timeout):
                break
        roster = self.uplink.roster
        for peer in self.peers(roster) if roster and GATEWAY in roster.members else ():
            self.mesh.send(peer, "stop", self.uplink.incarnation)
        self.mesh.flush(200)
        if not written:
            raise RunError(
                f"the broker did not come back: the last {len(self._backlog)} steps are not in the run folder"
            )

    def _next_number(self) -> int:
        """Turns and wirings grow also across a restart, since that begins a new epoch."""
        self._count += 1
        return ((self.uplink.roster.epoch if self.uplink.roster else 0) << 32) + self._count % 2**32

    def _current_layout(self) -> tuple[Layout, list[int]]:
        roster = self.uplink.roster
        assert roster is not None
        present = self.side.scenario.present
        plugged = set(present)
        deaf = {end for pair in roster.cuts if GATEWAY in pair for end in pair}
        # A node with nothing plugged in is told so too, so that it forgets its old plan.
        hosts = {
            process: [name for name in member.subsystems if name in plugged]
            for process, member in sorted(roster.members.items())
            if process not in deaf and process != GATEWAY
        }
        cuts = [pair for pair in roster.cuts if set(pair) <= hosts.keys()]
        layout = Layout(present=present, hosts=hosts, cuts=cuts, additions=self.additions)
        return layout, [roster.members[process].incarnation for process in hosts]

    def _ask(self, until: float, solve: bool) -> None:
        """Get a reply from every node, starting again whenever the roster changes in the meantime."""
        seen = None
        while True:
            if seen is not self.uplink.roster:
                layout, first = self._current_layout(), seen is None
                seen = self.uplink.roster
                # In real time there is no room for a second attempt.
                if first or (layout != self._layout and not (solve and self._clock.realtime)):
                    self._issue(layout, solve)
                    # Not while the nodes are most likely just busy with it.
                    repeat = max(
                        FIRST_REPEAT_SECONDS,
                        min(1.5 * self._took, (until - self._began) / 4, self.timeout / 4),
                    )
                    repeat_at = time.monotonic() + repeat
            now = time.monotonic()
            if not self._asked or now >= until or self.stop or self._hopeless():
                return
            if now >= repeat_at:
                repeat = min(2 * repeat, self.timeout / 4)
                repeat_at = now + repeat
                for process in self._asked:
                    self._send_to(process)
            self.tend(min(until, repeat_at) - now)

    def _hopeless(self) -> bool:
        """A node is silent, and there is no broker to take it off the roster."""
        return not self.uplink.connected and not self._asked.keys().isdisjoint(self.mesh.hearing()[0])

    def _issue(self, layout: tuple[Layout, list[int]], solve: bool) -> None:
        if layout != self._layout or self._tunings is not self.side.scenario.tunings:
            self._tunings = self.side.scenario.tunings
            self._layout, self._wiring_id, self._wired = layout, self._next_number(), set()
            self._wiring = wiring_of(self.project, layout[0])
        self._turn, self._replies, self._asked = self._next_number(), {}, {}
        for process, names in layout[0].hosts.items():
            self._asked[process] = (
                self.side.measurement(self._turn, self._wiring_id, names, self._wiring)
                if solve
                else Measurement(turn=self._turn, wiring=self._wiring_id)
            )
            self._send_to(process)

    def _send_to(self, process: str) -> None:
        if (measurement := self._asked.get(process)) is not None and self._layout is not None:
            if process not in self._wired:
                measurement.layout = self._layout[0]
                measurement.tunings = self.side.tunings(self._layout[0].hosts[process], self._wiring)
            measurement.budget = None if measurement.step is None else self._clock.budget()
            self.mesh.send(process, "measurement", measurement)
