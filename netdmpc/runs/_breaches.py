"""Where states, outputs and constraints passed their bounds by more than rounding and noise explain."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._project import Project
from netdmpc.model._subsystem import Subsystem
from netdmpc.runs._recording import Recording
from netdmpc.runs._rows import Rows, terms

# A signal counts as outside its bounds beyond this share of their size: the solver's own accuracy.
SLACK = 1e-3
LEAST_SLACK = 1e-9
# Noise counts twice: the controller acts on one reading, and is judged by the next. This is 3.5·√2.
DEVIATIONS = 5


@dataclass(frozen=True)
class Breach:
    """Of one signal: a subsystem's state or output, or a constraint's row."""

    address: str
    signal: str
    soft: bool
    # At each step, how far the signal is beyond its bound; zero where that is within the slack.
    excess: Floats


def breaches(run: Recording, rows: Mapping[str, Rows]) -> Iterator[Breach]:
    project, last = run._project, list(run._eras())[-1][1]
    noise = {name: _noise(project, part) for name, part in project.subsystems.items()}
    for name, part in last.subsystems.items():
        for kind in "xy":
            values = getattr(run, kind)[name]
            low, high, target = (run.setting(name, f"{kind}_{key}") for key in ("min", "max", "ref"))
            excess = _excess(values, low, high, np.maximum(_size(values), _size(target)), noise[name][kind])
            for k in np.flatnonzero(excess.any(axis=0)):
                soft = getattr(part, f"{kind}_soft") is not None
                yield Breach(name, part.names_of(kind)[k], soft, excess[:, k])
    for address, found in rows.items():
        if found.table.table != "constraints":
            continue
        low, high = run.setting(address, "min"), run.setting(address, "max")
        excess = np.zeros_like(found.values)
        sizes = {(kind, name): _size(getattr(run, kind)[name]) for kind, name, _ in terms(found.table)}
        for steps, table in found.eras:
            size, variance = np.zeros((2, table.size))
            for kind, name, matrix in terms(table):
                size += np.abs(matrix) @ sizes[kind, name]
                variance += matrix**2 @ noise[name][kind] ** 2
            excess[steps] = _excess(found.values[steps], low[steps], high[steps], size, np.sqrt(variance))
        if found.table.u and project.control.delay_compensation:
            excess[:1] = 0  # That input was there before the controller.
        for k in np.flatnonzero(excess.any(axis=0)):
            yield Breach(address, found.labels[k], found.eras[-1][1].soft is not None, excess[:, k])


def _finite_magnitude(values: Floats) -> Floats:
    return np.where(np.isfinite(values), np.abs(values), 0.0)


def _size(values: Floats) -> Floats:
    return _finite_magnitude(values).max(axis=0, initial=0.0)


def _excess(values: Floats, low: Floats, high: Floats, size: Floats, noise: Floats) -> Floats:
    """`size` stands in for bounds of zero, which have none."""
    bound = np.maximum(_finite_magnitude(low), _finite_magnitude(high))
    slack = np.where(bound > 0, SLACK * bound, np.maximum(SLACK * size, LEAST_SLACK)) + DEVIATIONS * noise
    with np.errstate(all="ignore"):
        beyond = np.fmax(low - values, values - high)
    return np.where(beyond > slack, beyond, 0.0)


def _noise(project: Project, part: Subsystem) -> dict[str, Floats]:
    """By kind, the standard deviation that the subsystem's sensors give each of its signals."""
    sensors, states = np.zeros(len(part.measured)), len(part.states)
    simulated = project.plant.measurement_noise
    if isinstance(simulated, Mapping):
        simulated = simulated.get(part.name, 0.0)
    if np.size(simulated) in (1, len(sensors)):
        sensors += np.asarray(simulated, float).ravel()
    # A real plant's noise is known only from what the estimator was told.
    if not sensors.any() and part.estimator and part.estimator.measurement is not None:
        sensors = part.estimator.measurement
    levels = np.zeros(states + len(part.outputs))
    if sensors.any():
        signals = np.vstack([np.eye(states), part.C])
        read = [(part.states + part.outputs).index(signal) for signal in part.measured]
        levels = np.sqrt((signals @ np.linalg.pinv(signals[read])) ** 2 @ sensors**2)
        levels[read] = sensors
    return {"x": levels[:states], "y": levels[states:], "u": np.zeros(len(part.inputs))}
