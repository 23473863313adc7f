"""TCP endpoints as users write them."""

import ipaddress
import re
import socket
from dataclasses import dataclass
from typing import Any

from netdmpc._errors import InputError

WILDCARDS = ("*", "0.0.0.0", "::")
# Debian's /etc/hosts has this for the machine's own name, which means a real address to all others.
OWN_NAME = "127.0.1.1"


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int = 0  # 0: the system picks one

    @classmethod
    def parse(cls, text: str, what: str, needs_port: bool = False) -> "Endpoint":
        match = re.fullmatch(r"(?:tcp://)?(?:\[([\w:.%-]+)\]|([\w.-]+|\*))(?::(\d{1,5}|\*))?", text, re.ASCII)
        port = int(match[3]) if match and match[3] not in (None, "*") else 0
        if not match or port > 65535 or (needs_port and (not port or match[2] == "*")):
            raise InputError(
                f"{what}: {text!r} is not an endpoint such as tcp://127.0.0.1:5570 or tcp://[::1]:5570"
            )
        return cls(match[1] or match[2], port)

    def __str__(self) -> str:
        return f"tcp://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port or '*'}"

    @property
    def scope(self) -> str:
        """The interface after the % of an IPv6 address. It has a meaning on one machine only."""
        return self.host.partition("%")[2]

    def through(self, scope: str) -> "Endpoint":
        """A link-local address as it is reached by that interface, if one is given. Any other as it is."""
        if not (scope and re.match(r"fe[89ab][0-9a-f]:", self.host, re.IGNORECASE)):
            return self
        return Endpoint(f"{self.host.partition('%')[0]}%{scope}", self.port)

    def resolved(self) -> "Endpoint":
        """With an address for its host, IPv4 if it has both. Raises `OSError` for an unknown name."""
        if self.host == "*":
            return Endpoint("0.0.0.0", self.port)
        try:
            # The scope stays as written, since a peer's interface need not exist here.
            found = socket.getaddrinfo(self.host.partition("%")[0], None, type=socket.SOCK_STREAM)
        except UnicodeError as error:
            raise OSError(str(error)) from None
        address = min(found, key=lambda entry: entry[0] != socket.AF_INET)[4]
        return Endpoint(_host_of(address), self.port).through(self.scope)

    def listening(self, beyond_loopback: bool) -> "Endpoint":
        """The address to bind, so that the others can come by this host if they may."""
        return (Endpoint("*", self.port) if beyond_loopback and self._is_own_name() else self).resolved()

    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.resolved().host).is_loopback

    def local_address(self) -> str:
        """This machine's address on the way to the endpoint. Nothing is sent."""
        if self._is_own_name():
            return self.host
        family, kind, _, _, target = socket.getaddrinfo(
            self.resolved().host, self.port, type=socket.SOCK_DGRAM
        )[0]
        with socket.socket(family, kind) as probe:
            probe.connect(target)
            return _host_of(probe.getsockname())

    def _is_own_name(self) -> bool:
        return self.host != OWN_NAME == self.resolved().host


def _host_of(address: tuple[Any, ...]) -> str:
    """Python gives the scope of an IPv6 socket address apart from its host."""
    scoped = len(address) == 4 and address[3]
    return f"{address[0]}%{socket.if_indextoname(address[3])}" if scoped else str(address[0])
