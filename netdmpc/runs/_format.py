"""The format of a run folder."""

import json
import re
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError
from netdmpc._plant_settings import without_secrets

# A folder has the format of its project.
FORMAT = 2
RUN, TRAJECTORY, ESTIMATES, STEPS, EVENTS, STATE, REPORT = FILES = (
    "run.json",
    "trajectory.csv",
    "estimates.csv",
    "steps.csv",
    "events.jsonl",
    "state.msgpack",
    "report.html",
)
HEADERS = {
    TRAJECTORY: "step,time,subsystem,signal,value\n",
    # Only written where there are any.
    ESTIMATES: "step,time,subsystem,signal,value\n",
    STEPS: "step,subsystem,status,iterations,exchanges,residual,latency_ms,deadline_ms\n",
    EVENTS: "",
}
# A spreadsheet takes a cell that begins with one of these for a formula, or drops the apostrophe.
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")


def cell(text: str) -> str:
    """A name as a CSV cell that stays text."""
    if text.lstrip(" ").startswith(FORMULA_STARTS):
        text = "'" + text
    return '"' + text.replace('"', '""') + '"' if any(mark in text for mark in ',;"\r\n\t') else text


def name_in(text: str) -> str:
    """The inverse of `cell`, once the CSV reader has removed the quotes."""
    return text.removeprefix("'")


def read_description(folder: Path) -> dict[str, Any]:
    path = folder / RUN
    try:
        description: dict[str, Any] = json.loads(path.read_text(encoding="utf-8-sig"))
        version, _ = description["format"], description["project"]
    except OSError as error:
        raise InputError(f"{folder}: is not a run folder: {RUN}: {error.strerror}") from None
    except (ValueError, KeyError, TypeError, RecursionError):
        raise InputError(f"{path}: is damaged, or is not from netdmpc") from None
    if version not in range(1, FORMAT + 1):
        raise InputError(f"{path}: format: is {version!r}, and this netdmpc reads up to {FORMAT}; upgrade it")
    if isinstance(project := description["project"], dict) and "plant" in project:
        project["plant"] = without_secrets(project["plant"])
    return description


def without_password(events: str, description: dict[str, Any]) -> str:
    """The lines of events from release 0.1 quote the endpoint whole."""
    endpoint = str(description["project"].get("plant", {}).get("endpoint", ""))
    user, mark, host = (re.escape(json.dumps(part)[1:-1]) for part in endpoint.rpartition("@"))
    return re.sub(f"({user}):.*?(@{host})", r"\1\2", events) if mark else events
