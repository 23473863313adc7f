"""The format of a run folder."""

from pathlib import Path

from netdmpc._errors import InputError
from netdmpc.net._keys import slug

# A folder has the format of its project, until it has segments or skips steps.
FORMAT = 2
RUN, TRAJECTORY, ESTIMATES, STAMPS, AHEAD, STEPS, EVENTS, STANDING, STATE, REPORT, NEWS = FILES = (
    "run.json",
    "trajectory.csv",
    "estimates.csv",
    "stamps.csv",
    "ahead.csv",
    "steps.csv",
    "events.jsonl",
    "standing.jsonl",
    "state.msgpack",
    "report.html",
    "report.js",
)
SPARE, SEGMENTS, EARLIER, SITES = "spare", "segments", "earlier", "sites"
TABLES = (TRAJECTORY, ESTIMATES, STAMPS, AHEAD, STEPS)
# The files of a segment, in the order of writing: a step that a reader finds in STEPS is complete.
HEADERS = {
    STANDING: "",
    EVENTS: "",
    TRAJECTORY: "step,time,subsystem,signal,value\n",
    ESTIMATES: "step,time,subsystem,signal,value\n",
    STAMPS: "step,stamp\n",
    AHEAD: "step,subsystem,exchanges_before,exchanges_after\n",
    STEPS: "step,subsystem,status,iterations,exchanges,residual,latency_ms,deadline_ms\n",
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


def copies(name: str) -> tuple[str, str]:
    return name, f"{SPARE}/{name}"


def holds_run(folder: Path) -> bool:
    """By the names of its files, whatever is in them."""
    if (folder / SPARE / RUN).exists():
        return True
    return (folder / RUN).exists() and any((folder / name).exists() for name in (STATE, STEPS))


def site_folder(folder: Path, site: str) -> Path:
    return folder / SITES / slug(site)


def site_folders(folder: Path) -> list[Path]:
    """Those that are there, whatever the project says."""
    return sorted(filter(holds_run, (folder / SITES).glob("*")))


def check_format(path: Path, version: object) -> None:
    if version not in range(1, FORMAT + 1):
        raise InputError(f"{path}: format: is {version!r}, and this netdmpc reads up to {FORMAT}; upgrade it")
