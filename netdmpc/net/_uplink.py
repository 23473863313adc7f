"""A node's or the gateway's membership: joining, heartbeats and the roster.

It runs in a thread, so that a process that is factoring a large matrix is not taken for dead.
"""

import logging
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import zmq

from netdmpc._errors import InputError, RunError
from netdmpc.net._codec import Malformed, Message, decode, encode
from netdmpc.net._dealer import Dealer
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._mesh import Mesh
from netdmpc.net._messages import BROKER, Beat, Join, Member, Roster, Signature
from netdmpc.net._sockets import NOBLOCK, Sockets

log = logging.getLogger("netdmpc")
COMPLAINT_SECONDS = 5.0


class Uplink:
    def __init__(
        self,
        sockets: Sockets,
        mesh: Mesh,
        broker: Endpoint,
        member: Member,
        signature: Signature,
        timeout: float,
        join_timeout: float,
        remembered: Roster | None = None,
    ) -> None:
        """A `remembered` roster serves until the broker sends one."""
        self._mesh, self.member, self.signature = mesh, member, signature
        self._timeout, self._join_timeout = timeout, join_timeout
        self._sockets = sockets
        self._dealer = Dealer(sockets, broker)
        self._pipe, self._far_end = sockets.open(zmq.PAIR), sockets.open(zmq.PAIR)
        self._pipe.bind(address := f"inproc://uplink-{secrets.token_hex(8)}")
        self._far_end.connect(address)
        mesh.poller.register(self._pipe, zmq.POLLIN)
        self.roster = remembered
        if remembered:
            sockets.keys = remembered.keys
        # Set once the process is controlling, so that it no longer gives up on a broker that it never heard.
        self.optional = False
        self._epoch = 0
        self._started = self._polled = self._calm_since = self._heard = self._told = time.monotonic()
        self._ever_heard = self._admitted = self._reported_lost = False
        self._hearing = mesh.hearing()
        self._waiting = ""
        self._running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    @property
    def connected(self) -> bool:
        return self._ever_heard and time.monotonic() - self._heard < self._timeout

    def send(self, kind: str, body: Any = None) -> None:
        with suppress(zmq.Again):
            self._pipe.send(encode(BROKER, self._mesh.me, kind, body), NOBLOCK)

    def rejoin(self) -> None:
        """Become a new incarnation, which makes the whole island initialize again."""
        self.send("leave", self.member.incarnation)
        self.member = self.member.model_copy(update={"incarnation": secrets.randbits(60)})

    def messages(self, now: float) -> Iterator[Message]:
        """What the broker sent. The main loop calls this often, which also shows that it is alive."""
        if now - self._polled > self._timeout / 2:
            self._calm_since = now
        self._polled = now
        if (hearing := self._mesh.hearing()) != self._hearing:
            self._hearing = hearing
            self.send("beat", self._beat(now))
        self._complain(now)
        while self._pipe.poll(0):
            try:
                message = decode(self._pipe.recv())
                if message.kind == "refused":
                    raise InputError(f"the broker refused {self._mesh.me}: {message.body}")
                if message.kind == "wait" and message.body != self._waiting:
                    log.warning("waiting: %s", message.body)
                    self._waiting = message.body
                if message.kind == "roster":
                    roster = Roster.read(message.body)
                    if roster.epoch <= self._epoch:
                        continue
                    self.roster, self._epoch = roster, roster.epoch
            except Malformed:
                self._mesh.dropped += 1
            else:
                yield message

    def close(self) -> None:
        self.send("leave", self.member.incarnation)
        self._running = False
        self._thread.join()
        self._dealer.socket.linger = 200
        self._dealer.close()

    def _complain(self, now: float) -> None:
        if not (self._ever_heard or self.optional):
            if self._dealer.key_trouble:
                raise self._dealer.key_error(self._dealer.trouble)
            if now - self._started > self._join_timeout:
                raise RunError(f"{self._dealer.trouble}; gave up after {self._join_timeout:g} s")
        lost = now - max(self._heard, self._calm_since) > min(self._timeout, COMPLAINT_SECONDS)
        if lost and (
            not self._reported_lost
            or now - self._told > COMPLAINT_SECONDS * (1 + 11 * (self._ever_heard or self.optional))
        ):
            log.warning("%s; still trying", self._dealer.trouble)
            self._told = now
        self._reported_lost = lost

    def _beat(self, now: float) -> Beat:
        busy, (silent, heard) = now - self._polled, self._hearing
        return Beat(
            incarnation=self.member.incarnation,
            epoch=self._epoch,
            silent=silent,
            heard=heard,
            busy=busy,
            calm=0.0 if busy > self._timeout / 2 else now - self._calm_since,
            dropped=self._mesh.dropped,
        )

    def _run(self) -> None:
        dealer, interval = self._dealer, min(self._timeout / 8, 1.0)
        due = dialled = time.monotonic()
        while True:
            running = self._running
            frames, connected = dealer.wait(max(due - time.monotonic(), 0) * running, self._far_end)
            now = time.monotonic()
            for frame in frames:
                self._heard, self._ever_heard = now, True
                with suppress(Malformed, zmq.Again):
                    kind, body = decode(frame)[3:]
                    if kind == "roster":
                        # At once, since peers that got the same roster are already connecting.
                        self._sockets.keys = Roster.read(body).keys
                    if kind == "rejoin" and self._admitted:
                        due = now
                    self._admitted = kind in ("ack", "roster") or (
                        self._admitted and kind not in ("rejoin", "wait")
                    )
                    self._far_end.send(frame, NOBLOCK)
            while self._far_end.poll(0):
                dealer.send(self._far_end.recv())
            if not running:
                return
            if now - max(self._heard, dialled) > self._timeout:
                dealer.redial()
                dialled = now
            if self._running and (connected or now >= due):
                due = now + interval
                if self._admitted:
                    dealer.send(encode(BROKER, self._mesh.me, "beat", self._beat(now)))
                else:
                    join = Join(member=self.member, outline=self.signature, epoch=self._epoch)
                    dealer.send(encode(BROKER, self._mesh.me, "join", join))
