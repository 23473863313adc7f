"""A run's events in words."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

Event = dict[str, Any]

QUIET_EVENTS = ("recomputed", "verdict")
MOST_EVENTS = 300
MOST_CHARACTERS = 300
MOST_NUMBERS = 6
# Of more sets than this, with the same keys and table, only the first and the last are listed.
MOST_ALIKE = 8
# What a gateway has seen of others. `noted_by` is its site.
SIGHTINGS = {
    "routed_around": "routed around {}",
    "taken_back": "took back {}",
    "site_lost": "lost touch with the site {}",
    "site_back": "is in touch again with the site {}",
}


def is_news(event: Event) -> bool:
    return event["event"] not in QUIET_EVENTS and not (
        event["event"] in ("joined", "left") and event["step"] == 0
    )


def _short(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{{_assignments(value)}}}"
    if not isinstance(value, list):
        return "none" if value is None else f"{value:.6g}" if isinstance(value, float) else str(value)
    nested = bool(value) and isinstance(value[0], list)
    entries = [entry for row in value for entry in row] if nested else value
    if len(entries) == 1:
        return _short(entries[0])
    if len(entries) <= MOST_NUMBERS:
        return f"[{', '.join(map(_short, value))}]"
    shape = f"{len(value)}×{len(value[0])}" if nested else str(len(value))
    # JSON has null for no bound.
    numbers = [entry for entry in entries if entry is not None] or [None]
    low, high = _short(min(numbers)), _short(max(numbers))
    return f"{shape} values ({low if low == high else f'{low} to {high}'})"


def _assignments(values: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {_short(value)}" for key, value in values.items())


def describe(event: Event) -> str:
    site = event.get("noted_by")
    if event["event"] in SIGHTINGS and (seen := event.get("processes") or event.get("site")):
        named = list(map(str, seen)) if isinstance(seen, list) else [seen]
        what = f"the link between {' and '.join(named)}" if event.get("link") else ", ".join(named)
        words = f"{site or 'the gateway'} {SIGHTINGS[event['event']].format(what)}"
    else:
        words = _listed(event) + (f" (at {site})" if site else "")
    return words[:MOST_CHARACTERS] + "…" * (len(words) > MOST_CHARACTERS)


def _listed(event: Event) -> str:
    parts = [
        _assignments(value)
        if key == "values"
        else ", ".join(map(str, value))
        if isinstance(value, list | dict)
        else str(value)
        for key, value in event.items()
        if key not in ("step", "event", "at", "addition", "noted_by")
    ]
    return f"{event['event'].replace('_', ' ')}{': ' * bool(parts)}{'; '.join(parts)}"


def listing(events: Sequence[Event]) -> tuple[list[tuple[int, str]], int]:
    """Steps with their lines, and how many lines found no room. Sets give way to other events."""
    news = list(filter(is_news, events))
    alike: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for k, event in enumerate(news):
        if event["event"] == "set":
            alike[event["subsystem"], *sorted(event["values"])].append(k)
    notes, skipped = {}, set[int]()
    for group in alike.values():
        if len(group) > MOST_ALIKE:
            notes[group[0]] = f" (the first of {len(group):,} such sets)"
            notes[group[-1]] = " (the last of them)"
            skipped.update(group[1:-1])
    wanted = sorted(set(range(len(news))) - skipped, key=lambda k: (news[k]["event"] == "set", k))
    lines = [(news[k]["step"], describe(news[k]) + notes.get(k, "")) for k in sorted(wanted[:MOST_EVENTS])]
    return lines, len(wanted) - len(lines)
