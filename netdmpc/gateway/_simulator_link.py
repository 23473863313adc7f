"""A site's link to the simulated plant that all sites share."""

import math
import time
from collections.abc import Mapping
from contextlib import suppress

import zmq

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc.model._scenario import Scenario
from netdmpc.net._codec import Malformed, decode, encode
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._keys import Credentials
from netdmpc.net._messages import SIMULATOR, Samples, Visit
from netdmpc.net._sockets import NOBLOCK, Sockets

# Without real time, the simulator waits so many timeouts for a site, and a site one more for the simulator.
WAIT_TIMEOUTS = 3


class SimulatorLink:
    def __init__(
        self, scenario: Scenario, me: str, endpoint: Endpoint, credentials: Credentials | None, realtime: bool
    ) -> None:
        self._scenario, self._me, self._endpoint = scenario, me, endpoint
        network = scenario.project.network
        period = scenario.project.sample_time / network.speed
        self._wait = period / 8 if realtime else WAIT_TIMEOUTS * network.timeout
        self._patience = period / 2 if realtime else self._wait + network.timeout
        self._count = 0
        try:
            address = endpoint.resolved()
        except OSError as error:
            raise InputError(f"--simulator: {endpoint}: {error.strerror}") from None
        self._sockets = Sockets(credentials)
        self._socket = self._sockets.open(zmq.DEALER)
        self._socket.immediate = True
        self._sockets.connect(self._socket, address, None)

    def measure(self) -> Mapping[str, Floats]:
        return self._ask("measure", {}, {}).measured

    def apply(self, inputs: Mapping[str, Floats], disturbances: Mapping[str, Floats]) -> None:
        self._ask("apply", inputs, disturbances)

    def close(self) -> None:
        self._sockets.close()

    def _ask(self, kind: str, inputs: Mapping[str, Floats], disturbances: Mapping[str, Floats]) -> Samples:
        self._count += 1
        visit = Visit(
            id=self._count,
            step=self._scenario.step,
            present=self._scenario.own,
            wait=self._wait,
            inputs=dict(inputs),
            disturbances=dict(disturbances),
        )
        end, sent = time.monotonic() + self._patience, False
        while (left := end - time.monotonic()) > 0:
            if not self._socket.poll(math.ceil(1000 * left), zmq.POLLIN if sent else zmq.POLLOUT):
                continue
            with suppress(Malformed, zmq.Again):
                if not sent:
                    self._socket.send(encode(SIMULATOR, self._me, kind, visit), NOBLOCK)
                    sent = True
                elif (samples := Samples.read(decode(self._socket.recv()).body)).id == self._count:
                    return samples
        raise ConnectionError(f"the simulator at {self._endpoint} does not answer")
