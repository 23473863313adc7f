"""Gathering what a gateway goes on from, out of an earlier run whose sites may have been others."""

from pathlib import Path
from typing import Any

from netdmpc.model._project import Project
from netdmpc.runs import _format as names
from netdmpc.runs._rebuilding import rebuilt_state
from netdmpc.runs._segments import segment_path
from netdmpc.runs._standing import Standing, standing_after
from netdmpc.runs._state import State, read_state

BY_ADDRESS = ("overrides", "schedules", "tunings", "manual", "estimates", "history")


def inherited(
    earlier: Path, old: dict[str, Any] | None, project: Project, site: str | None
) -> tuple[State, Standing]:
    """For the gateway of `site`. Each subsystem's part is from the gateway that had it."""
    folders = names.site_folders(earlier) or [earlier]
    states = {folder: read_state(folder)[0] or rebuilt_state(folder, None) for folder in folders}
    same = earlier if site is None else names.site_folder(earlier, site)
    base = same if same in states else max(folders, key=lambda folder: states[folder].step)
    had = {
        name: folder
        for other, table in (old or {}).get("sites", {}).items()
        if (folder := names.site_folder(earlier, other)) in states
        for name in table["subsystems"]
    }
    own = project.subsystems if site is None else project.sites[site].subsystems
    source = {name: had.get(name, base) for name in own}
    for rows in project.couplings:
        if holders := [source[name] for name in rows.members if name in source]:
            source[rows.address] = base if base in holders else holders[0]

    result, events = State(), []
    changes: dict[str, Any] = {key: {} for key in (*BY_ADDRESS, "applied")} | {"absent": []}
    for folder, state in states.items():
        result.pending += [
            (due, c)
            for due, c in state.pending
            if source.get(c.subsystem, base) == folder and (c.subsystem in source or not c.subsystem)
        ]
        events += [
            event
            for event in standing_after(segment_path(folder, state.segment)).events
            if (folder == base if event["event"] == "clock" else source.get(event["subsystem"]) == folder)
        ]
        if (last := state.checkpoint) is None:
            continue
        for key in BY_ADDRESS:
            changes[key] |= {a: value for a, value in getattr(last, key).items() if source.get(a) == folder}
        changes["applied"] |= {name: u for name, u in last.applied.items() if had.get(name, base) == folder}
        changes["absent"] += [name for name in last.absent if had.get(name, base) == folder]
    if (last := states[base].checkpoint) is not None:
        result.checkpoint = last.model_copy(update=changes | ({} if base == same else {"plant": None}))
    return result, Standing(events)
