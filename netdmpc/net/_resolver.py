"""Looking up host names without waiting for the answer."""

import ipaddress
import threading
from contextlib import suppress

from netdmpc.net._endpoints import Endpoint


class Resolver:
    """A name keeps its last address while a look-up is under way, and when one fails."""

    def __init__(self) -> None:
        self._addresses: dict[str, str] = {}
        self._looking: set[str] = set()
        # Set when an address has changed.
        self.news = threading.Event()

    def known(self, endpoint: Endpoint) -> Endpoint | None:
        host = self._addresses.get(endpoint.host)
        return None if host is None else Endpoint(host, endpoint.port)

    def refresh(self, endpoint: Endpoint) -> None:
        try:
            ipaddress.ip_address(endpoint.host)
            self._addresses[endpoint.host] = endpoint.host
        except ValueError:
            if endpoint.host not in self._looking:
                self._looking.add(endpoint.host)
                threading.Thread(target=self._look_up, args=[endpoint], daemon=True).start()

    def _look_up(self, endpoint: Endpoint) -> None:
        with suppress(OSError):
            if (host := endpoint.resolved().host) != self._addresses.get(endpoint.host):
                self._addresses[endpoint.host] = host
                self.news.set()
        self._looking.discard(endpoint.host)
