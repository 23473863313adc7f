"""Checking the `[sites]` tables."""

from collections.abc import Mapping

from netdmpc._errors import no_such
from netdmpc._plant_settings import LINKS, SiteTable
from netdmpc._problems import Problems
from netdmpc.model._subsystem import Subsystem
from netdmpc.project._plant_table import read_plant
from netdmpc.project._schema import ProjectTable


def read_sites(
    table: ProjectTable, subsystems: Mapping[str, Subsystem], problems: Problems
) -> dict[str, SiteTable]:
    sites, placed = dict(table.sites), dict[str, str]()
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
        if given.plant is None:
            continue
        at = ("sites", site, "plant")
        if given.plant.simulated:
            problems.add(
                (*at, "type"),
                f"must be {', '.join(LINKS)} or python; a simulated plant is shared, and goes in [plant]",
            )
        elif foreign := (given.plant.signals.keys() & subsystems.keys()) - set(given.subsystems):
            problems.add((*at, "signals", min(foreign)), "is not a subsystem of this site")
        else:
            own = {name: subsystems[name] for name in given.subsystems if name in subsystems}
            sites[site] = given.model_copy(update={"plant": read_plant(given.plant, own, problems, at)})
    if sites and (missing := subsystems.keys() - placed.keys()):
        problems.add(("sites",), f"no site has {', '.join(map(repr, sorted(missing)[:5]))}")
    if sites and table.network.route == "broker":
        problems.add(
            ("network", "route"), 'must be "direct" with sites, which have to work without the broker'
        )
    return sites
