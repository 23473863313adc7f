"""Writing a folder for each host, with only that host's models and secrets."""

import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

from netdmpc._errors import InputError
from netdmpc._problems import dotted
from netdmpc.deploy import _compose, _kubernetes, _systemd
from netdmpc.deploy._bundle import PROJECT, Bundle, Service, is_secret
from netdmpc.deploy._host_project import host_project
from netdmpc.deploy._plant_files import BundledPlant
from netdmpc.model._project import Project
from netdmpc.net._keys import create_keys, slug, write_private
from netdmpc.net._messages import BROKER, SIMULATOR, is_gateway
from netdmpc.process._hosts import Station, broker_from, key_holders, stations
from netdmpc.project._writer import plain

TARGETS = {"systemd": _systemd.files, "compose": _compose.files, "kubernetes": _kubernetes.files}


def write_bundles(
    project: Project, target: str, out: Path, keys: Path, image: str, overwrite: bool
) -> list[Bundle]:
    if not project.hosts:
        raise InputError(
            f"{project.source}: hosts: is required to deploy; add a [hosts.NAME] table for each machine"
        )
    project.require_models(project.subsystems)
    for name, site in project.sites.items():
        if site.remote_plant:
            raise InputError(
                f"{project.source}: {dotted(('sites', name, 'plant'))}: is left out of this copy; "
                "deploy from the whole project"
            )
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
    data, plants = host_project(project, name)
    services = [
        _service(project, places, process, plants.get(process))
        for process, place in places.items()
        if place.host == name
    ]
    files = {PROJECT: (json.dumps(plain(data, for_json=True), default=str) + "\n").encode()}
    secrets: dict[str, bytes] = {}
    for plant in plants.values():
        files |= plant.files
        secrets |= plant.secrets
    variables = sorted({variable for service in services for variable in service.variables})
    silence = math.ceil(max(project.network.step_timeout, project.network.join_timeout))
    return Bundle(
        name, project.hosts[name], folder, services, files, _keys(keys, services), secrets, variables, silence
    )


def _service(
    project: Project, places: dict[str, Station], process: str, plant: BundledPlant | None
) -> Service:
    place = places[process]
    service = Service(process, place, broker_from(places, process))
    if plant:
        return replace(
            service, files=tuple(plant.files), secrets=tuple(plant.secrets), variables=tuple(plant.variables)
        )
    if is_gateway(process):
        return replace(service, simulator=places[SIMULATOR].advertised.through(place.advertised.scope))
    return service


def _keys(folder: Path, services: list[Service]) -> dict[str, bytes]:
    for service in services:
        if not (folder / f"{service.key}.key").exists():
            raise InputError(f"the key of {service.process} is revoked; renew it with `netdmpc keys --renew`")
    public = folder.glob(
        "*.key" if any(service.process == BROKER for service in services) else f"{BROKER}.key"
    )
    paths = [*public, *(folder / f"{service.key}.secret" for service in services)]
    return {path.name: path.read_bytes() for path in sorted(paths)}
