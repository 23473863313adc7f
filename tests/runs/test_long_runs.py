"""Segments, windows, dates and gaps."""

import json
import tracemalloc
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

import netdmpc
from netdmpc.report._page import contents
from netdmpc.runs._assessment import assess
from netdmpc.runs._recorder import Recorder
from tests.processes import cli
from tests.runs.records import add_newcomer, project, record, setting

ORIGIN = datetime(2027, 1, 1, tzinfo=UTC).timestamp()
SETS = {
    2: [setting("a", x_ref=[[k] for k in range(3000)], Q=[[5]])],
    10: [setting("a", u_max=[1e6])],
    20: [setting("a", u_max=[2e6]), setting("new", x_ref=[3])],
    1950: [setting("a", u_max=[3e6])],
}


def long_run(folder, **limits):
    recorder = Recorder(folder, project(first={"du_min": -0.6, "du_max": 0.6}, record=limits))
    add_newcomer(recorder)
    for step in range(2000):
        recorder.add(record(("a", "b", "new"), step, SETS.get(step, ()), stamp=ORIGIN + 900 * step))
    recorder.close("finished")
    return folder


@pytest.fixture(scope="module")
def plain(tmp_path_factory):
    return long_run(tmp_path_factory.mktemp("plain"))


@pytest.mark.parametrize("limits", [{}, {"segment_mb": 0.05}, {"keep_mb": 0.25}, {"keep_days": 2}])
def test_a_window_is_that_part_of_the_whole_also_when_the_rest_is_gone(plain, tmp_path, limits):
    whole, day = netdmpc.load_run(plain), netdmpc.load_run(long_run(tmp_path, **limits), last="24h")
    assert day.steps.tolist() == list(range(1904, 2000)) and day.summary["steps"] == 2000
    for name in ("a", "b", "new"):
        np.testing.assert_array_equal(day.x[name], whole.x[name][-96:])
        for key in ("x_ref", "u_max"):
            np.testing.assert_array_equal(day.setting(name, key), whole.setting(name, key)[-96:])
    assert day.setting("a", "x_ref")[0] == 1902 and day.setting("a", "u_max")[[45, 46], 0].tolist() == [
        2e6,
        3e6,
    ]
    np.testing.assert_array_equal(assess(day).cost, assess(whole).cost[-96:])
    assert not assess(day).bad_input["a"].any()

    kept = netdmpc.load_run(tmp_path)
    pruned = any(key.startswith("keep") for key in limits)
    assert (kept.steps[0] > 0) == any(event["event"] == "pruned" for event in kept.events) == pruned
    assert json.loads((tmp_path / "run.json").read_text())["format"] == 1 + bool(limits)
    assert (tmp_path / "segments").exists() == bool(limits)
    if "keep_mb" in limits:
        assert sum(path.stat().st_size for path in tmp_path.rglob("*.csv")) < 0.25e6
    if "keep_days" in limits:
        assert 2 * 96 <= len(kept.steps) <= 3 * 96


@pytest.mark.parametrize(
    "window",
    [
        {"since": 96, "until": "192"},
        {"since": "24h", "until": timedelta(days=2)},
        {"since": "2027-01-02", "until": "2027-01-03T01:00+01:00"},
        {"last": "1 d", "until": datetime(2027, 1, 3)},
    ],
)
def test_steps_durations_and_dates_name_the_same_window(plain, window):
    run = netdmpc.load_run(plain, **window)
    assert run.steps.tolist() == list(range(96, 192)) and run.stamps[0] == np.datetime64("2027-01-02")
    assert run.to_dataframe().loc["2027-01-02 00:15", ("a", "x1")] == 97.25


def test_a_bad_window_is_named_and_an_empty_one_opens(plain):
    assert "last: 'soon'" in cli("report", plain, "--last", "soon", expect=2).stderr
    for window in ({"since": "02/03/2027"}, {"since": 5, "last": 5}, {"since": 5, "until": 2}, {"last": 0}):
        with pytest.raises(netdmpc.InputError, match=next(iter(window))):
            netdmpc.load_run(plain, **window)
    assert contents(netdmpc.load_run(plain, since="2030-01-01"))["headline"] == "No step was recorded"


def test_loading_takes_little_more_than_the_arrays(plain):
    tracemalloc.start()
    netdmpc.load_run(plain)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6


def test_a_live_run_has_its_summary(tmp_path):
    recorder = Recorder(tmp_path, project())
    for step in range(3):
        recorder.add(record("ab", step))
        recorder.flush_if_due(10 * step)
    recorder._disk.settle()
    assert json.loads((tmp_path / "run.json").read_text())["summary"]["steps"] == 3
    assert netdmpc.load_run(tmp_path).summary["solved_steps"] == 3
    recorder.close("stopped")
