"""Staying stopped under a supervisor that starts every process again whenever it ends.

The broker decides whether the run is stopped. Each process remembers the last word, for when the broker
cannot be asked.
"""

import logging
import time
from collections.abc import Callable
from contextlib import closing, suppress

from netdmpc._errors import RunError
from netdmpc._files import sync
from netdmpc.model._project import Project
from netdmpc.native._cache import cache_folder
from netdmpc.net._codec import Malformed, decode, encode
from netdmpc.net._dealer import Dealer, NoHandshake
from netdmpc.net._keys import load_credentials, slug
from netdmpc.net._messages import BROKER, Beat
from netdmpc.net._sockets import Sockets
from netdmpc.process._lifecycle import Pulse, Stop
from netdmpc.process._participant import Placement

log = logging.getLogger("netdmpc")
STANDING_BY = "the run is stopped; standing by until `netdmpc start`"
ASK_SECONDS = 0.5
# A broker answers a beat from one who has no seat with `rejoin` while the run is on, and else with `stop`.
QUESTION = Beat(incarnation=0, epoch=0, silent=[], heard=[], busy=0.0, calm=0.0, dropped=0)


class StopMark:
    """A file that says that a process last saw the run stopped. `place` tells one system from another."""

    def __init__(self, process: str, place: object) -> None:
        self._path = cache_folder() / "stopped" / slug(f"{process}:{place}")

    def __bool__(self) -> bool:
        return self._path.exists()

    def set(self) -> None:
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._path.touch()
            for path in (self._path, *self._path.parents[:2]):
                sync(path)
        except OSError as error:
            log.warning("%s: the stop cannot be noted: %s", self._path, error.strerror)

    def clear(self) -> None:
        if self:
            self._path.unlink()
            sync(self._path.parent)


def supervise(
    run: Callable[[], None], project: Project, process: str, placement: Placement, stop: Stop
) -> None:
    """Run a node or a gateway, but not while the run is stopped."""
    mark = StopMark(process, placement.broker)
    with (
        closing(Sockets(load_credentials(placement.keys, process))) as sockets,
        closing(Dealer(sockets, placement.broker)) as dealer,
    ):
        _stand_by(dealer, process, mark, project.network.timeout, stop)
    if not stop:
        mark.clear()
        try:
            run()
        except NoHandshake as error:
            # The broker's port may only be busy, and a supervisor would not retry after bad input.
            raise RunError(str(error)) from None
    if not stop:
        mark.set()


def _stand_by(dealer: Dealer, process: str, mark: StopMark, timeout: float, stop: Stop) -> None:
    stopped, told, pulse = bool(mark), False, Pulse()
    heard = due = time.monotonic()
    while not stop:
        pulse.beat(now := time.monotonic())
        if stopped and not told:
            mark.set()
            log.warning(STANDING_BY)
            told = True
        if not stopped and (dealer.key_trouble or now - heard > timeout):
            return
        if now - heard > timeout + ASK_SECONDS:
            dealer.redial()
            heard = now
        if now >= due and dealer.send(encode(BROKER, process, "beat", QUESTION)):
            due = now + ASK_SECONDS
        for frame in dealer.wait(ASK_SECONDS / 2)[0]:
            with suppress(Malformed):
                if (kind := decode(frame).kind) == "rejoin":
                    return
                if kind == "stop":
                    stopped, heard = True, now
