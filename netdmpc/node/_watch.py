"""A node's watch over its neighbours, and its word on itself."""

import time
from collections.abc import Mapping

from netdmpc.net._mesh import Mesh
from netdmpc.net._messages import Echo, Member
from netdmpc.net._probes import Probes
from netdmpc.net._uplink import Uplink


class Watch:
    """It tells the gateway of each neighbour that falls silent or answers again."""

    def __init__(self, mesh: Mesh, uplink: Uplink, gateway: str, timeout: float) -> None:
        self._mesh, self._uplink, self._gateway, self._timeout = mesh, uplink, gateway, timeout
        self.probes = Probes(lambda peer: mesh.send(peer, "probe", None), timeout)
        self.turn = 0
        # The peers that know of probes.
        self._peers: dict[str, Member] = {}
        self._told: set[str] = set()
        self._initializing = False
        # The longest work without a pause: ever, and since the last initialization.
        self._longest = self._lately = 0.0
        self._worked = time.thread_time()

    def meet(self, peers: Mapping[str, Member]) -> None:
        same = {peer for peer, member in peers.items() if self._peers.get(peer) == member}
        self._peers = {peer: member for peer, member in peers.items() if member.echoes}
        self.probes.keep(same)

    def overdue(self, peer: str, now: float) -> None:
        if peer in self._peers:
            self.probes.ask(peer, now)

    def ready(self, peer: str) -> None:
        """A connection has been made, and what was sent before is lost."""
        if peer in self._peers:
            self.echo(peer)

    def initializing(self, is_so: bool) -> None:
        """All must know before the work begins, or they would take it for silence."""
        if is_so or self._initializing:
            self._measure(0.0 if self._initializing else self.probes.patience)
            self._initializing, self._lately = is_so, 0.0
            for peer in self._peers:
                self.echo(peer)

    def echo(self, peer: str) -> None:
        self._measure(self.probes.patience / 2)
        busy = max(self._longest, self._timeout / 2) if self._initializing else self._lately
        silent = sorted(self.probes.silent)
        echo = Echo(incarnation=self._uplink.member.incarnation, silent=silent, busy=busy, turn=self.turn)
        self._mesh.send(peer, "echo", echo)

    def tend(self, now: float) -> float:
        """Returns when to call it again."""
        self._measure(self.probes.patience / 2)
        due = self.probes.tend(now)
        if self.probes.silent != self._told:
            self._told = set(self.probes.silent)
            if self._gateway in self._peers:
                self.echo(self._gateway)
        return due

    def _measure(self, usual: float) -> None:
        """By the processor's time, which a frozen process does not use."""
        before, self._worked = self._worked, time.thread_time()
        if (work := self._worked - before) > usual:
            self._longest, self._lately = max(self._longest, work), max(self._lately, work)
