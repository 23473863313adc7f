"""A connection to the broker that can say why it does not work."""

import struct
import time
from contextlib import suppress

import zmq

from netdmpc._errors import InputError
from netdmpc.net._codec import MAX_QUEUED_MESSAGES
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._sockets import NOBLOCK, Sockets

REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH
# When one side has keys and the other none, all that shows may be the connection closing.
FAILED = zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL | zmq.EVENT_DISCONNECTED
# A broker that is going down can fail one handshake too.
FAILURES_TO_BE_SURE = 3
RETRY_SECONDS = 0.1


class NoHandshake(InputError):
    """The keys are wrong, or something other than a broker has its port."""


class Dealer:
    def __init__(self, sockets: Sockets, broker: Endpoint) -> None:
        self._sockets, self._broker = sockets, broker
        self._failures = 0
        # Why the broker is not heard, and whether the keys are the reason.
        self.trouble, self.key_trouble = "", False
        self.key_error = InputError
        self._open()

    def _open(self) -> None:
        self._greeted = False
        # Not ZMQ_IMMEDIATE: when a connection ends, that also discards what has arrived unread.
        self.socket = self._sockets.open(zmq.DEALER)
        self.monitor = self.socket.get_monitor_socket(REFUSED | FAILED | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        if not self.key_trouble:
            self.trouble = f"the broker at {self._broker} cannot be reached"
        try:
            self._sockets.connect(self.socket, self._broker.resolved(), None)
        except OSError:
            self.trouble = f"the broker's host name {self._broker.host!r} cannot be resolved"

    def redial(self) -> None:
        self.close()
        self._open()

    def close(self) -> None:
        self.socket.disable_monitor()
        self.monitor.close()
        self.socket.close()

    def send(self, frame: bytes) -> bool:
        """Queues nothing while disconnected: a stale message is worse than none."""
        if self._greeted:
            with suppress(zmq.Again):
                self.socket.send(frame, NOBLOCK)
                return True
        return False

    def wait(self, seconds: float, *others: zmq.Socket[bytes]) -> tuple[list[bytes], bool]:
        """The frames that came, and whether a connection was just made."""
        zmq.select([self.socket, self.monitor, *others], [], [], seconds)
        # pyzmq's reader of these events imports asyncio, which takes 2.5 MB in every node.
        event = (
            struct.unpack_from("=H", self.monitor.recv_multipart()[0])[0] if self.monitor.poll(0) else None
        )
        frames: list[bytes] = []
        with suppress(zmq.Again):
            while len(frames) < MAX_QUEUED_MESSAGES:
                frames.append(self.socket.recv(NOBLOCK))
        if event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            self._greeted, self._failures, self.key_trouble = True, 0, False
            self.trouble = f"the broker at {self._broker} does not answer"
            return frames, True
        if event is not None:
            if not self._greeted:
                self._diagnose(event)
                time.sleep(RETRY_SECONDS)
            self.redial()
        return frames, False

    def _diagnose(self, event: int) -> None:
        self._failures += 1
        self.key_trouble = event == REFUSED or self._failures >= FAILURES_TO_BE_SURE
        self.key_error = InputError if event == REFUSED else NoHandshake
        if event == REFUSED:
            self.trouble = f"the broker at {self._broker} refused this key: it is unknown there, or revoked"
        elif self._sockets.credentials is None:
            self.trouble = f"the handshake with {self._broker} failed: it wants --keys, or is no broker"
        else:
            self.trouble = (
                f"the handshake with {self._broker} failed: "
                "broker.key is not its key, or it runs without keys"
            )
