"""Opening a run folder, or a window of it, whatever has happened to its files."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from netdmpc._errors import InputError
from netdmpc.model._project import Project
from netdmpc.project._addition import with_addition
from netdmpc.project._loading import read_project
from netdmpc.runs import _format as names
from netdmpc.runs._arrays import Arrays
from netdmpc.runs._description import read_description
from netdmpc.runs._lines import Event, Lines
from netdmpc.runs._passwords import without_passwords
from netdmpc.runs._recording import Recording
from netdmpc.runs._salvage import stand_in
from netdmpc.runs._segments import covering, segment_path, shortfalls
from netdmpc.runs._standing import Standing
from netdmpc.runs._state import read_state
from netdmpc.runs._totals import Totals, together
from netdmpc.runs._window import Window

log = logging.getLogger("netdmpc")
Kind = TypeVar("Kind", bound=Recording)
ALIKE_EVERYWHERE = ("set", "plug", "unplug", "clock", "stopping")


def read_folder(
    kind: type[Kind],
    folder: Path,
    given: Project | None,
    window: Window,
    strict: bool = True,
    sites: bool = True,
) -> Kind:
    """`given` takes the place of the folder's project. If `strict`, it must fit the records.

    Without `sites`, the folders of the sites are passed over.
    """
    description, damaged = read_description(folder)
    losses = [f"{' and '.join(damaged)} could not be read"] * bool(damaged)
    project = given or (description and read_project(description["project"], str(folder / names.RUN)))
    modelled = bool(project)
    if not project:
        project = stand_in(folder)
        losses.append(
            "without the project all signals count as states; `netdmpc report --project` supplies it"
        )
    within = names.site_folders(folder) if sites else []
    states = {place: read_state(place)[0] for place in (folder, *within)}
    state, head = states[folder], description or {}
    summary = head.get("summary") or Totals().summary()
    totals = [found.totals for place in within if (found := states[place])]
    if state and head.get("state", "running") == "running":
        summary = (together(totals) if totals else state.totals).summary()

    first, end = window.steps(folder, project)
    lines = Lines()
    # From one step earlier: what was noted while waiting for a step is filed with the one before.
    pieces = {place: covering(place, max(first - 1, 0), end) for place in states}
    segments = [segment for own in pieces.values() for segment in own]
    standing, events = _events(lines, pieces[folder], first, end)
    if within:
        site_at = {names.site_folder(folder, site): site for site in project.sites}
        of_sites = {site_at.get(p, p.name): _events(lines, pieces[p], first, end) for p in within}
        standing += _merged({site: found[0] for site, found in of_sites.items()})
        events += _merged({site: found[1] for site, found in of_sites.items()})
    events = without_passwords(events, description)
    told = standing + events
    additions = [event.get("addition") for event in told if event["event"] == "added"]
    if state and end is None:
        additions += state.additions
    project = _completed(project, additions, told) if modelled else project

    from_zero = not first and segments[0] == folder and head.get("format") == 1 and "follows" not in head
    arrays = Arrays(project, segments, first, end, from_zero)
    if given and strict and arrays.strangers:
        stranger = min(arrays.strangers)
        raise InputError(f"{folder}: the run's files are damaged, or do not fit the project: {stranger!r}")
    skipped = sorted(str(path.relative_to(folder)) for path in lines.skipped | arrays.lines.skipped)
    losses += [f"{name} has lines that could not be read" for name in skipped]
    for place, found in states.items():
        if found and (current := segment_path(place, found.segment)) in segments:
            short = shortfalls(current, found.sizes or {})
            losses += [f"{(current / name).relative_to(folder)} is cut short" for name in short]
    for loss in losses * strict:
        log.warning("%s: %s", folder, loss)
    step = int(arrays.steps[0]) if len(arrays.steps) else first
    events += [{"step": step, "event": "damaged", "detail": loss} for loss in losses]
    opening = [segment for own in pieces.values() for segment in own[:2]]
    before = Arrays(project, opening, step - 1, step) if step else None
    return kind(
        project, head.get("state", "interrupted"), summary, standing * modelled, events, arrays, before
    )


def _events(
    lines: Lines, segments: Sequence[Path], first: int, end: int | None
) -> tuple[list[Event], list[Event]]:
    """Those from before the window that still hold, and those within it."""
    standing, within = Standing(lines.events(segments[0] / names.STANDING)), []
    for segment in segments:
        for event in lines.events(segment / names.EVENTS):
            if event["step"] < first:
                standing.add(event)
            elif end is None or event["step"] < end:
                within.append(event)
    return standing.events, within


def _merged(sites: dict[str, list[Event]]) -> list[Event]:
    """In the order of the steps. A change that several sites made alike is told once."""
    events, teller = [], dict[str, str]()
    for site, own in sites.items():
        for event in own:
            if event["event"] not in ALIKE_EVERYWHERE:
                events.append(event | {"noted_by": site})
            elif teller.setdefault(repr(event | {"at": None}), site) == site:
                events.append(event)
    return sorted(events, key=lambda event: event["step"])


def _completed(project: Project, additions: Sequence[Any], events: Sequence[Event]) -> Project:
    """With what was added while running, and tied to the wall clock as the gateway had it."""
    for addition in additions:
        # One that is damaged, or builds on one that is lost, leaves its rows to be reported as unreadable.
        with suppress(InputError, KeyError, TypeError):
            if addition["name"] not in project.subsystems:
                project = with_addition(project, addition)
    origins = [event["origin"] for event in events if event["event"] == "clock" and "origin" in event]
    if origins:
        project = project.anchored(origins[-1])
    return project
