"""Bundles, and a system on several hosts."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

import netdmpc
from tests import hosts
from tests.launch.test_closed_loop import AREAS
from tests.processes import assert_same_trajectory, cli, example, until, write

WORKED_EXAMPLE = Path(__file__).parents[2] / "deploy" / "three-machines.toml"
ODD = 'a "b" $HOME %i\\\nExecStartPost=/bin/false ; ü'


def needs(tool):
    return pytest.mark.skipif(not shutil.which(tool), reason=f"{tool} is not installed")


@pytest.fixture(params=["worked example", "odd names"])
def project(request, tmp_path):
    if request.param == "worked example":
        return WORKED_EXAMPLE
    part = {"A": 0.5, "B": 1, "Q": 1, "R": 1}
    tables = {
        "subsystems": {ODD: part, "gateway": part},
        "hosts": {"../ö": {"address": "::1", "broker": True, "plant": True, "subsystems": [ODD, "gateway"]}},
        "plant": {
            "type": "opcua",
            "endpoint": "opc.tcp://me@plc.example:4840",
            "password_env": "PLC_PASSWORD",
            "security": "Basic256Sha256,Sign,me.der,me.pem",
            "signals": {
                name: {"states": ["i=1"], "inputs": [f"i={k + 2}"]} for k, name in enumerate((ODD, "gateway"))
            },
        },
    }
    for name in ("me.der", "me.pem"):
        (tmp_path / name).write_text(name)
    return write(tmp_path / "odd.json", {"sample_time": 1, "horizon": 2, "time": "discrete"} | tables)


def deployed(project, target, folder, pattern):
    cli("deploy", project, "--target", target, "--out", folder / "site")
    files = sorted((folder / "site").glob(f"*/{pattern}"))
    assert files
    return files


@needs("systemd-analyze")
def test_the_units_pass_systemd_analyze(project, tmp_path):
    units = deployed(project, "systemd", tmp_path, "*.service")
    for target in (tmp_path / "site").glob("*/netdmpc.target"):
        done = subprocess.run(
            ["systemd-analyze", "verify", target, *target.parent.glob("*.service")],
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0 and "netdmpc" not in done.stderr, done.stderr
    for text in map(Path.read_text, units):
        assert all(f"\n{line}" in text for line in ("User=netdmpc", "Restart=always", "WatchdogSec="))
        assert (
            "\nExecStartPost" not in text
            and "%i" not in text.replace("%%", "")
            and "$" not in text.replace("$$", "")
        )


def test_the_compose_files_pass_their_schema(project, tmp_path):
    files = deployed(project, "compose", tmp_path, "compose.yaml")
    subprocess.run(
        [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec", *files],
        check=True,
    )
    services = [
        service for file in files for service in yaml.safe_load(file.read_text())["services"].values()
    ]
    assert all(
        service["user"] == "10001:10001" and service["healthcheck"] and service["restart"] == "unless-stopped"
        for service in services
    )
    if project != WORKED_EXAMPLE:
        assert any(f"--subsystem={ODD.replace('$', '$$')}" in service["command"] for service in services)


def test_the_kubernetes_files_pass_their_schema(project, tmp_path):
    files = deployed(project, "kubernetes", tmp_path, "kubernetes.yaml")
    done = subprocess.run(
        [Path(sys.executable).with_name("kubernetes-validate"), "--strict", *files],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0 and "against version" in done.stdout, done.stdout + done.stderr
    assert {file.stat().st_mode & 0o777 for file in files} == {0o600}


def test_a_bundle_holds_only_its_own_models_and_secrets(tmp_path):
    file = write(tmp_path / "project.toml", example("power", hosts=hosts.HOSTS))
    deployed(file, "systemd", tmp_path, "project.json")
    west = tmp_path / "site" / "west"
    parts = json.loads((west / "project.json").read_text())["subsystems"]
    assert [name for name, part in parts.items() if "A" in part] == ["area1", "area2"]
    assert parts["area3"]["from"] == {"area2": {}, "area4": {}}
    assert sorted(path.name for path in (west / "keys").iterdir()) == [
        "broker.key",
        "node-area1.secret",
        "node-area2.secret",
    ]
    assert sorted(path.name for path in (tmp_path / "site" / "centre" / "keys").glob("*.secret")) == [
        "broker.secret",
        "gateway.secret",
    ]
    assert "is remote" in cli("solve", west / "project.json", expect=2).stderr

    secret = (west / "keys" / "node-area1.secret").read_text()
    cli("deploy", file, "--target", "compose", "--out", tmp_path / "site", expect=2)
    cli("deploy", file, "--target", "compose", "--out", tmp_path / "site", "--overwrite")
    assert (west / "keys" / "node-area1.secret").read_text() == secret


@pytest.mark.skipif(bool(hosts.missing()), reason=str(hosts.missing()))
@pytest.mark.realtime
def test_three_hosts_give_the_single_machine_trajectory_and_survive_a_silent_cut(system):
    site = hosts.Site(system)
    processes = site.start(network={"speed": 2.0, "timeout": 1.5})
    until(lambda: system.recorded_steps() > 7)
    site.cut("east", "west")
    (cut,) = until(lambda: system.events("link_cut"))
    until(lambda: system.recorded_steps() > cut["step"] + 4)
    assert "cut: node:area2 and node:area3" in site.operate("status")
    site.mend("east")
    healed = until(lambda: system.events("link_healed"))[0]["step"]
    until(lambda: system.recorded_steps() > healed + 4)
    site.operate("stop")
    system.finishes(*processes)

    run, network = netdmpc.load_run(system.out), netdmpc.load(site.file)
    assert_same_trajectory(run, netdmpc.simulate(network, 7), steps=7)
    assert all(run.status[name][step] == "solved" for name in AREAS for step in (cut["step"] + 3, healed + 3))
    central = netdmpc.Controller(network)
    for step in range(healed + 4):
        result = central.step({name: run.x[name][step] for name in AREAS})
    assert [run.u[name][healed + 3][0] for name in AREAS] == pytest.approx(
        [result.u[name][0] for name in AREAS], abs=1e-4
    )
