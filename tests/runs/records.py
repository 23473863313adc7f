"""Records as a gateway sends them, with values that tell their step."""

import numpy as np

from netdmpc.net._messages import Checkpoint, Record, Row
from netdmpc.project._addition import addition_of, with_addition
from netdmpc.project._loading import read_project

PART = {"A": 0.9, "B": 1, "Q": 1, "R": 1, "u_min": -1e9, "u_max": 1e9}
ODD = 'b, "two"\nlines'


def project(names=("a", "b"), first=None, **tables):
    parts = dict.fromkeys(names, PART) | {names[0]: PART | (first or {})}
    data = {"sample_time": 900, "horizon": 3, "time": "discrete", "subsystems": parts}
    return read_project(data | tables, "project.toml")


def record(names, step, events=(), overrides=None, **more):
    rows = {n: Row(x=np.array([step + 0.25]), u=np.array([step / 2]), status="solved") for n in names}
    applied = {name: row.u for name, row in rows.items()}
    checkpoint = Checkpoint(step=step, absent=[], overrides=overrides or {}, applied=applied, plant=None)
    events = [{"step": step} | event for event in events]
    return Record(
        step=step, rows=rows, cost=1, deadline_ms=None, events=events, checkpoint=checkpoint, **more
    )


def setting(name, **values):
    return {"event": "set", "subsystem": name, "values": values}


def add_newcomer(recorder):
    addition = addition_of(project(["new"]), "new")
    recorder.add_addition(addition, with_addition(recorder.project, addition))
