"""The events that still hold: additions, the clock, and the last `set` of each key."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from netdmpc.runs import _format as names
from netdmpc.runs._lines import Event, Lines, event_line

# A `set` of these changes only the entries that it names.
NESTED = {"from": 2, "x": 1, "u": 1, "estimator": 1}


def _leaves(value: Any, depth: int) -> Iterator[tuple[str, ...]]:
    if depth and isinstance(value, dict):
        yield from ((key, *rest) for key, inner in value.items() for rest in _leaves(inner, depth - 1))
    else:
        yield ()


class Standing:
    def __init__(self, events: Iterable[Event] = ()) -> None:
        self._last: dict[tuple[Any, ...], tuple[int, Event]] = {}
        self._count = 0
        for event in events:
            self.add(event)

    def add(self, event: Event) -> None:
        kind, address, values = event.get("event"), str(event.get("subsystem")), event.get("values")
        keys: list[tuple[Any, ...]] = []
        if kind in ("added", "clock"):
            keys = [(kind, address)]
        elif kind == "set" and isinstance(values, dict):
            keys = [(kind, address, k, *r) for k, v in values.items() for r in _leaves(v, NESTED.get(k, 0))]
        self._count += 1
        self._last |= dict.fromkeys(keys, (self._count, event))

    @property
    def events(self) -> list[Event]:
        """In the order in which they came."""
        return [event for _, event in sorted(dict(self._last.values()).items())]

    def encoded(self) -> bytes:
        return b"".join(map(event_line, self.events))


def standing_after(segment: Path) -> Standing:
    return Standing(e for name in (names.STANDING, names.EVENTS) for e in Lines().events(segment / name))
