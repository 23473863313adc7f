"""Run folders of release 0.1 hold a password that was given in the project, and their events quote it."""

import json
import re
from pathlib import Path

from netdmpc._files import replace_file
from netdmpc._plant_settings import Held
from netdmpc.runs import _format as names
from netdmpc.runs._description import Description, encoded
from netdmpc.runs._lines import Event


def _holds_one(description: Description) -> bool:
    return any(isinstance(value, Held) for value in description["project"].get("plant", {}).values())


def _cleaned(line: str, description: Description) -> str:
    """A line of JSON. It keeps its length, since the state has the sizes of the files."""
    endpoint = description["project"]["plant"].get("endpoint", "")
    user, mark, host = (re.escape(json.dumps(part)[1:-1]) for part in endpoint.rpartition("@"))
    return re.sub(f"({user}):.*?(@{host})", r"\1\2", line).ljust(len(line)) if mark else line


def without_passwords(events: list[Event], description: Description | None) -> list[Event]:
    if description is None or not _holds_one(description):
        return events
    return [json.loads(_cleaned(json.dumps(event), description)) for event in events]


def remove_passwords(folder: Path, description: Description) -> None:
    """run.json is last, so that a crash leaves the sign that there is work to do."""
    if not _holds_one(description):
        return
    if (events := folder / names.EVENTS).exists():
        lines = events.read_bytes().decode("latin-1").split("\n")
        replace_file(events, "\n".join(_cleaned(line, description) for line in lines).encode("latin-1"))
    (folder / names.REPORT).unlink(missing_ok=True)
    for name in reversed(names.copies(names.RUN)):
        if (folder / name).exists():
            replace_file(folder / name, encoded(description), durable=True)
