"""Making a folder ready to record in: afresh, after a restart, or after the project has changed."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError
from netdmpc._files import replace_file
from netdmpc.model._project import Project
from netdmpc.runs import _format as names
from netdmpc.runs._description import Description, identity, read_description
from netdmpc.runs._inheritance import inherited
from netdmpc.runs._lines import trim
from netdmpc.runs._passwords import remove_passwords
from netdmpc.runs._rebuilding import rebuilt_state
from netdmpc.runs._segments import remove, segment_path, segments, shortfalls
from netdmpc.runs._standing import Standing, standing_after
from netdmpc.runs._state import State, read_state
from netdmpc.runs._succession import MOVING, carried_over, put_aside


@dataclass
class Start:
    state: State = field(default_factory=State)
    standing: Standing = field(default_factory=Standing)
    # Keys for run.json, and events to note.
    description: Description = field(default_factory=dict)
    notes: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    # Whether `standing` is from an earlier run, and not yet in this folder.
    begins: bool = False


def check_free(folder: Path, overwrite: bool) -> None:
    if not overwrite and any((folder / name).exists() for name in names.FILES):
        raise InputError(f"{folder}: holds a run already; choose another folder, or give --overwrite")


def open_folder(folder: Path, project: Project, new: Description, overwrite: bool, resume: bool) -> Start:
    if (folder / MOVING).exists():
        put_aside(folder)
    if resume and not overwrite and names.holds_run(folder):
        old, damaged = read_description(folder)
        if old is None or old.get("state") != "finished":
            return _go_on(folder, project, new, old, damaged)
    check_free(folder, overwrite)
    _clear(folder)
    return Start()


def open_site(top: Path, site: str, project: Project, new: Description, follows: str | None) -> Start:
    """After `top`, whose opening has decided whether the run goes on."""
    folder = names.site_folder(top, site)
    if names.holds_run(folder):
        start = _go_on(folder, project, new, *read_description(folder))
        start.notes = [note for note in start.notes if note[0] != "resumed"]
        return start
    _clear(folder)
    if follows is None or not names.holds_run(earlier := top / follows):
        return Start()
    description, _ = read_description(earlier)
    old = description["project"] if description else None
    state, standing = carried_over(*inherited(earlier, old, project, site), old, new["project"], project)
    return Start(state, standing, {"follows": f"../../{follows}"}, begins=True)


def _erase(folder: Path) -> None:
    for first in segments(folder):
        remove(folder, first)
    for name in (*names.FILES, *names.copies(names.RUN), *names.copies(names.STATE)):
        (folder / name).unlink(missing_ok=True)


def _clear(folder: Path) -> None:
    for site in names.site_folders(folder):
        _erase(site)
        for place in (site / names.SPARE, site / names.SEGMENTS, site, site.parent):
            with suppress(OSError):  # Someone's own files may be in it.
                place.rmdir()
    _erase(folder)
    for name in (names.TRAJECTORY, names.STEPS, names.EVENTS):
        (folder / name).write_text(names.HEADERS[name], encoding="utf-8")


def _go_on(
    folder: Path, project: Project, new: Description, old: Description | None, damaged: list[str]
) -> Start:
    if old:
        remove_passwords(folder, old)
    state, lost = read_state(folder)
    ours = identity(new["project"])
    same = ours == (identity(old["project"]) if old else (state and state.project) or ours)
    losses = []
    if damaged:
        outcome = "the spare took its place" if old else "the broker's project takes its place"
        losses.append(f"{' and '.join(damaged)} could not be read; {outcome}")
    if state is None:
        state = rebuilt_state(folder, project if same else None)
        losses.append(
            f"{' and '.join(lost)} could not be read; inputs, additions and sets are taken from the records,"
            " and the estimates, a simulated plant's state, waiting commands and the summary are lost"
        )
    elif lost:
        losses.append(f"{lost[0]} could not be read; the spare took its place")
    if same:
        losses += _mend(folder, state)
    notes: list[tuple[str, dict[str, Any]]] = [("damaged", {"detail": loss}) for loss in losses]
    standing = standing_after(segment_path(folder, state.segment))
    if same:
        kept: Description = {key: old[key] for key in ("started", "follows") if old and key in old}
        kept["format"] = max(new["format"], old["format"] if old else names.FORMAT if state.segment else 1)
        told = {event["subsystem"] for event in standing.events if event["event"] == "added"}
        notes += [
            ("added", {"subsystem": addition["name"], "addition": addition})
            for addition in state.additions
            if addition["name"] not in told
        ]
        return Start(state, standing, kept, [*notes, ("resumed", {})])
    if project.sites:
        # The sites take over the rest when their folders are opened.
        state.shared.reached, state.checkpoint, state.pending, standing = state.step, None, [], Standing()
    elif names.site_folders(folder):
        epoch = state.epoch
        state, standing = inherited(folder, old and old["project"], project, None)
        state.epoch = epoch
    state, standing = carried_over(state, standing, old and old["project"], new["project"], project)
    earlier = put_aside(folder)
    _clear(folder)
    detail = f"the project has changed, so a new run begins; the last one is in {earlier}"
    return Start(
        state, standing, {"follows": earlier}, [*notes, ("new_run", {"detail": detail})], begins=True
    )


def _mend(folder: Path, state: State) -> list[str]:
    """Cut the records back to the state, since the gateway sends the rest again. Tells what is missing."""
    for first in segments(folder):
        if first > state.segment:
            remove(folder, first)
    for place in (folder, folder / names.SPARE):
        for name in (names.RUN, names.STATE):
            for partial in place.glob(f".{name}.????????"):
                partial.unlink()
    segment = segment_path(folder, state.segment)
    earlier = [first for first in segments(folder) if first < state.segment]
    if (
        earlier
        and segment.exists()
        and (state.sizes is None or names.STANDING in shortfalls(segment, state.sizes))
    ):
        # Or every later segment would lack what this one has lost.
        replace_file(segment / names.STANDING, standing_after(segment_path(folder, earlier[-1])).encoded())
    losses = [
        f"{(segment / name).relative_to(folder)} lost its last {count} bytes"
        for name, count in shortfalls(segment, state.sizes or {}).items()
    ]
    for name in names.HEADERS:
        counted = state.sizes is not None and name in names.TABLES
        trim(segment / name, (state.sizes or {}).get(name, 0) if counted else None)
    return losses
