"""A new run in the place of one whose project has changed."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError
from netdmpc.model._project import Project
from netdmpc.net._messages import Checkpoint
from netdmpc.project._addition import with_addition
from netdmpc.project._loading import read_project
from netdmpc.project._writer import project_table
from netdmpc.runs import _format as names
from netdmpc.runs._description import fingerprint
from netdmpc.runs._standing import Standing
from netdmpc.runs._state import Shared, State

MOVING = f"{names.EARLIER}/moving"
# With one of these changed, the old step numbers mean other times.
TIMING = ("sample_time", "start")
Table = dict[str, Any]


def put_aside(folder: Path) -> str:
    """Inside the folder, which may be a mount, or the only place to write. A crash leaves it to finish."""
    (folder / MOVING).mkdir(parents=True, exist_ok=True)
    for name in (*names.FILES, names.SEGMENTS, names.SPARE):
        if (folder / name).exists():
            (folder / name).rename(folder / MOVING / name)
    for site in names.site_folders(folder):
        (folder / MOVING / names.SITES).mkdir(exist_ok=True)
        site.rename(folder / MOVING / names.SITES / site.name)
    taken = [int(path.name) for path in (folder / names.EARLIER).iterdir() if path.name.isdecimal()]
    place = f"{names.EARLIER}/{max(taken, default=0) + 1}"
    (folder / MOVING).rename(folder / place)
    return place


def _extended(project: Project, additions: list[Table]) -> tuple[Project, list[Table]]:
    """With the additions that fit it, and those."""
    kept = []
    for addition in additions:
        with suppress(InputError):
            if addition["name"] not in project.subsystems:
                project = with_addition(project, addition)
            kept.append(addition)
    return project, kept


def _shapes(project: Project) -> dict[str, str]:
    """By address, a digest of the signals and links, without any model or weight."""
    tables = project_table(project, own=())
    parts = {name: fingerprint(table | {"connected": None}) for name, table in tables["subsystems"].items()}
    return parts | {r.address: fingerprint(tables[r.table][r.name]) for r in project.couplings}


def _edition(project: Table, address: str, key: str) -> list[Any]:
    """All that the file says about one key."""
    kind, _, name = address.partition(".")
    table = project["subsystems"].get(address) or project.get(kind, {}).get(name, {})
    key, events = key.partition(".")[0], project.get("events", ())
    return [table.get(key), *(e for e in events if e["subsystem"] == address and key in e.get("set", ()))]


def carried_over(
    state: State, standing: Standing, old: Table | None, new: Table, project: Project
) -> tuple[State, Standing]:
    """What still fits. A `set` holds on, unless the file now says something else about its key."""
    project, additions = _extended(project, state.additions)
    before = None
    with suppress(InputError):
        before = _extended(read_project(old, names.RUN), state.additions)[0] if old else None
    old, shapes, earlier = old or {}, _shapes(project), _shapes(before) if before else {}
    timed = all(old.get(key, new.get(key) if not old else None) == new.get(key) for key in TIMING)
    alike = {address for address, shape in shapes.items() if timed and earlier.get(address) == shape}

    def holding(address: str, values: Any) -> Table:
        given = values.items() if address in alike else ()
        return {k: v for k, v in given if _edition(old, address, k) == _edition(new, address, k)}

    events = []
    for event in standing.events:
        if event["event"] == "set":
            if values := holding(event["subsystem"], event["values"]):
                events.append(event | {"values": values})
        elif timed if event["event"] == "clock" else event["subsystem"] in project.subsystems:
            events.append(event)
    result = State(additions=additions, pending=state.pending * timed, epoch=state.epoch)
    if timed and project.sites:
        result.shared = Shared(origin=state.shared.origin, reached=state.shared.reached)
    if (last := state.checkpoint) is None:
        return result, Standing(events)

    applied, absent = {}, []
    for name, part in project.subsystems.items():
        was, u = before.subsystems.get(name) if before else None, last.applied.get(name)
        fits = u is not None and u.shape == part.u_prev.shape and (was is None or was.inputs == part.inputs)
        applied[name] = u if fits and u is not None else part.u_prev
        known = u is not None and (was is None or was.connected == part.connected)
        if name in last.absent if known else not part.connected:
            absent.append(name)
    whole = alike >= project.subsystems.keys() == last.applied.keys()
    estimated = whole and all(old.get(key) == new.get(key) for key in ("time", "discretisation", "control"))
    changes: Table = {
        "absent": absent,
        "applied": applied,
        "overrides": {a: kept for a, values in last.overrides.items() if (kept := holding(a, values))},
        "schedules": {a: kept for a, values in last.schedules.items() if (kept := holding(a, values))},
        # An input that an operator holds must not move because a weight has changed.
        "manual": {n: u for n, u in last.manual.items() if applied.get(n) is last.applied.get(n)},
        "tunings": {a: kept for a, values in last.tunings.items() if (kept := holding(a, values))},
        "plant": last.plant if whole and old.get("plant") == new.get("plant") else None,
        "estimates": last.estimates if estimated else {},
        "history": {name: rows for name, rows in last.history.items() if name in alike and whole},
    }
    result.checkpoint = last.model_copy(update=changes) if timed else Checkpoint(step=0, **changes)
    return result, Standing(events)
