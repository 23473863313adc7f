"""Writing a folder for each host, with only that host's models and secrets."""

import json
import math
import shutil
from pathlib import Path

from netdmpc._errors import InputError
from netdmpc.deploy import _containers, _systemd
from netdmpc.deploy._bundle import KEYS, PROJECT, Bundle, Service
from netdmpc.model._project import Project
from netdmpc.net._keys import create_keys, slug, write_private
from netdmpc.net._messages import BROKER
from netdmpc.process._hosts import key_holders, stations
from netdmpc.project._writer import plain, project_table

TARGETS = {
    "systemd": _systemd.files,
    "compose": _containers.compose_files,
    "kubernetes": _containers.kubernetes_files,
}
PLANT_CODE = "plant.py"


def write_bundles(
    project: Project, target: str, out: Path, keys: Path, image: str, overwrite: bool
) -> list[Bundle]:
    if not project.hosts:
        raise InputError(
            f"{project.source}: hosts: is required to deploy; add a [hosts.NAME] table for each machine"
        )
    project.require_models(project.subsystems)
    places = stations(project)
    folders = {place.host: out / slug(place.host) for place in places.values()}
    for name, folder in folders.items():
        if keys.resolve().is_relative_to(folder.resolve()):
            raise InputError(
                f"the host {name!r} would get the whole key folder {keys}; choose another with --keys"
            )
        if folder.exists() and not (overwrite and (folder / "INSTALL.txt").exists()):
            raise InputError(f"{folder}: exists already; --overwrite replaces a bundle, and nothing else")
    create_keys(keys, key_holders(project))

    bundles = []
    for name, folder in folders.items():
        services = [
            Service(process, place, places[BROKER]) for process, place in places.items() if place.host == name
        ]
        silence = math.ceil(max(project.network.step_timeout, project.network.join_timeout))
        bundles.append(
            Bundle(
                name,
                project.hosts[name],
                folder,
                services,
                _files(project, name),
                _keys(keys, services),
                silence,
            )
        )
    # Everything is made before anything is replaced.
    for bundle, made in [(bundle, TARGETS[target](bundle, image)) for bundle in bundles]:
        if bundle.folder.exists():
            shutil.rmtree(bundle.folder)
        (bundle.folder / KEYS).mkdir(parents=True)
        for name, text in (
            bundle.files | made | {f"{KEYS}/{file}": text for file, text in bundle.keys.items()}
        ).items():
            if name.endswith(".secret") or name == "kubernetes.yaml":
                write_private(bundle.folder / name, text)
            else:
                (bundle.folder / name).write_text(text, encoding="utf-8")
    return bundles


def _files(project: Project, name: str) -> dict[str, str]:
    host, files = project.hosts[name], {}
    # The gateway simulates every subsystem, or at least enforces its bounds.
    data = project_table(project, None if host.plant else host.subsystems)
    code, _, attribute = (project.plant.source or "").rpartition(":")
    if host.plant and code.endswith(".py"):
        files[PLANT_CODE] = ((project.folder or Path()) / code).read_text(encoding="utf-8")
        data["plant"]["source"] = f"{PLANT_CODE}:{attribute}"
    elif not (host.plant or host.broker):
        data.pop("plant", None)
    return {PROJECT: json.dumps(plain(data, for_json=True), default=str) + "\n"} | files


def _keys(folder: Path, services: list[Service]) -> dict[str, str]:
    for service in services:
        if not (folder / f"{service.name}.key").exists():
            raise InputError(f"the key of {service.process} is revoked; renew it with `netdmpc keys --renew`")
    public = folder.glob(
        "*.key" if any(service.process == BROKER for service in services) else f"{BROKER}.key"
    )
    paths = [*public, *(folder / f"{service.name}.secret" for service in services)]
    return {path.name: path.read_text(encoding="utf-8") for path in sorted(paths)}
