"""From a file or its tables to a checked project."""

import dataclasses
import os
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

from netdmpc._errors import InputError, no_such
from netdmpc._problems import Problems
from netdmpc.model._bounds import check_bounds
from netdmpc.model._project import Project
from netdmpc.project._changes import read_events, start_by_events
from netdmpc.project._consistency import check_hosts
from netdmpc.project._plant_table import read_plant
from netdmpc.project._reader import Reader
from netdmpc.project._schema import FORMAT, ProjectTable, validate
from netdmpc.project._sites import read_sites
from netdmpc.project._start import latest_first_stamp, read_start, read_zone
from netdmpc.project._text import read_document
from netdmpc.project._writer import project_table


def read_project(data: Mapping[str, Any], source: str = "", folder: Path | None = None) -> Project:
    problems = Problems(source, folder)
    if not isinstance(data, Mapping):
        problems.add((), f"a project must be a table of keys, not {type(data).__name__}")
    elif isinstance(version := data.get("format"), int) and version > FORMAT:
        problems.add(("format",), f"is {version}, and this netdmpc reads up to {FORMAT}; upgrade it")
    problems.check()
    table = validate(ProjectTable, data, problems)
    if table is None:
        problems.check()
    assert table is not None
    zone = read_zone(table.timezone, problems)
    reader = Reader(table, problems, zone)
    subsystems, plant, sites = reader.subsystems, table.plant, table.sites
    if table.discretisation and table.time == "discrete":
        problems.add(("discretisation",), 'is for continuous models, and time is "discrete"')
    if whole := len(subsystems) == len(table.subsystems):
        linked = [name for site in sites.values() if not site.shares_plant for name in site.subsystems]
        plant = read_plant(plant, subsystems, problems, elsewhere=linked)
        sites = read_sites(table, subsystems, problems)
        check_hosts(table.hosts, subsystems, sites, problems)
    project = Project(
        float(table.sample_time),
        table.horizon,
        "discrete" if table.time == "discrete" else table.discretisation or "held",
        subsystems,
        sorted(reader.couplings, key=lambda coupling: (coupling.table, coupling.name)),
        [],
        table.solver,
        table.control,
        plant,
        table.network,
        table.record,
        table.hosts,
        source,
        folder,
        timezone=zone,
        sites=sites,
    )
    project = _dated(project, table, problems)
    for name, subsystem in project.subsystems.items():
        check_bounds(subsystem, subsystem.signals, 0, problems, ("subsystems", name))
    for rows in project.couplings:
        check_bounds(rows, rows.signals, 0, problems, (rows.table, rows.name))
    if not problems.lines:
        _check_dynamics(project, problems)
    if table.events and whole:
        # Models are tried at each event, which only a sound project can stand.
        sound = not problems.lines
        project = dataclasses.replace(project, events=read_events(project, table.events, problems, sound))
    problems.check()
    if table.discretisation is None and project.needs_collocation:
        project = dataclasses.replace(project, scheme="collocation")
        _check_dynamics(project, problems)
        problems.check()
    return project


def _dated(project: Project, table: ProjectTable, problems: Problems) -> Project:
    start = read_start(table.start, project.timezone, problems)
    if start is None:
        start = latest_first_stamp(series for _, series in project.all_series())
    if start is None and not problems.lines:
        start = start_by_events(project, table.events)
    return project if start is None else project.anchored(start)


def _check_dynamics(project: Project, problems: Problems) -> None:
    present = {name for name, subsystem in project.subsystems.items() if subsystem.connected}
    for name in project.subsystems:
        project.check_dynamics(name, present, problems, ("subsystems", name))


def read_file(path: str | os.PathLike[str]) -> dict[str, Any]:
    """A TOML or JSON document, or an `InputError` that names it."""
    problems, document = Problems(os.fspath(path)), {}
    with problems.at():
        document = read_document(Path(path))
    problems.check()
    return document


def load_project(path: str | os.PathLike[str]) -> Project:
    return read_project(read_file(path), os.fspath(path), Path(path).absolute().parent)


def keeping(project: Project, own: Collection[str]) -> Project:
    """The same network with only these subsystems' models."""
    return read_project(project_table(project, own), project.source, project.folder)


def at_site(project: Project, site: str) -> Project:
    """As that site's gateway has it: with its own models alone, and its own link as the plant."""
    if site not in project.sites:
        raise InputError(f"{project.source}: {no_such('site', site, project.sites)}".removeprefix(": "))
    table = project.sites[site]
    project.require_models(table.subsystems)
    if table.remote_plant:
        problems = Problems(project.source)
        problems.add(
            ("sites", site, "plant"), "is left out of this copy; use the project of the site's own host"
        )
        problems.check()
    plant = table.plant or project.plant
    return dataclasses.replace(
        keeping(project, set(table.subsystems)),
        plant=plant.model_copy(update={"shadow": plant.shadow or project.plant.shadow}),
    )
