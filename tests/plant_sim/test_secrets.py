"""A password is in no file that we write, and in no line that we print."""

import json
import shutil

import pytest
from typer.testing import CliRunner

import netdmpc
from netdmpc.cli._app import app
from netdmpc.project._plant_needs import plant_needs, with_files
from netdmpc.runs._recorder import Recorder
from plant_sim._access import split_endpoint
from tests.plant_sim.servers import PASSWORD, USER
from tests.processes import example

SIGNALS = {side: {"measured": ["i=1", "i=2"], "inputs": ["i=3"]} for side in ("left", "right")}
OLD_WAY = {"type": "opcua", "endpoint": f"opc.tcp://{USER}:{PASSWORD}@127.0.0.1:1", "signals": SIGNALS}


def holding_it(folder):
    files = [file for file in folder.rglob("*") if file.is_file()]
    assert files
    return [file.name for file in files if PASSWORD.encode() in file.read_bytes()]


def test_a_run_with_passwords_in_the_project(opcua, certificates, system, caplog):
    for file in certificates:
        shutil.copy(file, system.folder)
    table = opcua.table(
        endpoint=f"opc.tcp://{USER}:{PASSWORD}@127.0.0.1:{opcua.port}",
        security=f"Basic256Sha256,SignAndEncrypt,client.pem,client-key.pem::{PASSWORD}",
    )
    # So that there are errors to tell of.
    table["signals"]["left"]["inputs"] = [opcua.read_only()]
    hosts = {"all": {"address": "127.0.0.1", "broker": True, "plant": True, "subsystems": ["left", "right"]}}
    file = system.folder / "given.json"
    file.write_text(json.dumps(example("tanks", plant=table, hosts=hosts, network={"timeout": 30})))
    processes = [system.broker(file), system.plant(file)]
    processes.append(system.start("node", file, "--shard", "0/1", "--broker", system.endpoint))
    system.status_when(lambda status: status["step"] >= 2)

    def printed(*arguments):
        done = CliRunner().invoke(app, list(map(str, arguments)))
        assert done.exit_code in (0, 1) and done.output, done.exception
        return done.output

    said = printed("status", "--broker", system.endpoint) + json.dumps(system.operator.status())
    system.operator.stop()
    system.finishes(*processes)
    said += printed("check", file, "--connect") + printed("report", system.out)
    said += printed("deploy", file, "--target", "systemd", "--out", system.folder / "bundles")
    network = netdmpc.load(file)
    network.save(system.folder / "saved.toml")
    said += repr(network.to_dict()) + repr(network._project.plant) + caplog.text

    assert set(opcua.logins) == {USER} and "right.pump" in opcua.written
    assert "refused to write" in (system.out / "events.jsonl").read_text()
    assert PASSWORD not in said and holding_it(system.folder) == ["given.json"]
    assert "saved.toml: plant.endpoint" in caplog.text and "NETDMPC_PLANT_KEY_PASSWORD" in said


def test_a_copy_keeps_the_means_to_connect_or_says_what_to_do(opcua, link, monkeypatch):
    table = opcua.table(endpoint=f"opc.tcp://{USER}:{PASSWORD}@127.0.0.1:{opcua.port}")
    in_memory = netdmpc.Network.from_dict(example("tanks", plant=table)).to_dict()["plant"]
    assert link(in_memory).measure()["left"].tolist() == [1, 1]
    written = json.loads(json.dumps(in_memory))
    with pytest.raises(
        netdmpc.InputError, match=r"plant\.password_env: .* NETDMPC_PLANT_PASSWORD is not set"
    ):
        link(written)
    monkeypatch.setenv("NETDMPC_PLANT_PASSWORD", PASSWORD)
    assert link(written).measure()["left"].tolist() == [1, 1] and opcua.logins == [USER] * 2


@pytest.mark.parametrize("change", [None, "password", "horizon"])
def test_a_released_run_folder_loses_its_password_when_it_goes_on(change, tmp_path):
    project = netdmpc.Network.from_dict(example("tanks", plant=OLD_WAY))._project
    Recorder(tmp_path, project).close("interrupted")
    description = json.loads((tmp_path / "run.json").read_text())
    description["project"] |= {"format": 1, "plant": description["project"]["plant"] | OLD_WAY}
    del description["project"]["plant"]["password_env"]
    description["project"]["plant"]["signals"] = project.plant.model_dump(exclude_defaults=True)["signals"]
    (tmp_path / "run.json").write_text(json.dumps(description | {"format": 1}))
    event = {"step": 0, "event": "apply_failed", "detail": f"{OLD_WAY['endpoint']}: the connection is lost"}
    (tmp_path / "events.jsonl").write_text(json.dumps(event) + "\n")
    (tmp_path / "report.html").write_text(event["detail"])

    run = netdmpc.load_run(tmp_path)
    assert PASSWORD not in repr([run.events, run.network.to_dict()]) and len(holding_it(tmp_path)) == 3
    if change == "horizon":
        project = netdmpc.Network.from_dict(example("tanks", plant=OLD_WAY, horizon=9))._project
    elif change == "password":
        table = OLD_WAY | {"endpoint": f"opc.tcp://{USER}@127.0.0.1:1", "password_file": "password"}
        project = netdmpc.Network.from_dict(example("tanks", plant=table))._project
    Recorder(tmp_path, project, resume=True).close("interrupted")
    assert holding_it(tmp_path) == []
    events = [event["event"] for event in netdmpc.load_run(tmp_path).events]
    assert events == (["new_run"] if change == "horizon" else ["apply_failed", "resumed"])


@pytest.mark.parametrize(
    "keys",
    [
        {"endpoint": f"{USER}:{PASSWORD}@host"},
        {"endpoint": f"opc.tcp://{USER}:{PASSWORD}@host:port"},
        {"endpoint": f"opc.tcp://{USER}:{PASSWORD}"},
        {"endpoint": f"opc.tcp://{USER}:{PASSWORD}\udce9@host"},
        {"endpoint": [OLD_WAY["endpoint"]]},
        {"password": PASSWORD},
        {"password_env": PASSWORD},
        {"type": "linear"},
    ],
    ids=range(8),
)
def test_an_error_does_not_quote_it(keys, tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(example("tanks", plant=OLD_WAY | keys)))
    with pytest.raises(netdmpc.InputError, match=r"p\.json: plant\.") as error:
        netdmpc.load(tmp_path / "p.json")
    assert PASSWORD[:7] not in str(error.value)


def test_where_a_password_begins_and_ends():
    assert split_endpoint("opc.tcp://me:a@b:/c%21@[::1]:4840/x") == ("opc.tcp://me@[::1]:4840/x", "a@b:/c!")
    for plain in ("opc.tcp://me@host:4840", "opc.tcp://host:4840/a@b", "opc.tcp://[::1]:4840"):
        assert split_endpoint(plain) == (plain, None)


def test_the_files_and_variables_of_a_table(tmp_path):
    table = OLD_WAY | {
        "security": "Basic256Sha256,Sign,own.der,own.pem,server.der",
        "key_password_file": "pw",
    }
    plant = netdmpc.Network.from_dict(example("tanks", plant=table))._project.plant
    files, variables = plant_needs(plant, tmp_path)
    assert {file.path.name: file.secret for file in files if file.path.parent == tmp_path} == {
        "pw": True,
        "own.der": False,
        "own.pem": True,
        "server.der": False,
    }
    assert variables == {"password_env": "NETDMPC_PLANT_PASSWORD"}
    renamed = with_files(plant, {file.name: f"x/{file.name}" for file in files})
    assert [file.name for file in plant_needs(renamed, None).files] == [f"x/{file.name}" for file in files]
