"""The gateway: the process of a plant or a site, and its clock."""

import logging
import math
import time
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from functools import partial
from typing import cast

from netdmpc._errors import InputError, RunError
from netdmpc.gateway._asking import Asking
from netdmpc.gateway._backlog import Backlog
from netdmpc.gateway._clock import SiteClock, clock_for
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.gateway._plant_thread import PlantThread
from netdmpc.gateway._plants import build_plant
from netdmpc.gateway._simulator_link import SimulatorLink
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario
from netdmpc.net._codec import Message
from netdmpc.net._keys import load_credentials
from netdmpc.net._messages import Ack, Answer, Command, Member, Roster, gateway_name
from netdmpc.process._lifecycle import Stop
from netdmpc.process._participant import Participant, Placement
from netdmpc.project._versions import SIGNALS as FIRST_SIGNALS
from plant_sim import Plant

log = logging.getLogger("netdmpc")
# A gateway that has a state of its own gives the broker this long to answer first.
BROKER_FIRST_SECONDS = 0.25


class Gateway(Participant):
    """With a `site`, `project` is as that site has it."""

    def __init__(
        self, project: Project, placement: Placement, stop: Stop, realtime: bool, site: str | None = None
    ) -> None:
        if site is None:
            project.require_models(project.subsystems)
        self._site, self._clock = (
            site,
            clock_for(project, realtime, project.plant.simulated, site is not None),
        )
        self.side = PlantSide(project, build=partial(self._build, placement))
        try:
            super().__init__(project, gateway_name(site), [], placement, stop)
        except BaseException:
            self.side.close()
            raise
        self._backlog = Backlog(self.uplink, self.timeout, self.state.keep_records)
        self._asking = Asking(self, self.side, self._clock, site)
        self._halted = self._closed = self._stepping = self._resumed = self._admitted = False
        self._first_step = 0

    def run(self, steps: int | None) -> None:
        last = math.inf if steps is None else steps
        try:
            self._start()
            while not self._ending() and self.side.step < last:
                self._catch_up()
                rest = self.side.keep_time(self._clock)
                if self.project.network.solve_ahead:
                    for node, idle in self._asking.turns.idle(rest).items():
                        self.mesh.send(node, "idle", idle)
                # Not for long, since the wall clock may be set meanwhile.
                if not self.wait(self._ending, min(rest, 1.0)) and not rest and self.side.step < last:
                    self.step()
            self._end()
        finally:
            self.side.close()
            self.close(run_is_over=self._closed)

    def step(self) -> None:
        self._clock.begin()
        self._grow()
        self._stepping = True
        self.side.begin()
        self._asking.ask(self._clock.watchdog(), True, lambda: self.stop)
        turns = self._asking.turns
        if self.stop and not turns.complete:
            return
        record = self.side.finish(list(turns.replies.values()), self._clock.deadline_ms)
        self._stepping, self._halted = False, self._halted or self.side.stopped
        self._backlog.add(record, time.monotonic())
        # A plant that can wait does so for a slow disk, but never for a broker that is gone.
        if not self._clock.realtime:
            self.wait(
                lambda: len(self._backlog) < 500 or not self.uplink.connected or bool(self.stop), self.timeout
            )

    def wait(self, until: Callable[[], object], seconds: float, awaited: Collection[str] = ()) -> bool:
        end = time.monotonic() + seconds
        self.tend(0.0)
        while not until():
            if (now := time.monotonic()) >= end:
                return False
            self.tend(min(end, self._asking.tend(now, awaited)) - now)
        return True

    def members(self, roster: Roster) -> Mapping[str, Member]:
        return self._asking.members()

    def peers(self, roster: Roster) -> Collection[str]:
        return roster.members.keys() - {self.me}

    def take_roster(self, roster: Roster) -> None:
        self._asking.take_roster()

    def from_peer(self, message: Message) -> None:
        self._asking.handle(message)

    def from_broker(self, message: Message) -> None:
        if message.kind == "ack":
            self._backlog.acknowledge(Ack.read(message.body), time.monotonic())
        elif message.kind == "stop":
            self._closed = self._halted = True
        elif message.kind == "roster" and not self._admitted and (roster := self.uplink.roster):
            self._admitted = True
            if not self._resumed:
                self._resume(roster)
            for step, command in roster.pending:
                with suppress(InputError):
                    if step >= self._first_step:
                        self.side.agenda.submit(command, self.side.step + self._stepping)
        elif message.kind == "command":
            self._command(Command.read(message.body))

    def _build(self, placement: Placement, scenario: Scenario) -> Plant:
        settings, clock = scenario.base.plant, self._clock
        if self._site is not None and settings.simulated:
            if placement.simulator is None:
                raise InputError(
                    "the sites share a simulated plant: run `netdmpc simulator`, and give --simulator"
                )
            me = gateway_name(self._site)
            credentials = load_credentials(placement.keys, me)
            return SimulatorLink(scenario, me, placement.simulator, credentials, clock.realtime)
        if settings.type == "python" and clock.realtime:
            return cast(Plant, PlantThread(partial(build_plant, scenario), clock.plant_patience))
        return build_plant(scenario)

    def _ending(self) -> bool:
        return self._halted or bool(self.stop)

    def _command(self, command: Command) -> None:
        step, error, old = self.side.step + self._stepping, None, self._asking.turns.old
        try:
            if command.action == "stop":
                self._halted = True
            elif old and (new := command.values.keys() - {*FIRST_SIGNALS, "manual"}):
                raise InputError(f"{min(new)}: {min(old)} is of a release that cannot take it; upgrade it")
            else:
                self._grow()
                self.side.agenda.submit(command, step)
        except InputError as refusal:
            error = str(refusal)
        self.uplink.send("answer", Answer(id=command.id, error=error, result={"step": step}))

    def _grow(self) -> None:
        if self.uplink.roster and self.take_additions(len(self.uplink.roster.additions)):
            self.side.extend(self.project)

    def _resume(self, roster: Roster | None) -> None:
        """From the broker's checkpoint, or from its own records if they go further."""
        self._resumed = self.uplink.optional = True
        self._grow()
        theirs = roster.checkpoint if roster else None
        kept = self.state.records() if theirs or not roster else []
        if checkpoint := self._backlog.restore(kept, theirs) or theirs:
            self.side.resume(checkpoint)
            self.side.note("gateway_resumed")
        self._first_step = self.side.step

    def _join(self) -> None:
        """Wait for the broker, or else for a sign that the run that this gateway remembers is still on."""
        asking, remembered = self._asking, self.uplink.roster
        if remembered is not None and self.state.records():
            asking.take_roster()
            self.reconnect()
            earlier = {member.incarnation for member in remembered.members.values()}
            soonest = time.monotonic() + BROKER_FIRST_SECONDS

            def alone() -> bool:
                # A real plant is there whatever has restarted. A simulation ends with its last process.
                live = asking.answered & earlier if self.project.plant.simulated else asking.answered
                return bool(live) and not self.uplink.connected and time.monotonic() > soonest

            while not (self._resumed or self._ending()):
                if (
                    self.wait(lambda: self._resumed or alone(), 0.05, asking.reach.members)
                    and not self._resumed
                ):
                    log.warning("going on without the broker")
                    self._resume(None)
        self.wait(lambda: self._resumed or self._ending(), math.inf)

    def _start(self) -> None:
        """Wait for the nodes, and let them initialize before the clock starts."""
        self._join()
        asking, begun = self._asking, self.side.step > 0 or self._origin() is not None
        needed = {
            *self.side.scenario.own,
            *(event.subsystem for event in self.project.events if event.action == "plug"),
        }

        def missing() -> list[str]:
            return sorted(needed.difference(*(member.subsystems for member in asking.reach.answering())))

        end = time.monotonic() + (self.timeout if begun else self.project.network.join_timeout)
        while not self.wait(lambda: not missing() or self._ending(), min(10.0, end - time.monotonic())):
            late = time.monotonic() >= end
            log.warning(
                "%s the nodes of %s", "starting without" if late else "waiting for", ", ".join(missing()[:10])
            )
            if late:
                self.side.note("started_without", subsystems=missing())
                break
        if begun and not self._ending():
            # Their echoes tell which turns have been used.
            nodes = {process: m.incarnation for process, m in asking.reach.members.items() if m.echoes}
            self.wait(lambda: asking.answered.issuperset(nodes.values()), self.timeout / 4, nodes)
        if not self._ending() and not (begun and self._site):
            asking.ask(max(end, time.monotonic() + self.timeout), False, lambda: self.stop)
        while self._site and self._origin() is None and not self._ending():
            self.uplink.send("origin", SiteClock(self.project).first_origin())
            self.wait(lambda: self._origin() is not None or self._ending(), self.timeout / 4)
        if not self._ending():
            if isinstance(self._clock, SiteClock):
                self._clock.origin = self._origin()
            log.info("running from step %d", self.side.step)

    def _origin(self) -> float | None:
        return self.uplink.roster.origin if self.uplink.roster else None

    def _catch_up(self) -> None:
        """Without a clock, a site that was away goes on where the others are."""
        if not self._clock.realtime and (bulletins := self._asking.bulletins):
            ahead = max((bulletin.step for bulletin in bulletins.latest.values()), default=0)
            if ahead > self.side.step:
                self.side.skip_to(ahead)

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
        for node in self._asking.reach.members:
            self.mesh.send(node, "stop", self.uplink.member.incarnation)
        self.mesh.flush(200)
        self._closed = self._closed or written
        if not written:
            raise RunError(
                f"the broker did not come back: the last {len(self._backlog)} steps are not in the run folder"
            )
