"""One simulated plant for all sites. Like a real one, it holds the inputs of a site that is away."""

import time
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import zmq

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc.gateway._plants import build_plant
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario
from netdmpc.net._codec import Malformed, Message, decode, encode
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._keys import Keyring, load_credentials
from netdmpc.net._messages import BROKER, SIMULATOR, Samples, Visit, gateway_name
from netdmpc.net._sockets import NOBLOCK, Sockets
from netdmpc.process._lifecycle import Pulse, Stop

TICK_SECONDS = 0.1
# Of the steps in which nobody asked, so many are simulated.
MOST_SKIPPED = 10_000


class Simulator:
    """It takes a step when a site asks for the next, once the others have given their inputs or are late."""

    def __init__(self, project: Project, bind: Endpoint, keys: Path | None, insecure: bool) -> None:
        if not (project.sites and project.plant.simulated):
            raise InputError(
                f"{project.source}: the simulator is for a project with sites and a simulated plant"
            )
        project.require_models(project.subsystems)
        self._scenario = Scenario(project)
        self._plant = build_plant(self._scenario)
        self._sites = {gateway_name(site): table.subsystems for site, table in project.sites.items()}
        self._inputs = {name: part.u_prev for name, part in project.subsystems.items()}
        self._disturbances: dict[str, Floats] = {}
        self._step: int | None = None
        # By gateway: the last step that it gave inputs for, while it is waited for.
        self._given: dict[str, int] = {}
        self._waiting: dict[str, tuple[bytes, Visit, float]] = {}
        self._keyring = Keyring(keys) if keys else None
        self._sockets = Sockets(load_credentials(keys, BROKER), insecure)
        try:
            self._read_keys()
            self._router = self._sockets.open(zmq.ROUTER)
            self.endpoint = Endpoint(bind.host, self._sockets.bind(self._router, bind))
        except BaseException:
            self._sockets.close()
            raise

    def run(self, stop: Stop) -> None:
        pulse = Pulse()
        with closing(self._sockets):
            while not stop:
                due = min((due for _, _, due in self._waiting.values()), default=np.inf)
                if not self._router.poll(int(1000 * np.clip(due - time.monotonic(), 0.001, TICK_SECONDS))):
                    self._read_keys()
                self._drain()
                self._serve(now := time.monotonic())
                pulse.beat(now)

    def _read_keys(self) -> None:
        if self._keyring and self._keyring.refresh() is not None:
            self._sockets.keys = self._keyring.publics()

    def _drain(self) -> None:
        with suppress(zmq.Again):
            for _ in range(4 * len(self._sites)):
                address = self._router.recv(NOBLOCK)
                frame, key = self._sockets.receive(self._router, NOBLOCK)
                while self._router.rcvmore:
                    frame = self._router.recv()[:0]
                with suppress(Malformed):
                    self._sockets.check((message := decode(frame)).sender, key)
                    self._handle(address, message)

    def _handle(self, address: bytes, message: Message) -> None:
        visit, gateway = Visit.read(message.body), message.sender
        if gateway not in self._sites or not self._fits(visit, self._sites[gateway]):
            raise Malformed("not a site of this project")
        if self._step is None:
            self._step, self._given = visit.step, dict.fromkeys(self._sites, visit.step - 1)
        if message.kind == "measure":
            self._waiting[gateway] = address, visit, time.monotonic() + visit.wait
        elif message.kind == "apply":
            self._inputs |= visit.inputs
            self._disturbances |= visit.disturbances
            self._given[gateway] = visit.step
            self._answer(address, gateway, Samples(id=visit.id))

    def _fits(self, visit: Visit, own: list[str]) -> bool:
        parts = self._scenario.project.subsystems
        return {*visit.present, *visit.inputs, *visit.disturbances} <= set(own) and all(
            values.shape == (len(getattr(parts[name], kind)),) and np.isfinite(values).all()
            for kind in ("inputs", "disturbances")
            for name, values in getattr(visit, kind).items()
        )

    def _serve(self, now: float) -> None:
        for gateway, (address, visit, due) in sorted(self._waiting.items(), key=lambda item: item[1][1].step):
            assert self._step is not None
            if visit.step > self._step:
                late = [
                    other for other, step in self._given.items() if step < self._step and other != gateway
                ]
                if late and now < due:
                    continue
                self._given = {other: step for other, step in self._given.items() if other not in late}
                for step in range(max(self._step, visit.step - MOST_SKIPPED), visit.step):
                    self._advance(step)
                self._step = visit.step
            scenario, own = self._scenario, self._sites[gateway]
            scenario.advance(self._step)
            scenario.absent = scenario.absent.difference(own).union(set(own) - set(visit.present))
            self._given.setdefault(gateway, self._step - 1)
            measured = self._plant.measure()
            samples = {name: np.asarray(measured[name], float) for name in visit.present if name in measured}
            self._answer(address, gateway, Samples(id=visit.id, measured=samples))
            del self._waiting[gateway]

    def _advance(self, step: int) -> None:
        scenario = self._scenario
        scenario.advance(step)
        # The project's own disturbances go on acting on a site that is away.
        d = {name: scenario.signal(name, "disturbance").at(step).copy() for name in scenario.present}
        d |= {name: given for name, given in self._disturbances.items() if name in d}
        self._plant.apply({name: self._inputs[name].copy() for name in d}, d)
        self._disturbances = {}

    def _answer(self, address: bytes, gateway: str, samples: Samples) -> None:
        self._router.send_multipart([address, encode(gateway, SIMULATOR, "samples", samples)])
