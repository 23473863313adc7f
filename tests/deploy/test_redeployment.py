"""What a bundle carries for its plant, and what a new one changes."""

import base64
import json
import os
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import yaml

import netdmpc
from netdmpc.deploy._host_folders import TARGETS, write_bundles
from netdmpc.deploy._installing import script
from netdmpc.net._keys import create_keys
from netdmpc.project._loading import load_project
from netdmpc.project._plant_needs import plant_needs
from tests.processes import write

PART = {"A": 0.5, "B": 1, "Q": 1, "R": 1}
HOSTS = {
    "centre": {"address": "192.0.2.1", "broker": True, "plant": True},
    "west": {"address": "192.0.2.2", "subsystems": ["a"]},
    "east": {"address": "192.0.2.3", "subsystems": ["b"]},
}
PASSWORD, PRIVATE_KEY = "correct-horse", "battery-staple"


def bundles(folder, target, **tables):
    project = {"sample_time": 1, "horizon": 2, "time": "discrete", "subsystems": {"a": PART, "b": PART}}
    file = write(folder / "project.json", project | {"hosts": HOSTS} | tables)
    made = write_bundles(load_project(file), target, folder / "site", folder / "keys", "image", True)
    return {bundle.name: bundle for bundle in made}


def resources(bundle):
    return list(yaml.safe_load_all((bundle.folder / "kubernetes.yaml").read_text()))


def descriptions(made, target):
    """By process, all that its supervisor compares to decide on a restart."""
    found = {}
    for bundle in made.values():
        for service in bundle.services:
            if target == "systemd":
                found[service.process] = (bundle.folder / f"netdmpc-{service.name}.service").read_text()
            elif target == "compose":
                services = yaml.safe_load((bundle.folder / "compose.yaml").read_text())["services"]
                found[service.process] = services[service.name]
            else:
                found[service.process] = resources(bundle)[-1]["spec"]["template"]
    return found


def secure_plant(folder):
    (folder / "pki").mkdir()
    (folder / "pki" / "it's me.der").write_bytes(b"\xff\x00certificate")
    (folder / "pki" / "me.pem").write_text(PRIVATE_KEY)
    return {
        "type": "opcua",
        "endpoint": f"opc.tcp://me:{PASSWORD}@plc.example:4840",
        "security": "Basic256Sha256,SignAndEncrypt,pki/it's me.der,pki/me.pem",
        "signals": {name: {"states": ["ns=2;i=1"], "inputs": [f"ns=2;s={name}"]} for name in "ab"},
    }


@pytest.mark.parametrize("target", TARGETS)
def test_only_what_has_changed_is_restarted(target, tmp_path):
    plant, seen = secure_plant(tmp_path), {}

    def changed(**tables):
        before = dict(seen)
        seen.update(descriptions(bundles(tmp_path, target, plant=plant, **tables), target))
        return {process for process in seen if seen[process] != before.get(process)}

    assert len(changed()) == 4 and not changed()
    create_keys(tmp_path / "keys", {"operator": [], "node:b": ["b"]}, renew=["operator", "node:b"])
    assert changed() == {"node:b"}
    (tmp_path / "pki" / "me.pem").write_text("another")
    assert changed() == ({"gateway", "broker"} if target == "kubernetes" else {"gateway"})
    assert changed(subsystems={"a": PART | {"Q": 2}, "b": PART}) == {"broker", "gateway", "node:a"}


@pytest.mark.parametrize("target", TARGETS)
def test_the_plant_gets_its_files_and_no_secret_is_laid_open(target, tmp_path):
    centre = bundles(tmp_path, target, plant=secure_plant(tmp_path))["centre"]
    project = load_project(centre.folder / "project.json")
    certificate, key = (file.path for file in plant_needs(project.plant, project.folder).files)
    assert certificate.read_bytes() == b"\xff\x00certificate" and certificate.suffix == ".der"
    assert "NETDMPC_PLANT_PASSWORD" in (centre.folder / "INSTALL.txt").read_text()
    files = {path: path.read_bytes() for path in (tmp_path / "site").rglob("*") if path.is_file()}
    assert [path for path, data in files.items() if PRIVATE_KEY.encode() in data] == [key]
    assert key.stat().st_mode & 0o777 == 0o600 and key.is_relative_to(centre.folder)
    assert not any(PASSWORD.encode() in data for data in files.values())
    described = descriptions({"centre": centre}, target)
    if target == "kubernetes":
        assert set(unpacked(centre, tmp_path)) == {"project.json", certificate.name}
        described = {c["name"]: c for c in described["gateway"]["spec"]["containers"]}
        assert "/etc/netdmpc/secrets" in str(described["gateway"])
    source = "secretKeyRef" if target == "kubernetes" else "/etc/netdmpc.env"
    assert source in str(described["gateway"]) and source not in str(described["broker"])


def test_a_missing_file_is_named(tmp_path):
    plant = secure_plant(tmp_path)
    (tmp_path / "pki" / "me.pem").unlink()
    with pytest.raises(netdmpc.InputError, match=r"plant\.security: .*me\.pem"):
        bundles(tmp_path, "systemd", plant=plant)


def unpacked(bundle, folder):
    """By the pod's own command, from its ConfigMaps."""
    *others, deployment = resources(bundle)
    pod, maps = deployment["spec"]["template"]["spec"], {r["metadata"]["name"]: r for r in others}
    for name in ("parts", "home"):
        (folder / name).mkdir()
    for source in pod["volumes"][0]["projected"]["sources"]:
        for name, data in maps[source["configMap"]["name"]]["binaryData"].items():
            assert len(data) < 2**20
            (folder / "parts" / name).write_bytes(base64.b64decode(data))
    *shell, command = pod["initContainers"][0]["command"]
    command = command.replace("/parts", "parts").replace("/etc/netdmpc", "home")
    subprocess.run([*shell, command], cwd=folder, check=True)
    return {path.name: path.read_bytes() for path in (folder / "home").iterdir()}


def test_a_large_bundle_goes_to_kubernetes_in_parts(tmp_path):
    code = b"# " + base64.b64encode(np.random.default_rng(0).bytes(1_100_000))
    (tmp_path / "large.py").write_bytes(code)
    centre = bundles(tmp_path, "kubernetes", plant={"type": "python", "source": "large.py:Plant"})["centre"]
    files = unpacked(centre, tmp_path)
    assert len(list((tmp_path / "parts").iterdir())) == 2 and files["plant.py"] == code
    assert json.loads(files["project.json"])["plant"]["source"] == "plant.py:Plant"
    assert "apply --server-side" in (centre.folder / "INSTALL.txt").read_text()


@pytest.mark.skipif(os.geteuid() != 0, reason="giving files away needs root")
def test_installing_removes_a_revoked_key_that_still_lies_in_the_bundle(tmp_path):
    centre, home = bundles(tmp_path, "compose")["centre"], tmp_path / "home"
    for gone in (None, "node-b.key"):
        bundle = replace(centre, keys={name: key for name, key in centre.keys.items() if name != gone})
        # Without its last step, which would write out every disk of this machine.
        text = script(bundle, str(home), "10001", "", "").removesuffix("sync\n")
        (centre.folder / "install.sh").write_text(text)
        subprocess.run(["sh", centre.folder / "install.sh"], check=True, umask=0o077)
        assert {path.name: path.read_bytes() for path in (home / "keys").iterdir()} == bundle.keys
    secret = (home / "keys" / "broker.secret").stat()
    assert (secret.st_uid, secret.st_mode & 0o777) == (10001, 0o600)
    assert (home / "project.json").stat().st_mode & 0o777 == 0o644 and home.stat().st_mode & 0o777 == 0o755


def test_a_link_local_broker_is_reached_by_each_hosts_own_interface(tmp_path):
    hosts = {
        name: host | {"address": f"fe80::{k + 1}%{name}-0"} for k, (name, host) in enumerate(HOSTS.items())
    }
    (node,) = bundles(tmp_path, "systemd", hosts=hosts)["west"].services
    assert {"--broker=tcp://[fe80::1%west-0]:5570", "--bind=tcp://[fe80::2%west-0]:5570"} <= {*node.arguments}
