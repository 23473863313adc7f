"""The data plane: publishing to peers, directly or through the broker.

On the direct route each process binds one subscriber, its inbox, and connects a publisher to each
peer's. The receiver is thus the CURVE server and sees the sender's key on every frame.
"""

import time
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import zmq

from netdmpc._errors import InputError
from netdmpc.net._codec import Malformed, Message, decode, encode, topic
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._messages import BROKER, Roster
from netdmpc.net._resolver import Resolver
from netdmpc.net._sockets import NOBLOCK, Socket, Sockets, keyed_frame

# How long a receive in the middle of a solve may block before timers get their turn.
# Shorter ticks make every exchange dearer, since the kernel has to arm a timer for each.
TICK_SECONDS = 0.02


@dataclass
class _Outlet:
    socket: Socket
    # Whatever, if it changes, calls for a new connection.
    target: tuple[object, ...]
    opened: float


class Mesh:
    def __init__(
        self,
        sockets: Sockets,
        me: str,
        timeout: float,
        broker: Endpoint,
        bind: Endpoint | None,
        port: int = 0,
    ) -> None:
        """Without `bind`, everything goes through the broker. `port` is tried first if `bind` has none."""
        self.me, self._sockets, self._timeout, self._broker = me, sockets, timeout, broker
        self._direct = bind is not None
        # On the broker route the relay checks the keys.
        self._keyed = self._direct and sockets.credentials is not None
        self.poller = zmq.Poller()
        self._inbox = self._open_inbox()
        self.port = None
        if bind and port and not bind.port:
            with suppress(InputError):
                self.port = sockets.bind(self._inbox, Endpoint(bind.host, port))
        if bind and not self.port:
            self.port = sockets.bind(self._inbox, bind)
        self._resolver = Resolver()
        self._outlets: dict[str, _Outlet] = {}
        # New outlets, until their subscription arrives or they are dialled again.
        self.connecting: set[str] = set()
        self._senders: dict[str, Callable[[bytes], object]] = {}
        self._roster: Roster | None = None
        # For each peer: when it was last heard, or else became a peer.
        self._heard: dict[str, float] = {}
        self._answered: set[str] = set()
        # Peers that said that they do not hear this process.
        self._deaf: set[str] = set()
        self._last_ping = self._last_tended = time.monotonic()
        self.dropped = 0
        # Called when a subscription arrives: what was published before it is lost.
        self.on_ready: Callable[[str], None] = lambda peer: None

    def update(self, roster: Roster, peers: Collection[str]) -> None:
        old, now = self._roster, time.monotonic()
        self._roster = roster
        heard = {}
        for peer in peers:
            if peer in roster.members:
                same = (
                    old is not None
                    and old.members.get(peer) == roster.members[peer]
                    and old.relay == roster.relay
                )
                heard[peer] = self._heard.get(peer, now) if same else now
                if not same:
                    self._answered.discard(peer)
        self._heard = heard
        self._answered &= heard.keys()
        wanted = set(heard) if self._direct else {BROKER}
        for name in self._outlets.keys() - wanted:
            self._close(self._outlets.pop(name).socket)
            del self._senders[name]
        self.connecting &= wanted
        for name in wanted:
            if name not in self._outlets or self._outlets[name].target != self._target(name):
                self._dial(name, now)
                self.connecting.add(name)

    def send(self, peer: str, kind: str, body: Any) -> None:
        self.publish(peer, encode(peer, self.me, kind, body))

    def publish(self, peer: str, frame: bytes) -> None:
        if send := self._senders.get(peer if self._direct else BROKER):
            send(frame)

    def frame(self, flags: int = 0) -> tuple[bytes, str | None]:
        """The next frame, and the key that its sender must have. Raises `zmq.Again` after a tick."""
        return keyed_frame(self._inbox, flags) if self._keyed else (self._inbox.recv(flags), None)

    def key_of(self, peer: str) -> str | None:
        return self._sockets.keys.get(peer)

    def receive(self, flags: int = NOBLOCK) -> Message | None:
        """A good message that is waiting, or without `flags` one that comes within a tick."""
        try:
            return self.read(*self.frame(flags))
        except zmq.Again:
            return None

    def read(self, frame: bytes, key: str | None) -> Message | None:
        try:
            message = decode(frame)
            self._sockets.check(message.sender, key)
        except Malformed:
            self.dropped += 1
            return None
        if message.sender in self._heard:
            self._heard[message.sender] = self._last_tended
            self._answered.add(message.sender)
            if message.kind == "ping" and not message.body:
                self._deaf.add(message.sender)
        return message

    def tend(self, now: float) -> None:
        """Read subscriptions, ping, and re-make connections that have gone quiet."""
        if now - self._last_tended > self._timeout / 2:
            # This process was the silent one.
            self._heard = {peer: heard + now - self._last_tended for peer, heard in self._heard.items()}
        self._last_tended = now
        if self._resolver.news.is_set():
            self._resolver.news.clear()
            for name in [
                name for name, outlet in self._outlets.items() if outlet.target != self._target(name)
            ]:
                self._dial(name, now)
        for socket, _ in self.poller.poll(0):
            for name in [name for name, outlet in self._outlets.items() if outlet.socket is socket]:
                if socket.recv(NOBLOCK)[:1] == b"\x01":
                    self.connecting.discard(name)
                    for peer in [name] if self._direct else list(self._heard):
                        self.send(peer, "ping", True)
                        self.on_ready(peer)
        if now - self._last_ping < self._timeout / 8:
            return
        self._last_ping = now
        patience = self._timeout / 3
        quiet = {peer for peer, heard in self._heard.items() if now - heard > patience}
        for peer in self._heard:
            self.send(peer, "ping", peer not in quiet)
        # After a pulled cable or a refused handshake, ZeroMQ never reconnects by itself.
        broken, self._deaf = (quiet | self._deaf) & self._heard.keys(), set()
        if not self._direct:
            broken = {BROKER} if broken and len(broken) == len(self._heard) else set()
        for name in broken:
            if now - self._outlets[name].opened > patience:
                self._dial(name, now)
                self.connecting.discard(name)

    def hearing(self) -> tuple[list[str], list[str]]:
        """The peers that have fallen silent, and those that answer."""
        heard, now = dict(self._heard), self._last_tended
        silent = [peer for peer, when in heard.items() if now - when > self._timeout]
        return silent, [
            peer for peer, when in heard.items() if now - when < self._timeout / 2 and peer in self._answered
        ]

    def flush(self, milliseconds: int) -> None:
        """Let what is queued leave when the sockets close."""
        for outlet in self._outlets.values():
            outlet.socket.linger = milliseconds

    def _open_inbox(self) -> Socket:
        inbox = self._sockets.open(zmq.SUB)
        inbox.rcvtimeo = round(1000 * TICK_SECONDS)
        inbox.subscribe(topic(self.me))
        self.poller.register(inbox, zmq.POLLIN)
        return inbox

    def _close(self, socket: Socket) -> None:
        self.poller.unregister(socket)
        socket.close()

    def _endpoint(self, name: str) -> Endpoint | None:
        assert self._roster is not None
        try:
            return (
                Endpoint.parse(self._roster.members[name].endpoint or "", name)
                if self._direct
                else self._broker
            )
        except InputError:
            return None

    def _target(self, name: str) -> tuple[object, ...]:
        assert self._roster is not None
        address = (endpoint := self._endpoint(name)) and self._resolver.known(endpoint)
        if self._direct:
            return address, self._roster.members[name], self._roster.keys.get(name)
        return address, self._roster.relay

    def _dial(self, name: str, now: float) -> None:
        roster = self._roster
        assert roster is not None
        if endpoint := self._endpoint(name):
            self._resolver.refresh(endpoint)
        target = self._target(name)
        if name in self._outlets:
            self._close(self._outlets[name].socket)
        socket = self._sockets.open(zmq.XPUB)
        self._outlets[name] = _Outlet(socket, target, now)
        # The compiled method, without pyzmq's wrapper for options that are not used here.
        self._senders[name] = super(zmq.Socket, socket).send
        self.poller.register(socket, zmq.POLLIN)
        if not isinstance(address := target[0], Endpoint):
            return
        try:
            if self._direct:
                self._sockets.connect(socket, address, roster.keys.get(name, "").encode())
            elif roster.relay:
                host = address.host
                self._close(self._inbox)
                self._inbox = self._open_inbox()
                self._sockets.connect(socket, Endpoint(host, roster.relay[0]), None)
                self._sockets.connect(self._inbox, Endpoint(host, roster.relay[1]), None)
        except (OSError, ValueError, zmq.ZMQError):
            # The peer stays silent, which is reported and tried again like any broken link.
            pass
