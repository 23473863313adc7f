"""The files of a run folder."""

import csv
import os

import numpy as np

import netdmpc
from netdmpc import examples
from tests.processes import cli

NAMES = ["<b>=1+1", "=1+1", "</script><img src=x>", "'quoted', \"twice\"\n", "$plotly"]


def odd_run(folder):
    part = {"A": 0.9, "B": 1, "Q": 1, "R": 1, "x0": 1, "u_min": -0.3, "states": ["@x"], "inputs": ["-u"]}
    events = [
        {"step": 2, "subsystem": NAMES[0], "action": "unplug"},
        {"step": 3, "subsystem": NAMES[2], "set": {"x_ref": 1, "u_min": None}},
    ]
    project = {
        "sample_time": 1,
        "horizon": 3,
        "time": "discrete",
        "subsystems": dict.fromkeys(NAMES, part),
        "events": events,
    }
    return netdmpc.simulate(netdmpc.Network.from_dict(project), 6, out=folder)


def test_names_are_harmless_in_a_spreadsheet_and_come_back_whole(tmp_path):
    run = odd_run(tmp_path)
    for file, columns in (("trajectory.csv", ("subsystem", "signal")), ("steps.csv", ("subsystem",))):
        with (tmp_path / file).open(newline="") as text:
            cells = {row[column] for row in csv.DictReader(text) for column in columns}
        assert NAMES[0] in cells and not any(cell[0] in "=+-@" for cell in cells)
    assert list(run.x) == NAMES and all(run.x[name][0] == 1 for name in NAMES)
    assert (
        np.isnan(run.u[NAMES[0]][2:]).all()
        and run.setting(NAMES[2], "u_min")[:, 0].tolist() == [-0.3] * 3 + [-np.inf] * 3
    )


def test_a_run_cut_off_in_mid_line_still_loads_and_reports(tmp_path):
    whole = netdmpc.simulate(netdmpc.load(examples.path("power")), 8, out=tmp_path)
    for name in ("trajectory.csv", "steps.csv", "events.jsonl"):
        os.truncate(tmp_path / name, (tmp_path / name).stat().st_size - 7)
    np.testing.assert_array_equal(netdmpc.load_run(tmp_path).x["area1"], whole.x["area1"])
    cli("report", tmp_path)
    assert "not a run folder" in cli("report", tmp_path / "nothing", expect=2).stderr
