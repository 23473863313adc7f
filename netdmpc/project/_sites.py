"""Checking the `[sites]` tables."""

import hashlib
import re
from collections.abc import Mapping

from netdmpc._errors import no_such
from netdmpc._plant_settings import LINKS, SECRETS, Held, PlantSettings, SiteTable
from netdmpc._problems import Problems
from netdmpc.model._subsystem import Subsystem
from netdmpc.project._plant_table import read_plant
from netdmpc.project._schema import ProjectTable


def read_sites(
    table: ProjectTable, subsystems: Mapping[str, Subsystem], problems: Problems
) -> dict[str, SiteTable]:
    sites, placed = dict[str, SiteTable](), dict[str, str]()
    for site, given in table.sites.items():
        key = ("sites", site, "subsystems")
        if not given.subsystems:
            problems.add(key, "must name at least one subsystem")
        for name in given.subsystems:
            if name not in subsystems:
                problems.add(key, no_such("subsystem", name, subsystems))
            elif name in placed:
                problems.add(key, f"{name!r} is already at the site {placed[name]!r}")
            placed[name] = site
        sites[site] = given.model_copy(update={"plant": _own_plant(site, given, subsystems, problems)})
    if sites and (missing := subsystems.keys() - placed.keys()):
        names = ", ".join(map(repr, sorted(missing)[:5]))
        problems.add(("sites",), f"no site has {names}; with sites, each subsystem must be at one")
    if sites and table.network.route == "broker":
        problems.add(
            ("network", "route"), 'must be "direct" with sites, which have to work without the broker'
        )
    if table.plant.heartbeat is not None and sum(site.shares_plant for site in sites.values()) > 1:
        problems.add(
            ("plant", "heartbeat"),
            "would be written by several gateways, and so hide the loss of one; "
            "give each site a plant table with a heartbeat of its own",
        )
    return sites


def _own_plant(
    site: str, given: SiteTable, subsystems: Mapping[str, Subsystem], problems: Problems
) -> PlantSettings | None:
    plant, at = given.plant, ("sites", site, "plant")
    if plant is None:
        return None
    if given.remote_plant:
        problems.add(("sites", site, "remote_plant"), "cannot be given with plant")
    if plant.simulated:
        types = ", ".join(LINKS)
        problems.add(
            (*at, "type"), f"must be {types} or python; a simulated plant is shared, and goes in [plant]"
        )
    elif foreign := (plant.signals.keys() & subsystems.keys()) - set(given.subsystems):
        problems.add((*at, "signals", min(foreign)), "is not a subsystem of this site")
    else:
        own = {name: subsystems[name] for name in given.subsystems if name in subsystems}
        plant = read_plant(plant, own, problems, at)
    return _with_own_variables(plant, site)


def _with_own_variables(plant: PlantSettings, site: str) -> PlantSettings:
    """With one variable for all, a saved project would send one site's password to another's server."""
    suffix = re.sub(r"[^A-Z0-9]", "_", site.upper())[:40]
    if suffix.lower() != site:
        suffix += f"_{hashlib.sha256(site.encode()).hexdigest()[:8].upper()}"
    changes = {}
    for secret in SECRETS:
        if isinstance(given := getattr(plant, f"{secret}_env"), Held):
            held = changes[f"{secret}_env"] = Held(f"NETDMPC_PLANT_{secret.upper()}_{suffix}")
            held.secret = given.secret
    return plant.model_copy(update=changes)
