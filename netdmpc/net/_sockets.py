"""Sockets with this project's limits, and CURVE on all of them when there are keys."""

import contextlib
import resource
from collections.abc import Mapping
from typing import Any

import zmq

from netdmpc._errors import InputError
from netdmpc.net._codec import MAX_MESSAGE_BYTES, MAX_QUEUED_MESSAGES, Malformed
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._keys import Credentials

Socket = zmq.Socket[bytes]
# As a plain integer: combining the enumerations costs more than sending a message.
NOBLOCK = int(zmq.NOBLOCK)
MAX_SOCKETS = 20_000


def keyed_frame(socket: Socket, flags: int) -> tuple[bytes, Any]:
    frame = socket.recv(flags, False)
    try:
        return frame.bytes, frame.get("User-Id")
    except zmq.ZMQError:
        return frame.bytes, ""


class Sockets:
    """One process's ZeroMQ context and identity."""

    def __init__(self, credentials: Credentials | None, insecure: bool = False) -> None:
        # A gateway holds a socket for each node.
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, min(hard, 3 * MAX_SOCKETS)), hard))
        self.context: zmq.Context[Socket] = zmq.Context()
        self.context.set(zmq.MAX_SOCKETS, MAX_SOCKETS)
        self.credentials, self._insecure = credentials, insecure
        self.keys: Mapping[str, str] = {}
        self._authenticator: Any = None
        # The interface of the first link-local address in use. Peers name theirs, which mean nothing here.
        self._scope = ""

    def open(self, kind: int) -> Socket:
        socket = self.context.socket(kind)
        # Up to twice the limit a message is counted; past that, ZeroMQ drops the connection unread.
        socket.linger, socket.maxmsgsize = 0, 2 * MAX_MESSAGE_BYTES
        socket.sndhwm = socket.rcvhwm = MAX_QUEUED_MESSAGES
        socket.reconnect_ivl, socket.handshake_ivl = 50, 10_000
        # Not ZMTP heartbeats: with a full queue they abort the process.
        socket.tcp_keepalive, socket.tcp_keepalive_idle, socket.tcp_keepalive_intvl = 1, 10, 5
        return socket

    def bind(self, socket: Socket, endpoint: Endpoint) -> int:
        """Listen, admitting only the holders of `keys`. Returns the port."""
        try:
            address = endpoint.listening(self.credentials is not None or self._insecure)
            self._scope = self._scope or address.scope
            if self.credentials is None and not self._insecure and not address.is_loopback():
                raise InputError(
                    f"{endpoint} can be reached from other machines: "
                    "give --keys (see `netdmpc keys`), or --insecure"
                )
            if self.credentials is not None:
                self._authenticate()
                socket.curve_server, socket.curve_secretkey = True, self.credentials.secret
            socket.ipv6 = ":" in address.host
            socket.bind(str(address))
        except (OSError, zmq.ZMQError) as error:
            raise InputError(f"cannot listen on {endpoint}: {error.strerror}") from None
        return int(socket.getsockopt_string(zmq.LAST_ENDPOINT).rpartition(":")[2])

    def connect(self, socket: Socket, address: Endpoint, server_key: bytes | None) -> None:
        if self.credentials is not None:
            socket.curve_publickey, socket.curve_secretkey = self.credentials.public, self.credentials.secret
            socket.curve_serverkey = server_key or self.credentials.broker
        socket.ipv6 = ":" in address.host
        self._scope = self._scope or address.scope
        socket.connect(str(address.through(self._scope)))

    def receive(self, socket: Socket, flags: int) -> tuple[bytes, str | None]:
        """A frame, and the public key that it came under. Raises `zmq.Again` if there is none."""
        return (socket.recv(flags), None) if self.credentials is None else keyed_frame(socket, flags)

    def check(self, sender: str, key: str | None) -> None:
        if key is not None and self.keys.get(sender) != key:
            raise Malformed(f"the key is not that of {sender}")

    def callback(self, _domain: str, key: bytes) -> bool:
        """Asked by the authenticator for each new connection."""
        return key.decode() in self.keys.values()

    def close(self) -> None:
        if self._authenticator is not None:
            self._authenticator.stop()
        self.context.destroy()

    def _authenticate(self) -> None:
        # Without an authenticator, CURVE admits anyone who knows the server's public key.
        if self._authenticator is None:
            from zmq.auth.thread import ThreadAuthenticator

            self._authenticator = ThreadAuthenticator(self.context)
            self._authenticator.start()
            self._authenticator.configure_curve_callback("*", self)
