"""Run folders as arrays, plots and a page."""

import csv
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import netdmpc
from netdmpc import examples
from netdmpc.net._keys import load_credentials
from netdmpc.project._loading import load_project
from netdmpc.runs._recorder import Recorder
from tests.processes import cli

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
STORED = Path(__file__).parent / "stored"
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


def in_browser(page, profile):
    """The page once its scripts have run, and what they wrote to the console."""
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run "
        "--disable-background-networking --disable-component-update --disable-sync"
    )
    flags += " --enable-logging=stderr --virtual-time-budget=20000 --dump-dom" + " --no-sandbox" * (
        os.geteuid() == 0
    )
    command = [
        CHROMIUM,
        *flags.split(),
        "--host-resolver-rules=MAP * ~NOTFOUND",
        f"--user-data-dir={profile}",
        page.as_uri(),
    ]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True)
    return done.stdout, [line for line in done.stderr.splitlines() if ":CONSOLE" in line]


@pytest.mark.skipif(not CHROMIUM, reason="Chromium is not installed")
@pytest.mark.parametrize("kind", ["odd names", "500 subsystems", "no steps"])
def test_the_report_draws_offline_with_no_console_error(kind, tmp_path):
    folder = tmp_path / "run"
    if kind == "odd names":
        odd_run(folder)
    elif kind == "no steps":
        Recorder(folder, load_project(examples.path("power"))).close("interrupted")
    else:
        netdmpc.simulate(examples.power_grid(500), 20, out=folder)
    cli("report", folder)
    page, console = in_browser(folder / "report.html", tmp_path / "profile")
    assert not console and '<body data-drawn="yes">' in page
    assert (folder / "report.html").stat().st_size < 20e6
    if kind == "odd names":
        shown = re.sub(r"<script.*?</script>|data-unformatted=\".*?\"", "", page, flags=re.DOTALL)
        assert "<img" not in shown and "<b>=1" not in shown
        assert re.search(r'class="legendtext"[^>]*>&lt;b&gt;=1\+1<', shown)


def test_a_run_cut_off_in_mid_line_still_loads_and_reports(tmp_path):
    whole = netdmpc.simulate(netdmpc.load(examples.path("power")), 8, out=tmp_path)
    for name in ("trajectory.csv", "steps.csv", "events.jsonl"):
        os.truncate(tmp_path / name, (tmp_path / name).stat().st_size - 7)
    np.testing.assert_array_equal(netdmpc.load_run(tmp_path).x["area1"], whole.x["area1"])
    cli("report", tmp_path)
    assert "not a run folder" in cli("report", tmp_path / "nothing", expect=2).stderr


def test_a_run_gives_arrays_a_table_and_a_figure():
    run = netdmpc.simulate(netdmpc.load(examples.path("power")), 10)
    assert (
        run.x["area1"].shape == (10, 4)
        and run.to_dataframe().loc[6.0, ("area1", "pref")] == run.u["area1"][6, 0]
    )
    assert {"area2", "x_ref", "u_max"} <= {trace.name for trace in run.plot("area2").data}


def test_what_format_1_stored_still_opens(tmp_path):
    folder = shutil.copytree(STORED / "format-1", tmp_path / "stored")
    run = netdmpc.load_run(folder / "run")
    assert run.state == "interrupted" and run.x["second"][:, 0].tolist() == pytest.approx(
        json.loads((folder / "second.json").read_text())
    )
    recorder = Recorder(folder / "run", load_project(folder / "project.toml"), resume=True)
    recorder.close("stopped")
    assert recorder.recorded == 3 and netdmpc.load_run(folder / "run").summary == run.summary
    (folder / "keys" / "operator.secret").chmod(0o600)
    assert (
        load_credentials(folder / "keys", "operator").public.decode()
        == json.loads((folder / "keys" / "operator.key").read_text())["public"]
    )
