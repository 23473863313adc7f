"""The plant that a project's `[plant]` table asks for."""

import importlib
import importlib.util
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._errors import InputError
from netdmpc._plant_settings import LINKS
from netdmpc._problems import dotted
from netdmpc.gateway._links import build_link, located, own_ids
from netdmpc.model._project import Project
from netdmpc.model._readout import readings
from netdmpc.model._scenario import Scenario
from netdmpc.project._plant_needs import plant_key
from plant_sim import DeadTime, LinearPart, LinearPlant, Noise, OdePlant, Plant, QuadrupleTank
from plant_sim._fmu import FmuPlant


def build_plant(scenario: Scenario) -> Plant:
    """A simulated plant is the project as it was written. Changing a model changes the controller's alone."""
    project = scenario.base
    settings, parts = project.plant, project.subsystems
    if settings.type in LINKS:
        return build_link(project)
    x0 = {name: part.x0 for name, part in parts.items()}
    simulated: dict[str, Any] = {
        "noise": Noise(settings.process_noise, settings.measurement_noise, settings.seed),
        "delay": {name: part.u_prev for name, part in parts.items()} if settings.delay else None,
    }
    if any(part.measured != part.states for part in parts.values()):
        simulated["sensors"] = lambda x: readings(parts, {n: x[n] for n in x if n not in scenario.absent})
    if any(part.input_delay.any() or part.transfer for part in parts.values()):
        simulated["dead_time"] = {
            name: DeadTime(part.input_delay / project.sample_time, part.u_prev)
            for name, part in parts.items()
        }
    if settings.type == "linear":
        linear = {name: linear_part(project, name) for name in parts}
        return LinearPlant(
            linear, x0, project.sample_time, continuous=project.time == "continuous", **simulated
        )
    if settings.type == "quadruple_tank":
        return QuadrupleTank(x0, project.sample_time, **simulated)
    file = Path(located(project).source or "") if settings.type == "fmu" else None
    try:
        if file:
            measured, inputs, disturbances = (
                own_ids(project, k) for k in ("states", "inputs", "disturbances")
            )
            return FmuPlant(
                file,
                measured,
                inputs,
                disturbances,
                project.sample_time,
                u_prev={name: part.u_prev for name, part in parts.items()},
                start=settings.options,
                max_step=settings.fmu_step,
                noise=simulated["noise"],
                delay=simulated["delay"],
            )
        code = _load(settings.source or "", project.folder or Path())
        if settings.type == "ode":
            derivative = partial(code, **settings.options)
            signals = (
                {name: part.u_prev for name, part in parts.items()},
                {name: part.signals["disturbance"].at(0) for name, part in parts.items()},
            )
            slopes = derivative(0.0, x0, *signals)
            for name, x in x0.items():
                if name not in slopes or np.size(slopes[name]) != len(x):
                    raise ValueError(f"it must return {len(x)} derivatives for {name!r}")
            return OdePlant(derivative, x0, project.sample_time, **simulated)
        plant: Plant = code(**settings.options)
        if not (hasattr(plant, "measure") and hasattr(plant, "apply")):
            raise TypeError("a plant needs the methods measure and apply")
    except Exception as error:  # The user's code can fail in any way.
        key = dotted((*plant_key(project), "source"))
        raise InputError(
            f"{project.source}: {key}: {type(error).__name__}: {error}".removeprefix(": ")
        ) from error
    return plant


def linear_part(project: Project, name: str) -> LinearPart:
    part = project.subsystems[name]
    if part.transfer:
        model = project.discrete(name, project.subsystems)
        return LinearPart({name: model.A[name]}, model.B, model.E, u_op=part.u_op, lags=model.taps)
    a, b, e = (
        {name: getattr(part, key)} | {j: getattr(link, key) for j, link in part.links.items()}
        for key in "ABE"
    )
    a_self = {other: link.A_self for other, link in part.links.items() if link.A_self is not None}
    return LinearPart(a, b, e, a_self, part.x_op, part.u_op)


def _load(source: str, folder: Path) -> Any:
    where, _, attribute = source.rpartition(":")
    if not where:
        raise ValueError(f'{source!r} is neither "file.py:name" nor "package.module:name"')
    if not where.endswith(".py"):
        return getattr(importlib.import_module(where), attribute)
    spec = importlib.util.spec_from_file_location(f"netdmpc_plant_{Path(where).stem}", folder / where)
    assert spec is not None and spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return getattr(module, attribute)
