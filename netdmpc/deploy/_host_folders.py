"""Writing a folder for each host, with only that host's models and secrets."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

from netdmpc._errors import InputError
from netdmpc.deploy import _compose, _kubernetes, _systemd
from netdmpc.deploy._bundle import PROJECT, Bundle, Service, is_secret
from netdmpc.deploy._plant_files import BundledPlant, bundled_plant
from netdmpc.model._project import Project
from netdmpc.net._keys import create_keys, slug, write_private
from netdmpc.net._messages import BROKER
from netdmpc.process._hosts import Station, broker_from, key_holders, stations
from netdmpc.project._writer import plain, project_table

TARGETS = {"systemd": _systemd.files, "compose": _compose.files, "kubernetes": _kubernetes.files}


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

    bundles = [_bundle(project, places, name, folder, keys) for name, folder in folders.items()]
    # Everything is made before anything is replaced.
    for bundle, made in [(bundle, TARGETS[target](bundle, image)) for bundle in bundles]:
        if bundle.folder.exists():
            shutil.rmtree(bundle.folder)
        for name, data in (bundle.contents | {name: text.encode() for name, text in made.items()}).items():
            path = bundle.folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if is_secret(name) or name == _kubernetes.MANIFEST:
                write_private(path, data)
            else:
                path.write_bytes(data)
    return bundles


def _bundle(project: Project, places: dict[str, Station], name: str, folder: Path, keys: Path) -> Bundle:
    services = [
        Service(process, place, broker_from(places, process))
        for process, place in places.items()
        if place.host == name
    ]
    host, drives = project.hosts[name], any(service.drives_plant for service in services)
    plant = bundled_plant(project) if drives else BundledPlant(project.plant, {}, {}, [])
    # The gateway simulates every subsystem, or at least enforces its bounds.
    data = project_table(replace(project, plant=plant.settings), None if drives else host.subsystems)
    if not (drives or host.broker):
        data.pop("plant", None)
    files = {PROJECT: (json.dumps(plain(data, for_json=True), default=str) + "\n").encode()} | plant.files
    silence = math.ceil(max(project.network.step_timeout, project.network.join_timeout))
    return Bundle(
        name, host, folder, services, files, _keys(keys, services), plant.secrets, plant.variables, silence
    )


def _keys(folder: Path, services: list[Service]) -> dict[str, bytes]:
    for service in services:
        if not (folder / f"{service.name}.key").exists():
            raise InputError(f"the key of {service.process} is revoked; renew it with `netdmpc keys --renew`")
    public = folder.glob(
        "*.key" if any(service.process == BROKER for service in services) else f"{BROKER}.key"
    )
    paths = [*public, *(folder / f"{service.name}.secret" for service in services)]
    return {path.name: path.read_bytes() for path in sorted(paths)}
