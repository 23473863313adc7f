"""Reading each of a plant's signals once, and writing nothing."""

import time
from contextlib import closing
from typing import NamedTuple

import numpy as np

from netdmpc._errors import InputError
from netdmpc.gateway._links import own_ids
from netdmpc.gateway._plant_io import PlantIo
from netdmpc.gateway._plants import build_plant
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario
from netdmpc.project._loading import at_site
from plant_sim._link import Link

# Over MQTT values cannot be asked for, so they are waited for.
LISTEN_SECONDS = 5.0


class Survey(NamedTuple):
    # Subsystem, signal, its id, and its value if there is one.
    rows: list[tuple[str, str, str | None, float | None]]
    problems: list[str]
    # The sites that this copy of the project cannot read.
    skipped: tuple[str, ...] = ()


def survey(project: Project) -> Survey:
    local = [name for name, part in project.subsystems.items() if not part.remote]
    if not project.sites:
        return _read(project, local)
    found, skipped, simulated = list[tuple[str, Survey]](), list[str](), list[str]()
    for name, site in project.sites.items():
        simulates = site.shares_plant and project.plant.simulated
        if site.remote_plant or not set(local).issuperset(
            project.subsystems if simulates else site.subsystems
        ):
            skipped.append(name)
        elif simulates:
            simulated += site.subsystems
        else:
            found.append((f"site {name!r}: ", _read(at_site(project, name), site.subsystems)))
    if simulated:
        found.append(("", _read(project, simulated)))
    if not found:
        raise InputError(
            f"{project.source}: sites: this copy has no site's plant, so there is nothing to read"
        )
    return Survey(
        [row for _, part in found for row in part.rows],
        [where + problem for where, part in found for problem in part.problems],
        tuple(skipped),
    )


def _read(project: Project, names: list[str]) -> Survey:
    troubles: dict[str, str] = {}
    plant = build_plant(Scenario(project))
    end = time.monotonic() + LISTEN_SECONDS * (project.plant.type == "mqtt")
    with closing(PlantIo(plant, project.plant.simulated, troubles.__setitem__)) as io:
        while True:
            measured, problems = io.measure(project, names)
            applied = io.applied(project, names)
            problems += filter(None, troubles.values())
            if not problems or time.monotonic() >= end:
                break
            time.sleep(0.05)
    told = "; ".join(problems)
    bad = plant._bad_ids if isinstance(plant, Link) else {}
    problems += [line for text, fault in bad.items() if (line := f"{text}: {fault}") not in told]
    sensors, inputs, read_back = (own_ids(project, key) for key in ("states", "inputs", "read_back"))
    rows: list[tuple[str, str, str | None, float | None]] = []
    for name in names:
        part = project.subsystems[name]
        values = np.append(measured[name], applied.get(name, np.full(len(part.inputs), np.nan))).tolist()
        ids = [*sensors.get(name, ()), *(read_back.get(name) or inputs.get(name, []))]
        for k, signal in enumerate(part.measured + part.inputs):
            rows.append(
                (name, signal, ids[k] if ids else None, values[k] if np.isfinite(values[k]) else None)
            )
        if not told and part.connected and not np.isfinite(measured[name]).all():
            problems.append(f"a measurement of {name!r} is missing")
    return Survey(rows, problems)
