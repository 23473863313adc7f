"""Bringing a subsystem into a project that did not have it."""

import dataclasses
from collections.abc import Mapping
from typing import Any

from netdmpc._errors import InputError
from netdmpc.model._project import Project
from netdmpc.project._loading import read_project
from netdmpc.project._writer import project_table

TIMING = ("sample_time", "horizon", "time")


def addition_of(project: Project, name: str) -> dict[str, Any]:
    """All that `project` says about one subsystem: its model, its links both ways, its rows."""
    project.subsystem(name)
    data = project_table(project)
    addition = {key: data[key] for key in TIMING} | {"name": name, "subsystem": data["subsystems"][name]}
    addition["acts_on"] = {
        other: table["from"][name]
        for other, table in data["subsystems"].items()
        if name in table.get("from", {})
    }
    for other, table in data["subsystems"].items():
        if any(entry.get("from") == name for entry in table.get("transfer", ())):
            raise InputError(
                f"plugging {name!r}: its transfer functions would add states to {other!r}; "
                "have it in the project from the start, with connected = false"
            )
    for key in ("constraints", "costs"):
        tables = data.get(key, {}).items()
        addition[key] = {
            row: table for row, table in tables if name in (*table.get("x", ()), *table.get("u", ()))
        }
    addition["signals"] = data.get("plant", {}).get("signals", {}).get(name)
    return addition


def with_addition(project: Project, addition: Mapping[str, Any]) -> Project:
    """The project with the newcomer in it, absent. Raises if it does not fit."""
    name, data = addition["name"], project_table(project)
    source = f"plugging {name!r}"
    if name in project.subsystems:
        raise InputError(f"{source}: the name is in use")
    if project.sites:
        raise InputError(
            f"{source}: a system with sites takes no new subsystem while it runs; "
            "list it in a site from the start, with connected = false"
        )
    for key in TIMING:
        if addition[key] != data[key]:
            raise InputError(
                f"{source}: {key}: is {addition[key]!r}, but the running system has {data[key]!r}"
            )
    data["subsystems"][name] = {**addition["subsystem"], "connected": False}
    for other, link in addition["acts_on"].items():
        if other not in project.subsystems:
            raise InputError(f"{source}: it acts on {other!r}, which the running system does not have")
        data["subsystems"][other].setdefault("from", {})[name] = link
    for key in ("constraints", "costs"):
        data[key] = data.get(key, {}) | addition[key]
    if addition["signals"] and project.plant.signals:
        data["plant"]["signals"][name] = addition["signals"]
    if project.scheme != "discrete":
        # A process without all models could not tell that the newcomer asks for another.
        data["discretisation"] = project.scheme
    # Hosts place processes at deployment. The newcomer's is started by hand.
    data.pop("hosts", None)
    extended = read_project(data, source)
    return dataclasses.replace(extended, source=project.source, folder=project.folder)
