"""How sites come to the same layout at each step, with no leader. No sockets and no clock.

Each site numbers the changes of its own part, and all pass on all numbers. Sites that hear each other and
have the same numbers have the same layout.
"""

from collections.abc import Callable, Collection, Mapping
from itertools import combinations

from netdmpc.net._codec import Malformed
from netdmpc.net._messages import Bulletin, Member, Outlook, Pair

REMEMBERED_INCARNATIONS = 1000


class Bulletins:
    def __init__(
        self,
        site: str,
        others: Collection[str],
        send: Callable[[str, Bulletin], None],
        note: Callable[..., None],
        timeout: float,
    ) -> None:
        self._site, self._others, self._send, self._note, self._timeout = site, others, send, note, timeout
        self._versions = {site: 0}
        self._hears: set[str] = set()
        # By site: the newest bulletin, when it came, and the newest that was of the step in hand.
        self.latest: dict[str, Bulletin] = {}
        self._heard: dict[str, float] = {}
        self.current: dict[str, Bulletin] = {}
        self._serials: dict[tuple[str, int], int] = {}
        self._own: Bulletin | None = None
        self._state: object = None
        self._outlooks: Mapping[str, Outlook] = {}
        self._step, self._serial = -1, 0
        self._changed = False
        # When the step began, and when the versions last changed.
        self._began = self._since = self._sent = self._tended = 0.0

    @property
    def wiring(self) -> int:
        return sum(self._versions.values()) << 32

    def outdo(self, number: int) -> None:
        """Make the wiring's number larger than this turn or wiring."""
        if number >= self.wiring:
            self._versions[self._site] += (number - self.wiring >> 32) + 1
            self._changed = True

    def begin(self, step: int, outlooks: Mapping[str, Outlook], now: float, realtime: bool) -> None:
        """Take back the sites that have been heard since. At the very start, all are expected."""
        self._step, self._outlooks, self._changed = step, outlooks, True
        self._began = self._since = now
        self.current = {site: news for site, news in self.latest.items() if news.step == step}
        for site in sorted(set(self._others) - self._hears):
            if step < 0:
                self._hears.add(site)
            elif site in self.latest and (
                step - 1 <= self.latest[site].step <= step
                if realtime
                else now - self._heard[site] < self._timeout / 2
            ):
                self._hears.add(site)
                self._note("site_back", site=site)

    def take(self, bulletin: Bulletin, sender: str, now: float) -> bool:
        """Pass it on if it is news, since its site may not reach all others. `sender` is a site."""
        site, life = bulletin.site, (bulletin.site, bulletin.gateway.incarnation)
        if site not in self._others or not bulletin.versions.keys() <= {self._site, *self._others}:
            raise Malformed("a bulletin of another project")
        if bulletin.serial <= self._serials.get(life, -1):
            return False
        self._serials.pop(life, None)
        self._serials[life] = bulletin.serial
        if len(self._serials) > REMEMBERED_INCARNATIONS:
            del self._serials[next(iter(self._serials))]
        for other in set(self._others) - {site, sender}:
            self._send(other, bulletin)
        for name, version in bulletin.versions.items():
            if version > self._versions.get(name, -1):
                # Its own can be ahead only from before a restart.
                self._versions[name], self._changed = version + (name == self._site), True
                self._since = now
        self.latest[site], self._heard[site] = bulletin, now
        if bulletin.step == self._step:
            self.current[site] = bulletin
        return True

    def give_up_on(self, patience: float | None, now: float) -> None:
        """Those that have gone on, and those that are late by `patience`, or without one are silent."""
        for site in sorted(self._hears):
            waiting = not self._agrees(site)
            if patience is None:
                lost = now - max(self._heard.get(site, 0.0), self._began) > self._timeout
            else:
                lost = waiting and now - (self._since if site in self.current else self._began) > patience
            if lost or (waiting and site in self.latest and self.latest[site].step > self._step):
                self._drop(site)
        # All of a group must hear each other. Of two partners that do not, the later by name is left out.
        partners = [s for s in sorted(self._hears) if self._agrees(s) and self._site in self.current[s].hears]
        for one, other in combinations(partners, 2):
            mutual = one in self.current[other].hears and other in self.current[one].hears
            if not mutual and self._hears >= {one, other}:
                self._drop(other)

    def group(
        self, gateway: Member, hosts: dict[str, Member], cuts: list[Pair], absent: list[str], more: object
    ) -> list[Bulletin] | None:
        """The bulletins of the sites that solve together, this one's too. None until they agree.

        `more` is whatever else calls for a new wiring when it changes.
        """
        hears = sorted(self._hears)
        if (state := (gateway, hosts, cuts, hears, more)) != self._state:
            self._state, self._changed, self._since = state, True, max(self._since, self._tended)
            self._versions[self._site] += 1
        if self._changed or self._own is None:
            self._own = Bulletin(
                site=self._site,
                step=self._step,
                serial=0,
                versions=self._versions,
                hears=hears,
                gateway=gateway,
                hosts=hosts,
                cuts=cuts,
                absent=absent,
                outlooks=dict(self._outlooks),
            )
            self._publish()
        if not all(map(self._agrees, hears)):
            return None
        others = [self.current[site] for site in hears if self._site in self.current[site].hears]
        return sorted([self._own, *others], key=lambda bulletin: bulletin.site)

    def tend(self, now: float, interval: float) -> float:
        """Say it again, since messages get lost. Returns when to call it again."""
        if (pause := now - self._tended) > self._timeout / 2:
            # This process was the silent one.
            self._began, self._since = min(self._began + pause, now), min(self._since + pause, now)
        self._tended = now
        if self._changed or now - self._sent >= interval:
            self._publish()
        return self._sent + interval

    def _drop(self, site: str) -> None:
        self._hears.remove(site)
        self._note("site_lost", site=site)

    def _agrees(self, site: str) -> bool:
        bulletin = self.current.get(site)
        return bulletin is not None and (
            self._site not in bulletin.hears or bulletin.versions == self._versions
        )

    def _publish(self) -> None:
        self._changed, self._sent = False, self._tended
        if self._own is not None:
            self._serial += 1
            self._own.serial, self._own.versions = self._serial, dict(self._versions)
            for site in self._others:
                self._send(site, self._own)
