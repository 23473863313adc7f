"""What is special to OPC UA, Modbus and MQTT."""

import asyncio
import re
import shutil
import time
from contextlib import closing, suppress

import numpy as np
import pytest
from asyncua import ua

import netdmpc
from netdmpc.gateway._links import build_link
from plant_sim import OpcUaPlant, WriteError
from plant_sim._payloads import decode
from tests.plant_sim.servers import PASSWORD, PUMPS, USER, InLoop
from tests.plant_sim.test_links import INPUTS, show
from tests.processes import example, until, write


@pytest.mark.parametrize("told", [True, False])
def test_opcua_keeps_to_the_limit_of_a_request(opcua, link, told):
    limit = opcua.server.get_node(ua.ObjectIds.Server_ServerCapabilities_OperationLimits_MaxNodesPerRead)
    opcua.call(limit.write_value(ua.Variant(2 * told, ua.VariantType.UInt32)))
    opcua.most = 2
    try:
        plant = link(opcua.table())
        plant.apply(INPUTS, {})
        assert plant.measure()["right"].tolist() == [1, 1] and plant.applied()["right"] == 3.5
        assert opcua.written == PUMPS and len(opcua.logins) == 1
    finally:
        opcua.call(limit.write_value(ua.Variant(0, ua.VariantType.UInt32)))


def test_opcua_tells_the_status_of_a_refused_request_and_still_writes(opcua, link):
    from asyncua.common.utils import ServiceError

    async def refuse():
        raise ServiceError(ua.StatusCodes.BadOutOfMemory)

    plant = link(opcua.table())
    opcua.before_read = refuse
    assert np.isnan(plant.measure()["left"]).all() and "BadOutOfMemory" in plant.missing_reasons()["left"]
    plant.apply(INPUTS, {})
    assert opcua.written == PUMPS and len(opcua.logins) == 1


def test_opcua_names_every_bad_id_at_the_start(opcua, caplog):
    for name, value in (("array", [1.0, 2.0]), ("text", "high"), ("count", 3), ("answer", 42.0)):
        opcua.call(opcua.add(name, value, writable=True))
    read = [*map(opcua.id, ("answer", "count", "array", "text", "typo")), "nsu=urn:none;s=answer"]
    written = {"a": [opcua.id("count"), opcua.id("left.speed")]}
    with closing(OpcUaPlant(opcua.table()["endpoint"], {"a": read}, written, timeout=60)) as plant:
        np.testing.assert_array_equal(plant.measure()["a"], [42, 3, *[np.nan] * 4])
        assert "s=array: holds an array" in plant.missing_reasons()["a"]
    for cause in (
        "s=text: is a String",
        "s=typo: BadNodeIdUnknown",
        "s=answer: the server has no such namespace",
        "s=count: is a Int64, not a Double or a Float",
        "s=left.speed: is not writable",
    ):
        assert cause in caplog.text
    with pytest.raises(ValueError, match=r"'Level' is not a node id.*'ns=x;i=1' is not"):
        OpcUaPlant(opcua.table()["endpoint"], {"a": ["Level"]}, {"a": ["ns=x;i=1"]})


def test_opcua_takes_an_old_value_unless_there_is_a_maximum_age(opcua, link):
    opcua.set("left.lower", 5.0, age=10**8)
    assert link(opcua.table()).measure()["left"].tolist() == [5, 1]
    plant = link(opcua.table(max_age=3600))
    np.testing.assert_array_equal(plant.measure()["left"], [np.nan, 1])
    assert plant.missing_reasons() == {"left": f"{opcua.id('left.lower')}: is stale: older than 3600 s"}


def test_opcua_leaves_no_session_behind_for_long(opcua, link, monkeypatch):
    from asyncua.server.internal_session import InternalSession

    asked, closed = [], []
    create, close = InternalSession.create_session, InternalSession.close_session
    monkeypatch.setattr(
        InternalSession, "create_session", lambda s, p, **k: asked.append(p) or create(s, p, **k)
    )
    monkeypatch.setattr(InternalSession, "close_session", lambda s, *a: closed.append(s) or close(s, *a))
    monkeypatch.setenv("WRONG", "guess")
    plant = link(opcua.table(endpoint=f"opc.tcp://{USER}@127.0.0.1:{opcua.port}", password_env="WRONG"))
    with pytest.raises(ConnectionError, match="BadUserAccessDenied"):
        plant.measure()
    assert closed and asked[0].RequestedSessionTimeout == 30_000


@pytest.mark.parametrize("server", ["opcua", "mqtt"], indirect=True)
def test_a_login_with_certificates_beside_the_project(server, certificates, tmp_path):
    for file in certificates:
        shutil.copy(file, tmp_path)
    (tmp_path / "password").write_text(f"{PASSWORD}\r\n")
    if server.type == "opcua":
        keys = {"endpoint": f"opc.tcp://{USER}@127.0.0.1:{server.port}"}
        keys["security"] = "Basic256Sha256,SignAndEncrypt,client.pem,client-key.pem,server.pem"
    else:
        keys = {"endpoint": f"mqtts://{USER}@127.0.0.1:{server.tls_port}", "ca_file": "server.pem"}
        keys |= {"certificate": "client.pem", "private_key": "client-key.pem"}

    def connect(**changes):
        table = server.table(**keys, password_file="password", key_password_file="password") | changes
        file = write(tmp_path / "p.toml", example("tanks", plant=table))
        return closing(build_link(netdmpc.load(file)._project))

    with connect() as plant:
        plant.measure()
        show(server, plant, [1.0, 2.0, 3.0, 4.0])
    if server.type == "mqtt":
        with connect(ca_file="client.pem") as plant, pytest.raises(ConnectionError, match="VERIFY_FAILED"):
            plant.measure()
    (tmp_path / "client.pem").unlink()
    with pytest.raises(netdmpc.InputError, match=r"p\.toml: plant\.\w+: .*client\.pem: no such file"):
        connect()


def one_table(server, measured, inputs, **keys):
    """The four levels and the two pumps under other ids."""
    signals = {
        "left": {"measured": measured[:2], "inputs": inputs[:1]},
        "right": {"measured": measured[2:], "inputs": inputs[1:]},
    }
    return server.table(signals=signals, **keys)


def test_modbus_types_scales_and_word_orders(modbus, link):
    modbus.words[100:106] = [0xFF9C, 0x0000, 0x3FC0, 0x0001, 0x0002, 0x8000]
    measured = [
        "input 100 int16 scale=0.5 offset=1",
        "holding 101 float32",
        "holding 103 uint32 word_order=big",
    ]
    inputs = ["holding 110 int16 scale=0.01", "holding 111 float32"]
    plant = link(
        one_table(modbus, [*measured, "discrete 1"], inputs, word_order="little", heartbeat="coil 3")
    )
    plant.apply({"left": np.array([-1.234]), "right": np.array([1.5])}, {})
    assert modbus.words[110:113] == [2**16 - 123, 0x0000, 0x3FC0]
    assert np.concatenate(list(plant.measure().values())).tolist() == [-49, 1.5, 65538, 1]
    assert plant.applied()["left"] == -1.234
    with pytest.raises(WriteError, match="outside the range of int16") as refused:
        plant.apply({"left": np.array([400.0]), "right": np.array([2.0])}, {})
    assert refused.value.subsystems == {"left"} and modbus.words[110:113] == [2**16 - 123, 0, 0x4000]
    assert modbus.written == [True, False]

    plant = link(one_table(modbus, [*measured, "holding 105 int16 invalid=-32768"], inputs))
    assert np.isnan(plant.measure()["right"][1]) and "invalid" in plant.missing_reasons()["right"]


@pytest.mark.parametrize(("most", "sizes"), [(None, [124, 124, 52]), (101, [100, 100, 100])])
def test_modbus_keeps_to_the_limit_of_a_request(modbus, most, sizes):
    from plant_sim._link import Link
    from plant_sim._modbus import Modbus

    modbus.words[:300] = [word for k in range(150) for word in (0, k)]
    ids = {"a": [f"holding {2 * k} uint32" for k in range(150)]}
    with closing(
        Link(Modbus(modbus.table()["endpoint"], max_per_request=most), ids, {}, timeout=60)
    ) as plant:
        assert plant.measure()["a"].tolist() == list(range(150))
    assert [count for _, _, count in modbus.requests[:3]] == sizes


def test_mqtt_distrusts_a_retained_value_unless_its_time_is_good(mqtt, link):
    mqtt.set("plain", 1.5, retain=True)
    mqtt.set("old", {"v": 2.5, "t": "2020-01-01T00:00:00Z"}, retain=True)
    mqtt.set("new", {"v": [3.5, 4.5], "t": 1000 * time.time()}, retain=True)
    measured = ["tanks/plain", "tanks/old#v", "tanks/new#v.0", "tanks/new#v.1"]
    inputs = ["tanks/commands#pumps.left", "tanks/commands#pumps.right"]
    plant = link(one_table(mqtt, measured, inputs, time_field="t", max_age=3600))
    until(lambda: plant.measure() and "no message" not in str(plant.missing_reasons()))
    assert plant.measure()["right"].tolist() == [3.5, 4.5]
    assert re.fullmatch(
        "tanks/plain: is a retained .*; tanks/old#v: is stale.*", plant.missing_reasons()["left"]
    )
    mqtt.set("plain", 1.75, retain=True)
    until(lambda: plant.measure()["left"][0] == 1.75)
    plant.apply(INPUTS, {})
    mqtt.settle()
    assert mqtt.values["commands"] == {"pumps": {"left": 2.5, "right": 3.5}}


def test_mqtt_falls_back_for_a_broker_without_version_5(mqtt, link):
    versions = []

    async def pass_on(reader, writer, first=b""):
        with closing(writer), suppress(OSError):
            writer.write(first)
            while data := await reader.read(4096):
                writer.write(data)

    async def serve(reader, writer):
        first = await reader.readexactly(9)
        versions.append(first[8])
        if first[8] == 5:
            await reader.readexactly(first[1] - 7)
            writer.write(bytes([0x20, 2, 0, 1]))  # CONNACK of 3.1.1: unacceptable protocol version
            writer.close()
        else:
            back, onward = await asyncio.open_connection("127.0.0.1", mqtt.port)
            await asyncio.gather(pass_on(reader, onward, first), pass_on(back, writer))

    class OldBroker(InLoop):
        async def _start(self):
            self.server = await asyncio.start_server(serve, "127.0.0.1", 0)

        async def _stop(self):
            self.server.close()

    old = OldBroker(None).start()
    try:
        with closing(
            link(mqtt.table(endpoint=f"mqtt://127.0.0.1:{old.server.sockets[0].getsockname()[1]}"))
        ) as plant:
            show(mqtt, plant, [1.0, 2.0, 3.0, 4.0])
            plant.apply(INPUTS, {})
    finally:
        old.stop()
    mqtt.settle()
    assert versions == [5, 4] and mqtt.written == PUMPS


@pytest.mark.parametrize(
    ("payload", "path", "expected"),
    [
        (b" +1.5\n", "", 1.5),
        (b"true", "", 1),
        (b'{"v": 2, "q": "Good"}', "v", 2),
        (b'{"v": 2, "q": false}', "v", "its quality is false"),
        (b'{"v": 2}', "v", "the payload has no 'q'"),
        (b'{"v": "2", "q": 192}', "v", "holds text, not a number"),
        (b'{"v": 2}', "w", "the payload has no such field"),
        (b"9" * 400, "", "is not finite"),
        (b"\xff\xfe1", "", "the payload is neither a number nor JSON"),
        (b"[" * 10**5, "", "the payload is neither a number nor JSON"),
    ],
    ids=range(10),
)
def test_mqtt_payloads(payload, path, expected):
    reading = decode(payload, path, None, "q")
    assert (reading.fault or reading.value) == expected


@pytest.mark.parametrize(
    ("kind", "keys", "ids", "message"),
    [
        ("modbus", {}, "40001", "signals.left.inputs[0]: '40001': it must begin with holding"),
        ("modbus", {}, "input 9", "only holding registers and coils can be written"),
        ("modbus", {}, "coil 9", "an input needs a holding register"),
        ("modbus", {}, "holding 9 scale=0", "'scale=0' is neither a type"),
        ("modbus", {}, "holding 0 float32", "'holding 1' would overwrite 'holding 0 float32'"),
        ("modbus", {"max_age": 5}, "holding 0", "plant.max_age: does not apply to the type 'modbus'"),
        ("modbus", {"endpoint": "plc:502"}, "holding 0", "plant.endpoint: must be modbus://host:port"),
        ("mqtt", {}, "a/+", "without wildcards"),
        ("mqtt", {"heartbeat": "a"}, "a#b", "plant.heartbeat: 'a' would overwrite 'a#b'"),
        ("mqtt", {"ca_file": "ca.pem"}, "a", "must begin with mqtts://"),
        ("mqtt", {"password_env": "A"}, "a", "plant.endpoint: needs a user"),
    ],
)
def test_a_wrong_table_is_refused_with_its_key(kind, keys, ids, message):
    signals = {
        side: {"measured": ["holding 5"] * 2, "inputs": [text]}
        for side, text in (("left", ids), ("right", "holding 1"))
    }
    table = {"type": kind, "endpoint": f"{kind}://127.0.0.1", "signals": signals} | keys
    with pytest.raises(netdmpc.InputError, match=re.escape(message)):
        netdmpc.Network.from_dict(example("tanks", plant=table))
