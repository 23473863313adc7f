"""MQTT ids, such as `tank/state#levels.lower`, and the numbers in their payloads."""

import json
from collections.abc import Mapping
from datetime import datetime
from typing import Any

from plant_sim._driver import Reading, reading_of

# No sensor's time is in the year 5138, or in 1973 when counted in milliseconds.
MILLISECONDS_FROM = 1e11
ABSENT = object()


def parse_topic(text: str, written: bool) -> tuple[str, str]:
    """The topic, and the path of a field. A topic's name cannot hold the # between them."""
    topic, mark, path = text.partition("#")
    if not topic or "+" in topic or "\0" in topic or (mark and not all(path.split("."))):
        raise ValueError(f"{text!r} is not a topic such as 'tank/level' or 'tank#level', without wildcards")
    return topic, path


def _field(document: Any, path: str) -> Any:
    for key in path.split(".") if path else ():
        if isinstance(document, list) and key.isdecimal() and int(key) < len(document):
            document = document[int(key)]
        elif isinstance(document, dict) and key in document:
            document = document[key]
        else:
            return ABSENT
    return document


def _unix_time(stamp: Any) -> float | None:
    if isinstance(stamp, str):
        try:
            moment = datetime.fromisoformat(stamp)
        except ValueError:
            return None
        return moment.timestamp() if moment.tzinfo else None
    value, fault, _ = reading_of(stamp)
    return None if fault else value / 1000 if value > MILLISECONDS_FROM else value


def decode(payload: bytes, path: str, time_field: str | None, quality_field: str | None) -> Reading:
    """The two fields are looked for in JSON objects only."""
    try:
        document = json.loads(payload)
    except (ValueError, RecursionError):
        try:
            document = float(payload)  # Such as +1.5 or .5
        except ValueError:
            return Reading(fault="the payload is neither a number nor JSON")
    if (value := _field(document, path)) is ABSENT:
        return Reading(fault="the payload has no such field")
    stamp = None
    if isinstance(document, dict):
        if quality_field:
            quality = _field(document, quality_field)
            if quality is ABSENT:
                return Reading(fault=f"the payload has no {quality_field!r}")
            if not (quality is True or quality == 192 or str(quality).lower() in ("good", "ok")):
                return Reading(fault=f"its quality is {json.dumps(quality)[:40]}")
        if time_field and (stamp := _unix_time(_field(document, time_field))) is None:
            return Reading(fault=f"{time_field!r} is neither a Unix time nor ISO 8601 with a zone")
    return reading_of(value, stamp)


def encode(values: Mapping[str, float]) -> str:
    """One payload, from the values by their paths."""
    document: dict[str, Any] = {}
    for path, value in values.items():
        if not path:
            return json.dumps(value)
        *outer, last = path.split(".")
        table = document
        for key in outer:
            table = table.setdefault(key, {})
        table[last] = value
    return json.dumps(document)
