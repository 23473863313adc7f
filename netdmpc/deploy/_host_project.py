"""How much of a project one host gets."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

from netdmpc.deploy._plant_files import BundledPlant, bundled_plant
from netdmpc.model._project import Project
from netdmpc.net._messages import GATEWAY, SIMULATOR, gateway_name
from netdmpc.process._hosts import needs_simulator
from netdmpc.project._writer import project_table

Table = dict[str, Any]


def host_project(project: Project, name: str) -> tuple[Table, dict[str, BundledPlant]]:
    """Its tables, and by process the plants that are driven there."""
    if project.sites:
        return _with_sites(project, name)
    host = project.hosts[name]
    if host.plant:
        plant = bundled_plant(project)
        # The gateway simulates every subsystem, or at least enforces its bounds.
        return project_table(replace(project, plant=plant.settings)), {GATEWAY: plant}
    data = project_table(project, host.subsystems)
    if not host.broker:
        data.pop("plant", None)
    return data, {}


def _with_sites(project: Project, name: str) -> tuple[Table, dict[str, BundledPlant]]:
    host, plants = project.hosts[name], dict[str, BundledPlant]()
    sites = {site: table.without_plant() for site, table in project.sites.items()}
    for site in project.sites:
        if site not in host.sites and not project.plant.simulated:
            # Or it would seem to be simulated, where the shared link is left out.
            sites[site] = sites[site].model_copy(update={"remote_plant": True})
        elif site in host.sites and project.sites[site].plant:
            plant = plants[gateway_name(site)] = bundled_plant(project, site)
            sites[site] = project.sites[site].model_copy(update={"plant": plant.settings})
    own = {*host.subsystems, *(part for site in host.sites for part in sites[site].subsystems)}
    simulates = host.broker and needs_simulator(project)
    if project.plant.simulated:
        users = [SIMULATOR] * simulates
    else:
        users = [gateway_name(site) for site in host.sites if sites[site].shares_plant]
    if users:
        shared = bundled_plant(project)
        plants |= dict.fromkeys(users, shared)
        project = replace(project, plant=shared.settings)
    data = project_table(replace(project, sites=sites), None if simulates else own)
    if not simulates and "plant" in data:
        served = {part for site in host.sites if sites[site].shares_plant for part in sites[site].subsystems}
        data["plant"] = _part_of(data["plant"], served, drives=bool(users))
    return data, plants


def _part_of(plant: Table, own: Collection[str], drives: bool) -> Table:
    """Of the shared `[plant]`. Only who drives it learns its code, its address and its secrets."""
    part = {key: value for key, value in plant.items() if drives or key in ("shadow", "delay")}
    if "signals" in part:
        part["signals"] = {name: ids for name, ids in part["signals"].items() if name in own}
    return part
