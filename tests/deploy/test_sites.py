"""Bundles of a project with sites."""

import base64
import json
import subprocess
import sys
from pathlib import Path

import pytest

import netdmpc
from netdmpc.deploy._host_folders import TARGETS, write_bundles
from netdmpc.project._loading import at_site, load_project
from netdmpc.project._plant_needs import plant_needs
from tests.deploy.test_redeployment import PART, bundles, descriptions

MATRICES = {"north": 0.111222, "south": 0.333444, "west": 0.555666}
PARTS = {f"{site}-part": PART | {"A": a} for site, a in MATRICES.items()}
HOSTS = {"centre": {"address": "192.0.2.1", "broker": True}} | {
    site: {"address": f"192.0.2.{k + 2}", "sites": [site], "subsystems": [f"{site}-part"]}
    for k, site in enumerate(MATRICES)
}


def link(folder, name, *sites):
    (folder / f"{name}.der").write_text(f"{name}-certificate")
    (folder / f"{name}.pem").write_text(f"{name}-private")
    return {
        "type": "opcua",
        "endpoint": f"opc.tcp://me:{name}-password@{name}-plc.example:4840",
        "security": f"Basic256Sha256,SignAndEncrypt,{name}.der,{name}.pem",
        "signals": {f"{s}-part": {"states": [f"ns=2;s={s}-id"], "inputs": ["ns=2;i=1"]} for s in sites},
    }


def tables(folder, linked=tuple(MATRICES), **more):
    sites = {site: {"subsystems": [f"{site}-part"]} for site in MATRICES}
    for site in linked:
        sites[site]["plant"] = link(folder, site, site)
    return {"subsystems": PARTS, "hosts": HOSTS, "sites": sites} | more


def text_of(bundle):
    return "".join(path.read_text() for path in bundle.folder.rglob("*") if path.is_file())


@pytest.mark.parametrize("target", TARGETS)
def test_a_host_holds_nothing_of_another_site(target, tmp_path):
    made = bundles(tmp_path, target, **tables(tmp_path))
    for host, bundle in made.items():
        text = text_of(bundle)
        for site, a in MATRICES.items():
            secret = json.loads((tmp_path / "keys" / f"gateway-{site}.secret").read_text())["secret"]
            marks = [str(a), json.dumps(secret), f"NETDMPC_PLANT_PASSWORD_{site.upper()}"]
            marks += [f"{site}-{what}" for what in ("plc", "id", "certificate", "private")]
            marks += [base64.b64encode(f"{site}-private".encode()).decode()] * (target == "kubernetes")
            assert [mark for mark in marks if mark in text] == marks * (site == host)
    for site in MATRICES:
        project = load_project(made[site].folder / "project.json")
        files = plant_needs(at_site(project, site).plant, project.folder).files
        assert [file.path.read_text() for file in files] == [f"{site}-certificate", f"{site}-private"]
        assert f"--site={site}" in str(descriptions(made, target)[f"gateway:{site}"])
    assert [service.process for service in made["centre"].services] == ["broker"]


def test_a_hosts_copy_stands_in_for_no_other(tmp_path):
    project = load_project(bundles(tmp_path, "systemd", **tables(tmp_path))["north"].folder / "project.json")
    with pytest.raises(netdmpc.InputError, match="south"):
        at_site(project, "south")
    with pytest.raises(netdmpc.InputError):
        write_bundles(project, "systemd", tmp_path / "again", tmp_path / "keys", "image", False)


@pytest.mark.parametrize("target", TARGETS)
def test_the_simulator_runs_beside_the_broker(target, tmp_path):
    (tmp_path / "model.py").write_text("# whole-plant")
    plant = {"type": "ode", "source": "model.py:slope", "options": {"gain": 0.777888}, "shadow": True}
    made = bundles(tmp_path, target, **tables(tmp_path, ["west"], plant=plant))
    described = descriptions(made, target)
    assert (
        "--bind=tcp://192.0.2.1:5573" in str(described["simulator"]) and made["centre"].ports == "5570-5573"
    )
    for site in MATRICES:
        assert ("--simulator=tcp://192.0.2.1:5573" in str(described[f"gateway:{site}"])) == (site != "west")
        assert "whole-plant" not in text_of(made[site]) and "0.777888" not in text_of(made[site])
        own = at_site(load_project(made[site].folder / "project.json"), site).plant
        assert own.shadow and own.simulated == (site != "west")
    centre = text_of(made["centre"])
    assert (
        all(str(a) in centre for a in MATRICES.values()) and "whole-plant" in centre and "plc" not in centre
    )
    checks = {
        "compose": [sys.executable, "-m", "check_jsonschema", "--builtin-schema", "vendor.compose-spec"],
        "kubernetes": [Path(sys.executable).with_name("kubernetes-validate"), "--strict"],
    }
    if target in checks:
        subprocess.run([*checks[target], *(tmp_path / "site").glob(f"*/{target}.yaml")], check=True)


def test_a_shared_link_goes_to_its_sites_with_their_own_ids(tmp_path):
    hosts = HOSTS | {
        "north": HOSTS["north"] | {"subsystems": list(PARTS)},
        "south": HOSTS["south"] | {"subsystems": []},
        "west": HOSTS["west"] | {"subsystems": []},
    }
    plant = link(tmp_path, "shared", "north", "south")
    made = bundles(tmp_path, "systemd", **tables(tmp_path, ["west"], plant=plant, hosts=hosts))
    for host, bundle in made.items():
        text, project = text_of(bundle), load_project(bundle.folder / "project.json")
        assert ("shared-plc" in text) == ("shared-private" in text) == (host in ("north", "south"))
        assert [site for site in MATRICES if f"{site}-id" in text] == [host] * (host != "centre")
        assert [site for site, table in project.sites.items() if not table.remote_plant] == bundle.host.sites


def test_sites_on_one_host_keep_their_files_apart(tmp_path):
    hosts = {"one": HOSTS["centre"] | {"sites": list(MATRICES), "subsystems": list(PARTS)}}
    given = tables(tmp_path, hosts=hosts)
    before = descriptions(bundles(tmp_path, "compose", **given), "compose")
    (tmp_path / "south.pem").write_text("another")
    made = bundles(tmp_path, "compose", **given)
    after = descriptions(made, "compose")
    assert [process for process in after if after[process] != before[process]] == ["gateway:south"]
    assert sorted(made["one"].secrets.values()) == [b"another", b"north-private", b"west-private"]


def test_a_missing_file_is_named_by_its_site(tmp_path):
    given = tables(tmp_path)
    (tmp_path / "south.pem").unlink()
    with pytest.raises(netdmpc.InputError, match=r"sites\.south\.plant\.security: .*south\.pem"):
        bundles(tmp_path, "systemd", **given)
