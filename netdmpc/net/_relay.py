"""The broker route: passing topics on, after checking them against keys."""

import threading
from contextlib import suppress

import msgpack
import zmq

from netdmpc.net._codec import Malformed, topic
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._sockets import NOBLOCK, Sockets

TOPIC_BYTES = 2048


def _addresses(frame: bytes) -> tuple[str, str]:
    try:
        head = msgpack.Unpacker(max_buffer_size=TOPIC_BYTES)
        head.feed(frame[:TOPIC_BYTES])
        head.read_array_header()
        receiver, sender = head.unpack(), head.unpack()
    except Exception:
        raise Malformed("no topic") from None
    if type(receiver) is not str or type(sender) is not str:
        raise Malformed("no topic")
    return receiver, sender


class Relay:
    """Runs in its own thread, so that iterates never wait for the disk."""

    def __init__(self, sockets: Sockets, host: str, ports: tuple[int, int]) -> None:
        self._sockets = sockets
        self._inbound, self._outbound = sockets.open(zmq.SUB), sockets.open(zmq.XPUB)
        self._inbound.subscribe(b"")
        self._outbound.xpub_manual = 1
        self.ports = (
            sockets.bind(self._inbound, Endpoint(host, ports[0])),
            sockets.bind(self._outbound, Endpoint(host, ports[1])),
        )
        self.dropped = 0
        # The key under which each process subscribed, so that a revoked one hears nothing more.
        self._readers: dict[str, str | None] = {}
        self._running = True
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._running = False
        self._thread.join()

    def _run(self) -> None:
        poller = zmq.Poller()
        for socket in (self._inbound, self._outbound):
            poller.register(socket, zmq.POLLIN)
        while self._running:
            for socket, _ in poller.poll(100):
                handle = self._forward if socket is self._inbound else self._subscribe
                with suppress(zmq.Again):
                    for _ in range(100):
                        try:
                            handle(*self._sockets.receive(socket, NOBLOCK))
                        except Malformed:
                            self.dropped += 1

    def _forward(self, frame: bytes, key: str | None) -> None:
        if key is not None:
            receiver, sender = _addresses(frame)
            self._sockets.check(sender, key)
            if self._readers.get(receiver) != self._sockets.keys.get(receiver):
                return
        self._outbound.send(frame)

    def _subscribe(self, frame: bytes, key: str | None) -> None:
        if frame[:1] != b"\x01":
            return
        if key is not None:
            owner = next((name for name, public in self._sockets.keys.items() if public == key), None)
            if owner is None or not frame[1:].startswith(topic(owner)):
                raise Malformed("a subscription to another's topic")
            self._readers[owner] = key
        self._outbound.subscribe(frame[1:])
