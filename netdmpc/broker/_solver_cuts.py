"""Links between nodes whose solvers cannot talk, which count as cut until both are upgraded."""

from collections.abc import Callable, Iterable, Mapping
from itertools import combinations

from netdmpc.net._messages import Member, Pair


class SolverCuts:
    def __init__(self, note: Callable[..., None]) -> None:
        self._note = note
        self.cuts: set[Pair] = set()
        self._told: set[Pair] = set()

    def review(self, members: Mapping[str, Member], groups: Iterable[list[str]]) -> None:
        host = {name: process for process, member in members.items() for name in member.subsystems}
        rounds = {process: members[process].rounds for process in host.values()}
        self.cuts = set()
        for group in groups if len(set(rounds.values())) > 1 else ():
            pairs = combinations(sorted({host[name] for name in group if name in host}), 2)
            self.cuts.update((one, other) for one, other in pairs if rounds[one] != rounds[other])
        # A node that only restarts is no news.
        self._told = {pair for pair in self._told if pair in self.cuts or not rounds.keys() >= {*pair}}
        for pair in sorted(self.cuts - self._told):
            older = min(pair, key=rounds.__getitem__)
            detail = f"their solvers cannot talk, so their link counts as cut; upgrade {older}"
            self._note("solvers_differ", processes=list(pair), detail=detail)
        self._told |= self.cuts
