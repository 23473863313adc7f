"""The state as far as the records tell it, for when every copy is lost."""

from pathlib import Path
from typing import Any

import numpy as np

from netdmpc.model._project import Project
from netdmpc.net._messages import Checkpoint, Command
from netdmpc.runs._lines import Event
from netdmpc.runs._reading import read_folder
from netdmpc.runs._recording import Recording
from netdmpc.runs._segments import segment_path, segments
from netdmpc.runs._standing import standing_after
from netdmpc.runs._state import State
from netdmpc.runs._window import Window, last_step

# How far back to look for an input, where a tear has taken the last ones.
LOOK_BACK = 1000


def rebuilt_state(folder: Path, project: Project | None) -> State:
    segment = segments(folder)[-1]
    standing = standing_after(segment_path(folder, segment)).events
    additions = [event["addition"] for event in standing if event["event"] == "added"]
    # An epoch makes the broker wait for those that are still running, who then tell it theirs.
    state = State(epoch=1, segment=segment)
    run = read_folder(Recording, folder, project, Window(last=LOOK_BACK), strict=False, sites=False)
    state.additions = [a for a in additions if a["name"] in run._project.subsystems]
    step = max(last_step(folder, run._project, every_table=True), segment - 1)
    if step < 0:
        return state
    applied, absent = {}, []
    for name, part in run._project.subsystems.items():
        known = run.u[name][np.isfinite(run.u[name]).all(axis=1)]
        applied[name] = known[-1] if len(known) else part.u_prev
        moves = [e["event"] for e in run.events if e["event"].endswith("plug") and e["subsystem"] == name]
        # The last step may be torn, so the one before it counts too.
        seen = (run.status[name][-2:] != "").any() if len(run.steps) > 1 else part.connected
        if moves[-1] == "unplug" if moves else not seen:
            absent.append(name)
    state.checkpoint = Checkpoint(step=step, absent=absent, overrides={}, applied=applied, plant=None)
    # As commands, since only the gateway may have the models to read them with.
    state.pending = [
        (step + 1, Command(id=0, action="set", subsystem=e["subsystem"], values=_rest(e, step + 1, run)))
        for e in standing
        if e["event"] == "set" and e["subsystem"] in run._tables
    ]
    return state


def _rest(event: Event, step: int, run: Recording) -> dict[str, Any]:
    """A set's values, with forecasts cut to what is left of them at `step`."""
    signals, values = run._tables[event["subsystem"]].signals, dict(event["values"])
    for key, rows in values.items():
        if key in signals and isinstance(rows, list) and rows and isinstance(rows[0], list):
            values[key] = rows[min(max(step - event["step"], 0), len(rows) - 1) :]
    return values
