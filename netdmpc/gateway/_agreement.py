"""Who solves the step in hand: the gateway's own nodes, and those of the sites that it agrees with."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from netdmpc.gateway._bulletins import Bulletins
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.gateway._turns import Turns
from netdmpc.native._cache import digest
from netdmpc.net._messages import Layout, Member, Pair


class Part(NamedTuple):
    """A gateway's own part of the layout."""

    gateway: Member
    hosts: dict[str, Member]
    cuts: list[Pair]
    additions: int


def _layout(side: PlantSide, me: str, part: Part, hosts: Mapping[str, Member], cuts: set[Pair]) -> Layout:
    present = side.scenario.present
    plugged = set(present)
    return Layout(
        present=present,
        # A node with nothing plugged in is told so too, so that it forgets its old plan.
        hosts={p: [name for name in m.subsystems if name in plugged] for p, m in sorted(hosts.items())},
        cuts=sorted(pair for pair in cuts if pair[0] in hosts and pair[1] in hosts),
        additions=part.additions,
        members={**hosts, me: part.gateway},
    )


class OneSite:
    """Turns and wirings grow also across a restart, since that begins a new epoch or asks the nodes."""

    def __init__(self, me: str, side: PlantSide, turns: Turns, epoch: Callable[[], int]) -> None:
        self._me, self._side, self._turns, self._epoch = me, side, turns, epoch
        self._number = 0
        self._made_of: object = None

    def outdo(self, number: int) -> None:
        self._number = max(self._number, number)

    def agree(self, part: Part, solve: bool) -> bool:
        """Rewire if need be. False if the nodes cannot be asked yet."""
        scenario = self._side.scenario
        if (made_of := (part, scenario.absent, scenario.project)) != self._made_of:
            self._made_of = made_of
            layout = _layout(self._side, self._me, part, part.hosts, set(part.cuts))
            if not self._turns.is_current(layout):
                self._turns.rewire(layout, self.turn(solve))
        return True

    def turn(self, solve: bool) -> int:
        self._number = max(self._number, self._epoch() << 32) + 1
        return self._number


class ManySites:
    """Sites that agree have the same turns and wirings, since nodes name conversations by them."""

    def __init__(self, me: str, side: PlantSide, turns: Turns, bulletins: Bulletins) -> None:
        self._me, self._side, self._turns, self._bulletins = me, side, turns, bulletins
        self._tunings, self._retuned = side.scenario.tunings, 0
        self._taken: dict[str, object] = {}

    def outdo(self, number: int) -> None:
        if number > self._turns.turn:
            self._bulletins.outdo(number)

    def agree(self, part: Part, solve: bool) -> bool:
        side, bulletins, scenario = self._side, self._bulletins, self._side.scenario
        for site, bulletin in bulletins.current.items():
            if self._taken.get(site) is not bulletin:
                self._taken[site] = bulletin
                side.hear(scenario.project.sites[site].subsystems, bulletin.absent, bulletin.outlooks)
        if self._tunings is not scenario.tunings:
            self._tunings, self._retuned = scenario.tunings, self._retuned + 1
        absent = sorted(name for name in scenario.absent if not scenario.project.subsystems[name].remote)
        group = bulletins.group(part.gateway, part.hosts, part.cuts, absent, (scenario.absent, self._retuned))
        if group is None:
            return False
        # What is plugged in beyond the group does not shape its solve, and need not be agreed on.
        tag = digest(*(repr((b.site, b.gateway, sorted(b.hosts.items()), b.cuts, b.absent)) for b in group))[
            :16
        ]
        layout = self._turns.layout
        if bulletins.wiring > self._turns.wiring:
            hosts = {process: member for bulletin in group for process, member in bulletin.hosts.items()}
            layout = _layout(side, self._me, part, hosts, {pair for b in group for pair in b.cuts})
            self._turns.rewire(layout.model_copy(update={"tag": tag}), bulletins.wiring)
        elif layout is None or layout.tag != tag:
            bulletins.outdo(self._turns.wiring)
            return False
        return True

    def turn(self, solve: bool) -> int:
        return self._turns.wiring + (self._side.step + 2 if solve else 1)
