"""TCP endpoints as users write them."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from netdmpc._errors import InputError

WILDCARDS = ("*", "0.0.0.0", "::")


@dataclass(frozen=True)
class Endpoint:
    host: str
    port: int = 0  # 0: the system picks one

    @classmethod
    def parse(cls, text: str, what: str, needs_port: bool = False) -> "Endpoint":
        match = re.fullmatch(r"(?:tcp://)?(?:\[([\w:.%]+)\]|([\w.-]+|\*))(?::(\d{1,5}|\*))?", text, re.ASCII)
        port = int(match[3]) if match and match[3] not in (None, "*") else 0
        if not match or port > 65535 or (needs_port and (not port or match[2] == "*")):
            raise InputError(
                f"{what}: {text!r} is not an endpoint such as tcp://127.0.0.1:5570 or tcp://[::1]:5570"
            )
        return cls(match[1] or match[2], port)

    def __str__(self) -> str:
        return f"tcp://{f'[{self.host}]' if ':' in self.host else self.host}:{self.port or '*'}"

    def resolved(self) -> "Endpoint":
        """With an address for its host, IPv4 if it has both. Raises `OSError` for an unknown name."""
        if self.host == "*":
            return Endpoint("0.0.0.0", self.port)
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except UnicodeError as error:
            raise OSError(str(error)) from None
        return Endpoint(str(min(found, key=lambda entry: entry[0] != socket.AF_INET)[4][0]), self.port)

    def is_loopback(self) -> bool:
        return ipaddress.ip_address(self.resolved().host).is_loopback

    def local_address(self) -> str:
        """This machine's address on the way to the endpoint. Nothing is sent."""
        target = self.resolved()
        with socket.socket(
            socket.AF_INET6 if ":" in target.host else socket.AF_INET, socket.SOCK_DGRAM
        ) as probe:
            probe.connect((target.host, target.port))
            return str(probe.getsockname()[0])
