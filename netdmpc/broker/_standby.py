"""The broker of a stopped run: it keeps the others stopped, and waits for `netdmpc start`."""

import logging
import time
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import zmq

from netdmpc.broker._system_status import stopped_status
from netdmpc.net._codec import Malformed, Message, decode, encode
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._keys import Keyring, load_credentials
from netdmpc.net._messages import BROKER, OPERATOR, Answer, Command, Join
from netdmpc.net._sockets import Sockets
from netdmpc.process._lifecycle import Pulse, Stop
from netdmpc.process._supervision import STANDING_BY, StopMark
from netdmpc.runs._description import read_description
from netdmpc.runs._format import holds_run
from netdmpc.runs._state import State, read_state
from netdmpc.runs._succession import put_aside

log = logging.getLogger("netdmpc")


def stand_by(
    bind: Endpoint, folder: Path, keys: Path | None, insecure: bool, mark: StopMark, stop: Stop
) -> None:
    """Returns once the run may go on, or on a signal. Until then the run folder is only read."""
    description = (read_description(folder)[0] if holds_run(folder) else None) or {}
    if not mark and description.get("state") not in ("stopped", "finished"):
        return
    status = stopped_status(read_state(folder)[0] or State())
    with closing(Sockets(load_credentials(keys, BROKER), insecure)) as sockets:
        _serve(sockets, bind, Keyring(keys) if keys else None, status, stop)
    if not stop:
        if description.get("state") == "finished":
            put_aside(folder)
        mark.clear()


def _serve(
    sockets: Sockets, bind: Endpoint, keyring: Keyring | None, status: dict[str, Any], stop: Stop
) -> None:
    def read_keys() -> None:
        if keyring and keyring.refresh() is not None:
            sockets.keys = keyring.publics()

    read_keys()
    router, pulse = sockets.open(zmq.ROUTER), Pulse()
    sockets.bind(router, bind)
    log.warning(STANDING_BY)
    while not stop:
        pulse.beat(time.monotonic())
        read_keys()
        if not router.poll(250):
            continue
        address = router.recv()
        frame, key = sockets.receive(router, 0)
        while router.rcvmore:
            frame = router.recv()[:0]
        with suppress(Malformed):
            message = decode(frame)
            sockets.check(message.sender, key)
            kind, body = _reply(message, status)
            router.send_multipart([address, encode(message.sender, BROKER, kind, body)])
            if kind == "answer" and Command.read(message.body).action == "start":
                router.linger = 500
                return


def _reply(message: Message, status: dict[str, Any]) -> tuple[str, Any]:
    if message.kind == "command" and message.sender == OPERATOR:
        command = Command.read(message.body)
        if command.action == "status":
            return "answer", Answer(id=command.id, result=status)
        if command.action in ("start", "stop"):
            return "answer", Answer(id=command.id, result={"step": status["step"] + 1})
        return "answer", Answer(id=command.id, error="the run is stopped; `netdmpc start` goes on with it")
    # One that has never had a roster has nothing to end.
    if message.kind == "join" and not Join.read(message.body).epoch:
        return "wait", "the run is stopped"
    if message.kind in ("join", "beat", "finish"):
        return "stop", 0
    raise Malformed(f"{message.kind} has no answer while the run is stopped")
