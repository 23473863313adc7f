"""Keys, and messages that should not be there. All sockets are the test's own, on loopback."""

import json
import random
import shutil
import urllib.request
from contextlib import closing, suppress

import msgpack
import numpy as np
import pytest
import zmq

import netdmpc
from netdmpc.net import _codec, _messages
from netdmpc.net._codec import Malformed, decode, encode, topic
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._keys import Credentials, load_credentials
from netdmpc.net._sockets import Sockets
from tests.launch.test_closed_loop import AREAS, POWER
from tests.processes import assert_same_trajectory, cli, example, until, write


def garbage(rng, depth=0):
    makers = [
        lambda: rng.choice([None, True, -1, 0, 2**40, 2**63, float("nan"), "", "area1", "node:area1"]),
        lambda: rng.randbytes(rng.randrange(40)),
        lambda: np.ones([rng.randrange(3) for _ in range(rng.randrange(4))]),
        lambda: [garbage(rng, depth + 1) for _ in range(rng.choice([1, 2, 4, 4]))],
        lambda: {rng.choice(FIELDS): garbage(rng, depth + 1) for _ in range(rng.randrange(6))},
    ]
    return rng.choice(makers[: 3 if depth > 2 else 5])()


BODIES = [
    body for body in vars(_messages).values() if isinstance(body, type) and issubclass(body, _messages.Body)
]
FIELDS = sorted({field for body in BODIES for field in body.model_fields})
KINDS = [
    "round",
    "again",
    "quit",
    "measurement",
    "reply",
    "join",
    "beat",
    "leave",
    "record",
    "answer",
    "command",
    "finish",
    "ping",
    "?",
]


def frames(seed, count, receiver, senders):
    rng = random.Random(seed)
    for _ in range(count):
        frame = bytearray(encode(receiver, rng.choice(senders), rng.choice(KINDS), garbage(rng)))
        head = len(topic(receiver))
        for _ in range(rng.choice([0, 0, 1, 5])):
            frame[rng.randrange(head, len(frame))] = rng.randrange(256)
        yield bytes(frame[: rng.choice([len(frame)] * 4 + [rng.randrange(head, len(frame))])])


def test_garbage_is_malformed_and_nothing_worse():
    bombs = [
        b"\x91" * 10**5,
        b"\xdd\xff\xff\xff\xff",
        msgpack.packb(msgpack.ExtType(1, b"\x03" + b"\xff" * 12)),
        b"",
    ]
    refused = 0
    for frame in [*frames(0, 4000, "a", ["b"]), *bombs]:
        try:
            body = decode(frame).body
        except Malformed:
            refused += 1
            continue
        for kind in BODIES:
            with suppress(Malformed):
                kind.read(body)
    assert 1000 < refused < 4000


def test_an_oversized_message_is_malformed(monkeypatch):
    monkeypatch.setattr(_codec, "MAX_MESSAGE_BYTES", 100)
    with pytest.raises(Malformed, match="oversized"):
        decode(encode("a", "b", "round", bytes(100)))


def test_a_topic_matches_one_name_only():
    assert encode("n1", "x", "ping", True).startswith(topic("n1", "x"))
    assert not encode("n10", "x", "ping", None).startswith(topic("n1"))


def running(system, route, secure):
    file = write(system.folder / "project.toml", example("power", network={"route": route, "timeout": 3.0}))
    if secure:
        system.secure(file)
    processes = [
        system.broker(file, "--metrics", "127.0.0.1:*"),
        system.plant(file),
        *(system.node(file, name) for name in AREAS),
    ]
    return file, processes, system.solving(AREAS)


class Client:
    """Bare sockets under a chosen key."""

    def __init__(self, system, status, credentials):
        self.system, self.status = system, status
        self.sockets = system.enter_context(closing(Sockets(credentials)))

    def connect(self, kind, endpoint, server=None):
        """The socket, and whether the handshake succeeded."""
        socket = self.sockets.open(kind)
        failures = (
            zmq.EVENT_HANDSHAKE_FAILED_AUTH
            | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
            | zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
            | zmq.EVENT_DISCONNECTED
        )
        monitor = socket.get_monitor_socket(failures | zmq.EVENT_HANDSHAKE_SUCCEEDED)
        self.system.callback(socket.close)
        self.system.callback(monitor.close, 0)
        key = (
            server
            and self.system.keys
            and json.loads((self.system.keys / f"{server}.key").read_text())["public"].encode()
        )
        self.sockets.connect(socket, Endpoint.parse(endpoint, ""), key)
        assert monitor.poll(30_000)
        return socket, int.from_bytes(
            monitor.recv_multipart()[0][:2], "little"
        ) == zmq.EVENT_HANDSHAKE_SUCCEEDED

    def publisher(self, process):
        relay = self.status["relay"]
        if relay:
            return self.connect(zmq.XPUB, f"tcp://127.0.0.1:{relay[0]}")
        return self.connect(
            zmq.XPUB, self.status["processes"][process]["endpoint"], process.replace(":", "-")
        )


def dropped(status):
    return status["dropped"] + sum(process["dropped"] for process in status["processes"].values())


def assert_undisturbed(system, file, processes):
    system.solving(AREAS, after=system.operator.status()["step"] + 5)
    system.operator.stop()
    system.finishes(*processes)
    run = netdmpc.load_run(system.out)
    assert_same_trajectory(run, netdmpc.simulate(netdmpc.load(file), len(run.time)))


@pytest.mark.parametrize("route", ["direct", "broker"])
def test_a_key_speaks_for_its_own_subsystem_only(route, system):
    file, processes, status = running(system, route, secure=True)
    assert {path.stat().st_mode & 0o777 for path in system.keys.glob("*.secret")} == {0o600}
    own = load_credentials(system.keys, "node:area1")

    stranger = Client(system, status, Credentials(*zmq.curve_keypair(), own.broker))
    assert not stranger.connect(zmq.DEALER, system.endpoint)[1]
    assert not stranger.publisher("node:area3")[1] and not stranger.publisher("gateway")[1]
    assert not Client(system, status, None).connect(zmq.DEALER, system.endpoint)[1]
    insider = Client(system, status, own)
    if route == "broker":
        outlet = f"tcp://127.0.0.1:{status['relay'][1]}"
        assert not stranger.connect(zmq.SUB, outlet)[1]
        tap, admitted = insider.connect(zmq.SUB, outlet)
        assert admitted
        for prefix in (b"", topic("node:area3"), topic("gateway")):
            tap.subscribe(prefix)

    # Were these taken, area 3 would stop listening to the real gateway, or drop out of a solve.
    publisher, admitted = insider.publisher("node:area3")
    assert admitted and publisher.poll(30_000) and publisher.recv()[0] == 1
    turn, before = (status["epoch"] + 5) << 32, dropped(system.operator.status())
    layout = {"present": AREAS, "hosts": {"node:area3": ["area3"]}, "cuts": [], "additions": 0}
    for _ in range(100):
        for sender in ("gateway", "node:area1"):
            publisher.send(
                encode("node:area3", sender, "measurement", {"turn": turn, "wiring": turn, "layout": layout})
            )
        publisher.send(encode("node:area3", "node:area2", "round", [turn, "area2", 0, b""]))
    system.status_when(lambda now: dropped(now) >= before + 300)

    dealer, admitted = insider.connect(zmq.DEALER, system.endpoint)
    for sender in ("node:area1", "operator"):
        dealer.send(encode("broker", sender, "command", {"id": 1, "action": "stop"}))
    assert admitted and dealer.poll(30_000) and decode(dealer.recv()).kind == "refused"
    if route == "broker":
        assert not tap.poll(0)
    assert_undisturbed(system, file, processes)


@pytest.mark.parametrize("route", ["direct", "broker"])
def test_garbage_and_replays_are_counted_and_stop_nothing(route, system):
    file, processes, status = running(system, route, secure=False)
    client = Client(system, status, None)
    for seed, target in enumerate(("node:area2", "gateway")):
        publisher = client.publisher(target)[0]
        assert publisher.poll(30_000)
        for frame in frames(seed, 600, target, ["node:area1", "gateway", "node:area3"]):
            publisher.send(frame)
    dealer = client.connect(zmq.DEALER, system.endpoint)[0]
    for frame in frames(2, 600, "broker", ["node:area1", "gateway", "operator"]):
        dealer.send(frame)
    dealer.send_multipart([b"", b"a", b"b"])
    for _ in range(2):
        dealer.send(
            encode(
                "broker",
                "operator",
                "command",
                {"id": 7, "action": "set", "subsystem": "area1", "values": {"u_max": 0.5}},
            )
        )
    system.status_when(lambda now: dropped(now) > 1500)
    until(lambda: any("u_max" in event["values"] for event in system.events("set")))

    address = processes[0].stdout.readline().split()[-1]
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(address, timeout=30) as response:
        metrics = response.read().decode()
    assert 'netdmpc_node_up{subsystem="area2"}' in metrics and "netdmpc_dropped_messages_total" in metrics
    assert_undisturbed(system, file, processes)
    assert sum("u_max" in event["values"] for event in system.events("set")) == 1


def test_a_revoked_key_is_dropped_without_a_restart_and_a_renewed_one_returns(system):
    file, processes, _ = running(system, "direct", secure=True)
    cli("keys", file, "--out", system.keys, "--revoke", "area4")
    system.finishes(processes[-1], status=2)
    assert "revoked" in system.log(processes[-1])
    system.solving(
        AREAS[:3], after=system.status_when(lambda s: s["subsystems"]["area4"]["status"] != "solved")["step"]
    )
    assert "Made 0" in cli("keys", file, "--out", system.keys).stdout
    cli("keys", file, "--out", system.keys, "--renew", "area4")
    system.node(file, "area4")
    system.solving(AREAS)


def test_wrong_keys_are_told_as_such(system):
    system.secure(POWER)
    system.broker(POWER)
    other = system.folder / "other"
    cli("keys", POWER, "--out", other)
    join = ["plant", POWER, "--broker", system.endpoint]
    assert "--keys" in cli(*join, expect=2).stderr
    assert "broker.key is not its key" in cli(*join, "--keys", other, expect=2).stderr
    shutil.copy(system.keys / "broker.key", other)
    assert "refused this key" in cli(*join, "--keys", other, expect=2).stderr
    assert "refused this key" in cli("stop", "--broker", system.endpoint, "--keys", other, expect=2).stderr
    (other / "gateway.secret").chmod(0o644)
    assert "chmod 600" in cli(*join, "--keys", other, expect=2).stderr


def test_listening_beyond_loopback_needs_keys(tmp_path):
    for command in (["broker", "--out", tmp_path / "run"], ["plant"]):
        assert (
            "--insecure" in cli(command[0], POWER, "--bind", "tcp://0.0.0.0:*", *command[1:], expect=2).stderr
        )
    assert not (tmp_path / "run").exists()


def test_a_mismatch_is_refused_on_joining_and_named(system):
    system.broker(POWER)
    small, unlinked = example("power"), example("power")
    small["subsystems"]["area4"] = {"A": 0, "Q": 1, "from": {"area3": {}}}
    small["subsystems"]["area3"]["from"]["area4"], small["events"] = {}, []
    del unlinked["subsystems"]["area1"]["from"]
    for project, told in (
        (example("power", sample_time=2), "sample_time is 2"),
        (example("power", horizon=9), "horizon is 9"),
        (small, "link sizes differ: 'area4'"),
        (unlinked, "subsystems.area1.from"),
    ):
        assert (
            told
            in cli(
                "plant", write(system.folder / "other.toml", project), "--broker", system.endpoint, expect=2
            ).stderr
        )
    dealer = Client(system, {}, None).connect(zmq.DEALER, system.endpoint)[0]
    dealer.send(msgpack.packb(["broker", "node:area1", 2, "join", None]))
    assert dealer.poll(30_000) and "protocol version 2" in decode(dealer.recv()).body


def test_an_unreachable_broker_is_told_and_logs_can_be_json(system):
    file = write(
        system.folder / "project.toml", example("power", network={"timeout": 0.2, "join_timeout": 1.0})
    )
    broker = system.broker(file)
    broker.terminate()
    system.finishes(broker)
    lines = cli(
        "plant", file, "--broker", system.endpoint, "--log-format", "json", expect=1
    ).stderr.splitlines()
    first = json.loads(lines[0])
    assert (first["level"], first["process"]) == ("warning", "gateway") and "cannot be reached" in first[
        "message"
    ]
    assert "gave up" in lines[-1]
