"""Torn files and hung disks."""

import os
import random
import shutil
import threading

import numpy as np
import pytest

import netdmpc
from netdmpc.broker._broker import Broker
from netdmpc.net._codec import pack
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._messages import Command
from netdmpc.report._page import contents
from netdmpc.runs import _disk
from netdmpc.runs._recorder import Recorder
from tests.processes import until
from tests.runs.records import ODD, add_newcomer, project, record, setting

STEPS = 40
OVERRIDES = {"a": {"x_ref": (3, np.arange(1.0, 61.0)[:, None])}}


def recorded(folder, plan):
    recorder = Recorder(folder, plan)
    add_newcomer(recorder)
    for step in range(STEPS):
        events = [setting("a", x_ref=OVERRIDES["a"]["x_ref"][1].tolist())] * (step == 3)
        recorder.add(record(recorder.project.subsystems, step, events, OVERRIDES, stamp=1.8e9 + 900 * step))
    recorder.state.epoch = 7
    recorder.hold(STEPS, Command(id=1, action="unplug", subsystem="a"))
    recorder.close("interrupted")
    return recorder


def tear(path, draw):
    size = path.stat().st_size
    os.truncate(path, draw.choice([0, draw.randint(0, size), max(size - draw.randint(1, 60), 0)]))
    if draw.random() < 0.5:
        os.truncate(path, size)


def assert_nothing_false(run):
    for name, x in run.x.items():
        known = np.isfinite(x[:, 0])
        assert (x[known, 0] == run.steps[known] + 0.25).all(), name


def test_a_folder_that_is_torn_all_over_opens_and_goes_on(tmp_path, pytestconfig):
    plans = [project(), project(("a", ODD)), project(record={"segment_mb": 0.003})]
    for k, plan in enumerate(plans):
        recorded(tmp_path / str(k), plan)
    for seed in range(pytestconfig.getoption("tears")):
        draw, plan = random.Random(seed), plans[seed % 3]
        folder = shutil.copytree(tmp_path / str(seed % 3), tmp_path / "torn")
        for share in (1 if seed % 2 else 0.6, 0.3):
            for path in sorted(folder.rglob("*.*")):
                if draw.random() < share:
                    tear(path, draw)
            assert_nothing_false(run := netdmpc.load_run(folder))
            assert "<h1" in contents(run)["verdict"]

            broker = Broker(plan, Endpoint("127.0.0.1"), folder)
            with broker._cleanup:
                names, first = list(broker.recorder.project.subsystems), broker.recorder.recorded + 1
                for step in range(first, first + 3):
                    broker._record([first, pack(record(names, step))])
                broker.recorder.close("interrupted")
            assert broker.recorder.error is None
            assert_nothing_false(run := netdmpc.load_run(folder))
            for name in names:
                assert run.u[name][-3:, 0].tolist() == [step / 2 for step in range(first, first + 3)], seed
            assert netdmpc.load_run(folder, last=2).steps.tolist() == [first + 1, first + 2]
        shutil.rmtree(folder)


def losses(folder):
    return " ".join(e["detail"] for e in netdmpc.load_run(folder).events if e["event"] == "damaged")


@pytest.mark.parametrize("place", ["", "spare"])
def test_damage_to_one_copy_loses_nothing(tmp_path, place):
    before = recorded(tmp_path, project()).state
    (tmp_path / place / "run.json").write_bytes(b"")
    state = tmp_path / place / "state.msgpack"
    state.write_bytes(state.read_bytes().replace(np.float64(7).tobytes(), bytes(8)))
    recorder = Recorder(tmp_path, project(), resume=True)
    recorder.close("stopped")
    assert recorder.state.packed() == before.packed()
    assert place or ("run.json" in losses(tmp_path) and "state.msgpack" in losses(tmp_path))


def test_without_any_state_the_records_tell_where_to_go_on(tmp_path):
    recorded(tmp_path, project())
    for path in tmp_path.rglob("state.msgpack"):
        path.write_bytes(b"")
    os.truncate(tmp_path / "trajectory.csv", (tmp_path / "trajectory.csv").stat().st_size - 3)
    recorder = Recorder(tmp_path, project(), resume=True)
    recorder.close("stopped")
    state = recorder.state
    assert {name: u.tolist() for name, u in state.checkpoint.applied.items()} == {
        "a": [19.5],
        "b": [19.5],
        "new": [19.0],
    }
    assert [addition["name"] for addition in state.additions] == ["new"]
    ((due, command),) = state.pending
    assert due == STEPS and command.values["x_ref"][0] == [STEPS - 3 + 1]
    assert "estimates" in losses(tmp_path)


def test_without_any_project_the_signals_still_open(tmp_path):
    recorded(tmp_path, project())
    for path in tmp_path.rglob("run.json"):
        path.write_bytes(bytes(100))
    run = netdmpc.load_run(tmp_path)
    assert run.x["a"][4].tolist() == [4.25, 2] and run.time[1] == 900 and "--project" in losses(tmp_path)


def test_a_hung_sync_holds_up_nothing_and_loses_nothing(tmp_path, monkeypatch):
    recorder, released, fsync = Recorder(tmp_path, project()), threading.Event(), os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: released.wait() and fsync(file))
    try:
        for step in range(20):
            recorder.add(record("ab", step))
            recorder.flush_if_due(step)
        assert recorder.secured == -1
        with monkeypatch.context() as patch:
            patch.setattr(_disk, "HUNG_SECONDS", 0)
            recorder.flush_if_due(100)
        assert recorder.secured == 19 and "does not answer" in recorder.error
    finally:
        released.set()
    until(lambda: netdmpc.load_run(tmp_path).summary["steps"] == 20)
    recorder.close("stopped")
    run = netdmpc.load_run(tmp_path)
    assert len(run.steps) == 20 and [e["event"] for e in run.events] == ["disk_failed", "disk_recovered"]


def test_a_step_is_synced_before_it_counts_as_secured(tmp_path, monkeypatch):
    recorder, synced, fsync = Recorder(tmp_path, project()), {}, os.fsync

    def noting(file):
        fsync(file)
        synced[os.fstat(file).st_ino] = os.fstat(file).st_size

    monkeypatch.setattr(os, "fsync", noting)
    recorder.add(record("ab", 0, [setting("a", x_ref=[1])]))
    recorder.flush()
    until(lambda: recorder.secured == 0)
    for name in ("trajectory.csv", "steps.csv", "events.jsonl", "state.msgpack", "spare/state.msgpack", "."):
        found = (tmp_path / name).stat()
        assert synced[found.st_ino] == found.st_size, name
    recorder.close("stopped")


def test_a_torn_list_of_what_still_holds_is_made_anew(tmp_path):
    plan = project(record={"segment_mb": 0.003})
    recorded(tmp_path, plan)
    max(tmp_path.glob("segments/*/standing.jsonl")).write_bytes(b"")
    assert "standing.jsonl is cut short" in losses(tmp_path)
    Recorder(tmp_path, plan, resume=True).close("stopped")
    assert netdmpc.load_run(tmp_path, last=1).setting("a", "x_ref").item() == STEPS - 3


def test_a_table_that_was_saved_in_another_way_is_not_taken_for_torn(tmp_path):
    recorded(tmp_path, project())
    text = (tmp_path / "trajectory.csv").read_text()
    for data in (text.replace(",", ";").encode(), text.encode("utf-16")):
        (tmp_path / "trajectory.csv").write_bytes(data)
        with pytest.raises(netdmpc.InputError, match=r"trajectory\.csv: line 1"):
            netdmpc.load_run(tmp_path)
