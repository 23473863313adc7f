"""Name look-ups and plants that hang, and the files that a process restarts from."""

import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq

from netdmpc.gateway._plant_io import PlantIo
from netdmpc.gateway._plant_thread import PlantThread
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._mesh import Mesh
from netdmpc.net._messages import Member, Roster
from netdmpc.net._sockets import Sockets
from netdmpc.process._local_state import STATE_FOLDER, LocalState
from tests.processes import PATIENCE, until

LOOPBACK = Endpoint("127.0.0.1")


def roster(**endpoints):
    members = {name: Member(incarnation=1, subsystems=[], endpoint=at) for name, at in endpoints.items()}
    return Roster(epoch=1, members=members, cuts=[], keys={}, relay=None, additions=[])


def test_a_look_up_that_hangs_holds_up_only_its_own_peer(monkeypatch):
    release, resolved = threading.Event(), Endpoint.resolved

    def slowly(endpoint):
        if endpoint.host == "slow.example":
            assert threading.current_thread() is not threading.main_thread()
            release.wait(PATIENCE)
            return Endpoint("127.0.0.1", endpoint.port)
        return resolved(endpoint)

    monkeypatch.setattr(Endpoint, "resolved", slowly)
    with closing(Sockets(None)) as sockets:
        me, near, far = (Mesh(sockets, name, 0.2, LOOPBACK, LOOPBACK) for name in ("me", "near", "far"))
        me.update(
            roster(near=f"tcp://127.0.0.1:{near.port}", far=f"tcp://slow.example:{far.port}"), ["near", "far"]
        )

        def reaches(peer):
            me.tend(time.monotonic())
            return peer.receive()

        until(lambda: reaches(near))
        with pytest.raises(zmq.Again):
            far.frame()
        release.set()
        assert until(lambda: reaches(far)).sender == "me"


def test_a_plant_that_hangs_fails_its_calls_and_gets_no_old_input_later():
    release, written, troubles, patience = threading.Event(), [], {}, [0.01]

    def build():
        home = threading.current_thread()

        def apply(inputs, disturbances):
            release.wait(PATIENCE)
            written.append((inputs["a"][0], threading.current_thread() is home))

        return SimpleNamespace(apply=apply)

    io = PlantIo(PlantThread(build, lambda: patience[0]), False, troubles.__setitem__)
    assert [io.apply({"a": np.array([u])}, {}, (), False) for u in (1.0, 2.0)] == [{"a"}] * 2
    assert "has not returned" in troubles["apply_failed"]
    release.set()
    patience[0] = PATIENCE
    until(lambda: not io.apply({"a": np.array([3.0])}, {}, (), False))
    assert written == [(1.0, True), (3.0, True)]


def test_local_state_has_one_owner_and_gives_what_is_whole(tmp_path, monkeypatch):
    monkeypatch.setenv(STATE_FOLDER, str(tmp_path))
    first, entries = LocalState("gateway", "here"), [bytes([k]) * 9 for k in range(1, 5)]
    first.keep_roster(roster(a="tcp://127.0.0.1:1"))
    first.keep_records(entries[:2], True)
    first.keep_records(entries[2:], False)
    until(lambda: first.records() == entries)
    rival = LocalState("gateway", "here")
    assert rival.roster() is None and not rival.records()
    rival.close(run_is_over=True)
    first.close(run_is_over=False)
    second, (file,) = LocalState("gateway", "here"), tmp_path.glob("*.records")
    assert second.roster() == roster(a="tcp://127.0.0.1:1")
    whole = file.read_bytes()
    for cut in range(len(whole)):
        for tail in (b"", bytes(len(whole) - cut)):
            file.write_bytes(whole[:cut] + tail)
            assert second.records() == entries[: max(4 - -((cut - len(whole)) // 17), 0)]
    second.close(run_is_over=True)
    assert not list(tmp_path.iterdir())


def test_closing_a_plant_is_not_held_to_the_time_of_a_step():
    closed = []
    plant = SimpleNamespace(close=lambda: closed.append(threading.Event().wait(0.05)))
    PlantThread(lambda: plant, lambda: 0.0).close()
    assert closed == [False]
