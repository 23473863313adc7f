"""A run as arrays, plots and a page."""

import os
import re
import shutil
import subprocess

import pytest

import netdmpc
from netdmpc import examples
from netdmpc.project._loading import load_project
from netdmpc.runs._recorder import Recorder
from tests.processes import cli
from tests.runs.test_run_folder import odd_run

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
FLAGS += ["--disable-background-networking", "--disable-component-update"]
FLAGS += ["--host-resolver-rules=MAP * ~NOTFOUND", *["--no-sandbox"] * (os.geteuid() == 0)]


def in_browser(page, profile):
    """The page once its scripts have run, and what they wrote to the console."""
    command = [CHROMIUM, *FLAGS, "--enable-logging=stderr", "--virtual-time-budget=20000", "--dump-dom"]
    command += [f"--user-data-dir={profile}", page.as_uri()]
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


def test_a_run_gives_arrays_a_table_and_a_figure():
    run = netdmpc.simulate(netdmpc.load(examples.path("power")), 10)
    assert (
        run.x["area1"].shape == (10, 4)
        and run.to_dataframe().loc[6.0, ("area1", "pref")] == run.u["area1"][6, 0]
    )
    assert {"area2", "x_ref", "u_max"} <= {trace.name for trace in run.plot("area2").data}
