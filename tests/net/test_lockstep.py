"""Sparse rounds between real sockets, with frames that are lost, repeated and out of order."""

import random
import time
from contextlib import ExitStack, suppress

import pytest

from netdmpc.net._codec import Malformed, decode
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._lockstep import ROUND_KINDS, Lockstep
from netdmpc.net._mesh import Mesh
from netdmpc.net._messages import Member, Roster
from netdmpc.net._sockets import Sockets
from netdmpc.solver._communicator import MOST_AHEAD, Sparse

PEERS = {"a": ["b"], "b": ["a", "c"], "c": ["b"]}
LAPS, TIMEOUT = 6, 60.0


def talk(me):
    """In each lap `a` sends `b` as many frames as it may, which go to `c` as one, and all the way back."""
    heard = []
    for lap in range(LAPS):
        if me == "a":
            for k in range(MOST_AHEAD):
                yield Sparse({"b": bytearray([lap, k])}, [])
            heard.append((yield Sparse({}, ["b"]))["b"])
        elif me == "b":
            joined = bytearray()
            for _ in range(MOST_AHEAD):
                joined += (yield Sparse({}, ["a"]))["a"]
            yield Sparse({"a": bytearray((yield Sparse({"c": joined}, ["c"]))["c"])}, [])
        else:
            yield Sparse({"b": bytearray((yield Sparse({}, ["b"]))["b"][::-1])}, [])
    return heard


def spoil(mesh, rng):
    publish, held = mesh.publish, []

    def spoiled(peer, frame):
        fate = rng.random() if decode(frame).kind == "round" else 1.0
        if fate < 0.15:
            held.append((peer, frame))
        elif fate > 0.3:
            for frames in [(peer, frame)] * (1 + (fate < 0.5)) + [held.pop() for _ in held[:1]]:
                publish(*frames)

    mesh.publish = spoiled


def open_meshes(stack):
    here, meshes = Endpoint("127.0.0.1"), {}
    for name in PEERS:
        stack.callback((sockets := Sockets(None)).close)
        meshes[name] = Mesh(sockets, name, TIMEOUT, here, here)
    members = {
        name: Member(incarnation=0, subsystems=[], endpoint=f"tcp://127.0.0.1:{mesh.port}")
        for name, mesh in meshes.items()
    }
    return meshes, Roster(epoch=0, members=members, cuts=[], keys={}, relay=None, additions=[])


def test_a_new_connection_ends_the_wait_for_a_round(monkeypatch):
    with ExitStack() as stack:
        meshes, roster = open_meshes(stack)
        mesh, ready = meshes["a"], []
        mesh.update(roster, ["b"])
        mesh.on_ready = ready.append
        lockstep, end = Lockstep(mesh, TIMEOUT), time.monotonic() + TIMEOUT
        lockstep.start((1, "x"), ["b"], talk("a"), lambda result: None)
        monkeypatch.setattr(mesh, "frame", lambda: pytest.fail("it waits on the inbox alone"))
        while not ready:
            assert time.monotonic() < end
            meshes["b"].receive()
            lockstep.listen(end)
            mesh.tend(time.monotonic())
        assert ready == ["b"] and not mesh.connecting


@pytest.mark.parametrize("seed", range(2))
def test_frames_are_taken_in_order_whatever_happens_to_them(seed):
    with ExitStack() as stack:
        (meshes, roster), results = open_meshes(stack), {}
        locksteps = {name: Lockstep(mesh, timeout=0.1) for name, mesh in meshes.items()}
        for name, mesh in meshes.items():
            mesh.update(roster, PEERS[name])
            spoil(mesh, random.Random(f"{seed}{name}"))
            mesh.on_ready = locksteps[name].resend
            locksteps[name].start((1, "x"), PEERS[name], talk(name), lambda r, n=name: results.update({n: r}))
        end = time.monotonic() + TIMEOUT
        while len(results) < len(PEERS):
            assert time.monotonic() < end
            for name, mesh in meshes.items():
                mesh.poller.poll(1)
                while message := mesh.receive():
                    with suppress(Malformed):
                        if message.kind in ROUND_KINDS:
                            locksteps[name].handle(message)
                mesh.tend(now := time.monotonic())
                locksteps[name].tend(now)
    laps = [bytes(byte for k in range(MOST_AHEAD) for byte in (lap, k))[::-1] for lap in range(LAPS)]
    assert results == {"a": laps, "b": [], "c": []}
