"""Telling a silent peer from a slow one, by asking it. No sockets and no clock."""

import math
from collections.abc import Callable, Collection
from dataclasses import dataclass

# Counting probes as well as seconds excuses a pause of the asker itself, and a lost message or two.
LEAST_UNANSWERED = 3
LEAST_INTERVAL = 0.005


@dataclass
class _Question:
    since: float
    due: float
    unanswered: int = 0


class Probes:
    """A peer that is waited for is asked until it answers, and is `silent` once its time is up."""

    def __init__(self, send: Callable[[str], None], timeout: float) -> None:
        self._send, self._timeout = send, timeout
        self.patience = timeout
        self.silent: set[str] = set()
        self._open: dict[str, _Question] = {}
        # By peer, once it has been heard: the seconds for which it said that it may be busy.
        self._busy: dict[str, float] = {}

    def ask(self, peer: str, now: float) -> None:
        if peer not in self._open:
            self._open[peer] = _Question(now, now + self.patience / 4)

    def presume_silent(self, peer: str, now: float) -> None:
        self.silent.add(peer)
        self._open[peer] = _Question(now, now)

    def answered(self, peer: str, busy: float | None = None) -> None:
        self._open.pop(peer, None)
        self.silent.discard(peer)
        self._busy[peer] = self._busy.get(peer, 0.0) if busy is None else busy

    def doubted(self, peer: str) -> bool:
        return peer in self._open and self._open[peer].unanswered >= LEAST_UNANSWERED

    def waited(self, peer: str, now: float) -> float:
        return now - self._open[peer].since if peer in self._open else 0.0

    def keep(self, peers: Collection[str]) -> None:
        """Forget all others."""
        self._open = {peer: question for peer, question in self._open.items() if peer in peers}
        self._busy = {peer: busy for peer, busy in self._busy.items() if peer in peers}
        self.silent &= self._open.keys()

    def tend(self, now: float) -> float:
        """Returns when to call it again."""
        interval = max(self.patience / 8, LEAST_INTERVAL)
        for peer, question in self._open.items():
            if now < question.due:
                continue
            # A new connection takes its time.
            allowed = max(self.patience, 2 * self._busy[peer]) if peer in self._busy else self._timeout
            if question.unanswered >= LEAST_UNANSWERED and now - question.since >= allowed:
                self.silent.add(peer)
            question.unanswered += 1
            question.due = now + interval
            self._send(peer)
        return min((question.due for question in self._open.values()), default=math.inf)
