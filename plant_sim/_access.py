"""Where a server is and who we are to it, with the passwords kept apart from all that is shown."""

import re
from dataclasses import dataclass
from urllib.parse import unquote, urlsplit

# An @ after a plain host and port is part of the path. Any other ends the user and the password.
NO_USER = re.compile(r"[\w.+-]+://(?:\[[^\]@]*\]|[^:/@]*)(?::\d+)?(?:/.*)?", re.DOTALL)
WITH_PASSWORD = re.compile(r"((?:[\w.+-]+://)?+[^:]*):(.*)(@[^@]*)", re.DOTALL)


def split_endpoint(endpoint: str) -> tuple[str, str | None]:
    """`scheme://user:password@host` without its password, and the password."""
    found = None if NO_USER.fullmatch(endpoint) else WITH_PASSWORD.fullmatch(endpoint)
    return (found[1] + found[3], unquote(found[2])) if found else (endpoint, None)


def split_security(security: str) -> tuple[str, str | None]:
    """`Policy,Mode,certificate,key::password` without its password, and the password."""
    found = re.fullmatch(r"(.*?)::([^,]*)(.*)", security, re.DOTALL)
    return (found[1] + found[3], found[2]) if found else (security, None)


@dataclass(frozen=True)
class Server:
    scheme: str
    host: str
    port: int
    user: str | None
    # Without the user.
    url: str


def server_at(endpoint: str, ports: dict[str, int]) -> Server:
    """`ports` has the usual port of each scheme that is allowed. The endpoint is never quoted in an error."""
    try:
        parts = urlsplit(endpoint)
        port = ports[parts.scheme] if parts.port is None else parts.port
        if parts.scheme in ports and parts.hostname:
            address = parts.netloc.rpartition("@")[2] + (f":{port}" if parts.port is None else "")
            url = parts._replace(netloc=address).geturl()
            return Server(parts.scheme, parts.hostname, port, parts.username and unquote(parts.username), url)
    except (ValueError, KeyError):
        pass
    raise ValueError(f"must be {' or '.join(f'{scheme}://host:port' for scheme in ports)}")
