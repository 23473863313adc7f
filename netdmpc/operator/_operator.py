"""Commands to a running system."""

import logging
import os
import secrets
import time
from pathlib import Path
from typing import Any, Self

from netdmpc._errors import InputError, RunError, printable
from netdmpc.net._codec import Malformed, decode, encode
from netdmpc.net._dealer import Dealer
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._keys import load_credentials
from netdmpc.net._messages import BROKER, OPERATOR, Answer, Command
from netdmpc.net._sockets import Sockets
from netdmpc.project._addition import addition_of
from netdmpc.project._inline import with_files_read
from netdmpc.project._labels import sendable
from netdmpc.project._network import Network

log = logging.getLogger("netdmpc")


class Operator:
    """A connection to a broker. A change returns the step at which it takes effect.

    A refused change raises `InputError` and leaves the system as it was; a broker that does not
    answer within `timeout` seconds raises `RunError`.
    """

    def __init__(self, broker: str, keys: str | os.PathLike[str] | None = None, timeout: float = 5.0) -> None:
        endpoint, self._timeout = Endpoint.parse(broker, "broker", needs_port=True), timeout
        self._sockets = Sockets(load_credentials(None if keys is None else Path(keys), OPERATOR))
        self._dealer = Dealer(self._sockets, endpoint)

    def status(self) -> dict[str, Any]:
        """The roster, and each subsystem's last step."""
        return self._ask(action="status")

    def set(self, subsystem: str, **values: Any) -> int:
        """Change a subsystem, `constraints.NAME` or `costs.NAME`."""
        values = with_files_read(subsystem, {key: sendable(v) for key, v in values.items()}, Path.cwd())
        return int(self._ask(action="set", subsystem=subsystem, values=values)["step"])

    def plug(self, subsystem: str, network: Network | None = None) -> int:
        """Connect an absent subsystem, or a new one whose model and links are in `network`."""
        addition = None if network is None else addition_of(network._project, subsystem)
        return int(self._ask(action="plug", subsystem=subsystem, addition=addition)["step"])

    def unplug(self, subsystem: str) -> int:
        return int(self._ask(action="unplug", subsystem=subsystem)["step"])

    def stop(self, safe: bool = False) -> int:
        """End the run, and with it every process. With `safe`, the inputs first ramp to `u_safe`.

        A warning in the log names the sites that could not be reached.
        """
        step, warning = self._stop(safe)
        if warning:
            log.warning("%s", warning)
        return step

    def start(self) -> int:
        """Go on with a stopped run whose processes are supervised. A running one is left as it is."""
        return int(self._ask(action="start")["step"])

    def close(self) -> None:
        self._dealer.close()
        self._sockets.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _stop(self, safe: bool) -> tuple[int, str]:
        result = self._ask(action="stop_safely" if safe else "stop")
        if not (away := printable(", ".join(result.get("away", ())))):
            return int(result["step"]), ""
        outcome = (
            "The broker stays, to stop each when it is back; stop again to end the broker without them."
            if result.get("waits")
            else "The broker ends without them."
        )
        return int(result["step"]), f"Sites not reached, which may still be controlling: {away}. {outcome}"

    def _ask(self, **fields: Any) -> dict[str, Any]:
        command, dealer = Command(id=secrets.randbits(60), **fields), self._dealer
        try:
            frame, sent = encode(BROKER, OPERATOR, "command", command), False
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"values must be numbers, lists or arrays: {error}") from None
        # The connection may have ended since the last command.
        while dealer.monitor.poll(0):
            dealer.wait(0.0)
        end = time.monotonic() + self._timeout
        while (left := end - time.monotonic()) > 0:
            sent = sent or dealer.send(frame)
            for received in dealer.wait(min(left, 0.25 if sent else 0.01))[0]:
                try:
                    message = decode(received)
                    if message.kind == "refused":
                        raise InputError(f"the broker refused the operator: {message.body}")
                    answer = Answer.read(message.body)
                except Malformed:
                    continue
                if answer.id == command.id and answer.error is not None:
                    raise InputError(answer.error)
                if answer.id == command.id:
                    return answer.result
            if dealer.key_trouble and not sent:
                raise InputError(dealer.trouble)
        unsure = "; the change may still take effect" * (sent and command.action != "status")
        raise RunError(f"{dealer.trouble}{unsure}")
