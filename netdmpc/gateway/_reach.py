"""Which of a gateway's nodes can take part, and which of their links work. No sockets and no clock."""

from collections.abc import Callable, Collection, Mapping

from netdmpc.net._messages import Echo, Member, Pair, Roster
from netdmpc.net._probes import Probes

# A node that neither the broker nor the gateway has heard for so many timeouts is no longer asked.
FORGET_TIMEOUTS = 30
REMEMBERED_INCARNATIONS = 1000


def _pair(one: str, other: str) -> Pair:
    return (one, other) if one < other else (other, one)


class Reach:
    """The broker admits nodes. Whether one is there is for those who talk to it to say."""

    def __init__(self, me: str, probes: Probes, timeout: float, note: Callable[..., None]) -> None:
        self._me, self._probes, self._timeout, self._note = me, probes, timeout, note
        self.members: dict[str, Member] = {}
        self._roster: Roster | None = None
        # Incarnations that have made way for another, which the broker may not know yet.
        self._gone: list[int] = []
        self._complaints: dict[str, list[str]] = {}
        self._down: set[str] = set()
        self._broken: set[Pair] = set()
        self._hosts: dict[str, Member] = {}
        self._cuts: list[Pair] = []

    def take(self, roster: Roster, own: Mapping[str, Member], now: float) -> None:
        """`own` are the roster's nodes that belong to this gateway."""
        listed = {p: member for p, member in own.items() if member.incarnation not in self._gone}
        taken = {name for member in listed.values() for name in member.subsystems}
        before, self._roster = self._roster, roster
        for process, member in list(self.members.items()):
            if listed.get(process) == member:
                continue
            rekeyed = before is not None and before.keys.get(process) != roster.keys.get(process)
            if rekeyed or not member.echoes or not taken.isdisjoint(member.subsystems):
                self._forget(process)
            elif before is not None and before.members.get(process) == member:
                self._probes.presume_silent(process, now)
        self.members = self.members | listed

    def answering(self) -> list[Member]:
        return [member for process, member in self.members.items() if process not in self._probes.silent]

    def admit(self, process: str, member: Member, now: float) -> bool:
        """Without the broker's word. False while an earlier holder of its place may still be running."""
        if self.members.get(process) == member or member.incarnation in self._gone:
            return False
        wanted = set(member.subsystems)
        rivals = {p: m for p, m in self.members.items() if p == process or wanted.intersection(m.subsystems)}
        alive = [
            p for p, m in rivals.items() if p not in self._probes.silent and m.endpoint != member.endpoint
        ]
        for rival in alive:
            self._probes.ask(rival, now)
        if alive:
            return False
        for rival, earlier in rivals.items():
            self._gone = [*self._gone[-REMEMBERED_INCARNATIONS:], earlier.incarnation]
            self._forget(rival)
        self.members = self.members | {process: member}
        self._probes.presume_silent(process, now)
        return True

    def echo(self, process: str, echo: Echo) -> bool:
        if process not in self.members or self.members[process].incarnation != echo.incarnation:
            return False
        self._probes.answered(process, echo.busy)
        self._complaints[process] = echo.silent
        return True

    def tend(self, now: float, awaited: Collection[str]) -> float:
        """Returns when to call it again."""
        # A complainer is asked too, since the echo that takes its complaint back may be lost.
        for process in (*awaited, *(process for process, peers in self._complaints.items() if peers)):
            if process in self.members and self.members[process].echoes:
                self._probes.ask(process, now)
        for process in self._probes.silent - (self._roster.members.keys() if self._roster else set()):
            if self._probes.waited(process, now) > FORGET_TIMEOUTS * self._timeout:
                self._forget(process)
        return self._probes.tend(now)

    def review(
        self, defer: bool, unheard: Collection[str], gains: bool
    ) -> tuple[dict[str, Member], list[Pair]]:
        """The nodes to ask, and the links that they must do without.

        With `defer`, there is time to wait for the broker, which can tell a busy process from a dead one.
        `unheard` are those known to be silent in another way. Without `gains`, nothing is taken back.
        """
        assert self._roster is not None
        seated, silent = self._roster.members, self._probes.silent
        listed = {_pair(*pair) for pair in self._roster.cuts}

        def confirmed(pair: Pair) -> bool:
            return not defer or pair in listed or not (pair[0] in seated and pair[1] in seated)

        down = {p for p in silent if p in self._down or confirmed(_pair(self._me, p))}
        deaf = {end for pair in listed if self._me in pair for end in pair}
        down |= {p for p in (*deaf, *unheard) if p in self.members and not self.members[p].echoes}
        hosts = {p: m for p, m in self.members.items() if p not in down} if down else self.members
        complaints = {_pair(p, peer) for p, peers in self._complaints.items() if p in hosts for peer in peers}
        broken = {
            pair
            for pair in complaints
            if down.isdisjoint(pair)
            and (pair in self._broken or (confirmed(pair) and not any(map(self._probes.doubted, pair))))
        }
        if not gains:
            down, broken = down | self._down, broken | self._broken
            if hosts is not self._hosts:
                hosts = {p: m for p, m in hosts.items() if self._hosts.get(p) == m}
        self._tell(down, broken)
        cuts = broken | {pair for pair in listed if self._only_the_broker_knows(pair)}
        self._hosts, self._cuts = hosts, sorted({*cuts, *(() if gains else self._cuts)})
        return hosts, self._cuts

    def _only_the_broker_knows(self, pair: Pair) -> bool:
        assert self._roster is not None
        one, other = (self.members.get(end) or self._roster.members.get(end) for end in pair)
        if one is None or other is None or self._me in pair:
            return False
        return not (one.echoes and other.echoes and one.rounds == other.rounds)

    def _tell(self, down: set[str], broken: set[Pair]) -> None:
        for event, processes, links in (
            ("routed_around", down - self._down, broken - self._broken),
            ("taken_back", (self._down - down) & self.members.keys(), self._broken - broken),
        ):
            if processes:
                self._note(event, processes=sorted(processes))
            for pair in sorted(pair for pair in links if down.isdisjoint(pair)):
                self._note(event, processes=list(pair), link=True)
        self._down, self._broken = down, broken

    def _forget(self, process: str) -> None:
        self.members = {p: member for p, member in self.members.items() if p != process}
        self._complaints.pop(process, None)
        self._probes.keep(self.members)
