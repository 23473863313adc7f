"""The one interface between shards: lock-step rounds.

Distributed work is a generator. It yields one payload for each peer shard and is resumed with
one payload from each. Whoever drives it owns the sockets, the clock and the right to abandon it.
"""

from collections.abc import Callable, Generator, Iterable, Mapping
from typing import Any, TypeVar

from netdmpc._graph import breadth_first
from netdmpc.solver._topology import Topology

T = TypeVar("T")
Rounds = Generator[dict[str, Any], dict[str, Any], T]


class PeerError(Exception):
    """A peer's payload does not fit this shard's problem."""


def run_alone(work: Rounds[T]) -> T:
    """Finish work that has no peers."""
    try:
        next(work)
        while True:
            work.send({})
    except StopIteration as done:
        result: T = done.value
        return result


class Communicator:
    """A shard's place among the others: its peers, and its spot in the spanning tree."""

    def __init__(self, topology: Topology, host: Mapping[str, str], me: str) -> None:
        self.topology, self.host, self.me = topology, host, me
        self.local = [name for name in topology.names if host[name] == me]
        shards: dict[str, set[str]] = {host[name]: set() for name in topology.names}
        for name, others in topology.graph.items():
            shards[host[name]].update(host[other] for other in others if host[other] != host[name])
        depth, parents = breadth_first(shards, host[topology.root])
        self.peers = sorted(shards[me])
        self.depth = max(depth.values())
        self.level = depth[me]
        self.parent = parents.get(me)
        self.children = [peer for peer in self.peers if parents.get(peer) == me]

    def deliver(self, letters: Iterable[tuple[str, str, Any]]) -> Rounds[dict[str, dict[str, Any]]]:
        """Carry (sender, receiver, content) between blocks; returns receiver -> sender -> content."""
        bags: dict[str, list[Any]] = {shard: [] for shard in (self.me, *self.peers)}
        for letter in letters:
            bags[self.host[letter[1]]].append(letter)
        arrived = {self.me: bags.pop(self.me)}
        if bags:
            arrived.update((yield bags))
        inbox: dict[str, dict[str, Any]] = {name: {} for name in self.local}
        for shard, bag in arrived.items():
            for sender, receiver, content in bag:
                if self.host.get(sender) != shard or receiver not in inbox:
                    raise PeerError(f"{shard} sent a letter from {sender!r} to {receiver!r}")
                inbox[receiver][sender] = content
        return {name: dict(sorted(box.items())) for name, box in inbox.items()}

    def agree(self, items: list[Any], conclude: Callable[[list[Any]], T]) -> Rounds[T]:
        """Gather every shard's items at the root, and give all shards what it concludes."""
        silence = dict.fromkeys(self.peers)
        for level in range(self.depth, 0, -1):
            mine = {self.parent: items} if self.parent and level == self.level else {}
            received = yield silence | mine
            if level == self.level + 1:
                items = items + [item for child in self.children for item in received[child]]
        answer: Any = conclude(items) if self.parent is None else None
        for level in range(self.depth):
            received = yield silence | dict.fromkeys(self.children if level == self.level else (), answer)
            if self.parent and level == self.level - 1:
                answer = received[self.parent]
        result: T = answer
        return result
