"""The one interface between shards: lock-step rounds.

Distributed work is a generator. It yields one payload for each peer shard and is resumed with
one payload from each, unless the round is `Sparse`. Whoever drives it owns the sockets, the clock
and the right to abandon it.
"""

from collections.abc import Callable, Generator, Iterable, Mapping
from typing import Any, TypeVar

from netdmpc._graph import undirected, within
from netdmpc.solver._spanning_tree import spanning_tree
from netdmpc.solver._topology import Topology

# Raise this whenever the payloads or their order change.
ROUNDS = 3
# Peers hear from each other in every iteration, so one has never sent this many that the other lacks.
MOST_AHEAD = 6

T = TypeVar("T")
Rounds = Generator[dict[str, Any], dict[str, Any], T]


class Sparse(dict[str, Any]):
    """A round with payloads for some peers only. It goes on once the `awaited` ones have been heard."""

    __slots__ = ("awaited",)

    def __init__(self, payloads: Mapping[str, Any], awaited: Iterable[str]) -> None:
        super().__init__(payloads)
        self.awaited = tuple(awaited)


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
        neighbours = set(shards[me])
        tree = spanning_tree(shards, host[topology.root], topology.shortcuts)
        if tree.depth > topology.depth:
            # Decisions are timed for a node per block, whose tree gives one that is low enough.
            for name, parent in topology.tree.parents.items():
                shards[host[name]].add(host[parent])
            tree = spanning_tree(undirected(shards), host[topology.root], shortcuts=False)
        self.levels, self.parents, self.depth = tree.levels, tree.parents, tree.depth
        self.level, self.parent = tree.levels[me], tree.parents.get(me)
        self.children = sorted(shard for shard, parent in tree.parents.items() if parent == me)
        self.peers = sorted({*neighbours, *self.children, self.parent or me} - {me})
        # For `spread`, which is always given the same graph: radius -> peer -> whose items it needs.
        self._wanted: dict[int, dict[str, set[str]]] = {}

    def greet(self) -> Rounds[None]:
        """Peers whose rounds differ must not go on. Every version can read a letter, so this is one."""
        greeting = [[f"rounds of version {ROUNDS}", "nodes of the same release", None]]
        received = (yield dict.fromkeys(self.peers, greeting)) if self.peers else {}
        for peer, bag in received.items():
            if bag != greeting:
                raise PeerError(f"{peer} has the solver of another release; upgrade both nodes")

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

    def spread(
        self, items: Mapping[str, T], graph: Mapping[str, set[str]], radius: int
    ) -> Rounds[dict[str, T]]:
        """Pass each block's item on, until all that are within `radius` edges of it have it."""
        if self.peers and radius not in self._wanted:
            self._wanted[radius] = {
                peer: within(graph, (name for name in graph if self.host[name] == peer), radius)
                for peer in self.peers
            }
        known, news = dict(items), dict(items)
        for _ in range(radius if self.peers else 0):
            received = yield {
                peer: {
                    name: item for name, item in news.items() if name in wanted and self.host[name] != peer
                }
                for peer, wanted in self._wanted[radius].items()
            }
            news = {
                name: item for bag in received.values() for name, item in bag.items() if name not in known
            }
            known |= news
        return known

    def gather(self, merge: Callable[[list[Any]], T]) -> Rounds[T]:
        """Going up the tree, each shard merges its children's results into its own, and returns that."""
        silence, received = dict.fromkeys(self.peers), dict[str, Any]()
        for _ in range(self.depth - self.level):
            received = yield silence
        mine = merge([received[child] for child in self.children])
        for level in range(self.level):
            yield silence | ({self.parent: mine} if self.parent and not level else {})
        return mine

    def agree(self, items: list[Any], conclude: Callable[[list[Any]], T]) -> Rounds[T]:
        """Gather every shard's items at the root, and give all shards what it concludes."""
        silence = dict.fromkeys(self.peers)
        items = yield from self.gather(lambda lists: [item for part in (items, *lists) for item in part])
        answer: Any = conclude(items) if self.parent is None else None
        for level in range(self.depth):
            received = yield silence | dict.fromkeys(self.children if level == self.level else (), answer)
            if self.parent and level == self.level - 1:
                answer = received[self.parent]
        result: T = answer
        return result
