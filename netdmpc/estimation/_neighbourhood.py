"""Some subsystems as one model with one filter. The others' estimates count as known inputs."""

from collections.abc import Collection, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats, spans
from netdmpc.estimation._noise import noise_levels
from netdmpc.estimation._riccati import SteadyState, steady_state, subspaces, undetectable
from netdmpc.model._discretise import Discrete
from netdmpc.model._project import Project
from netdmpc.model._readout import sensors_of
from netdmpc.model._stability import stacked
from netdmpc.model._subsystem import NoiseLevels

# The noise of a sensor that is taken at its word, beside what it would have been given.
TRUSTED = 1e-2
# The noise of the integrating disturbances beside that of the states, for an `offset_gain` of one.
OFFSET_NOISE = 1 / 3
# A state is named as undetectable from this share in such a mode.
NAMED_SHARE = 1e-4
REMEMBERED_GAINS = 256


class Facts(NamedTuple):
    """What a subsystem tells its neighbourhood. Matrices are keyed by the subsystem that they read."""

    A: dict[str, Floats]
    G: dict[str, Floats]
    # What inputs and disturbances do in a step, each input over its range.
    drive: dict[str, Floats]
    C: dict[str, Floats]
    # NaN where it is not given.
    process_noise: Floats
    measurement_noise: Floats
    trusted: bool


def facts_of(project: Project, name: str, model: Discrete, present: Collection[str]) -> Facts:
    part = project.subsystems[name]
    levels, n = part.estimator or NoiseLevels(), len(part.states)
    drive = {other: model.undelayed(other)[:n] for other in model.A}
    ranges = part.signals["u_max"].at(0) - part.signals["u_min"].at(0)
    drive[name][:, : len(ranges)] *= np.where(np.isfinite(ranges) & (ranges > 0), ranges, 1.0)
    process, measurement = (
        np.full(size, np.nan) if level is None else level
        for size, level in (
            (n, levels.process),
            (len(part.measured), levels.measurement),
        )
    )
    sensors = sensors_of(project.subsystems, name, present).C
    return Facts(model.A, model.G, drive, sensors, process, measurement, part.estimator is None)


class Neighbourhood:
    """With an `offset_gain`, the model has integrating disturbances on its states, one for each sensor."""

    def __init__(self, facts: Mapping[str, Facts], horizon: int, offset_gain: float) -> None:
        sizes = {name: len(known.process_noise) for name, known in facts.items()}
        self.states = spans(sizes)
        self.sensors = spans({name: len(known.measurement_noise) for name, known in facts.items()})
        a = _transition(facts, sizes)
        c = stacked({name: known.C for name, known in facts.items()}, sizes).toarray()
        widths = {j: block.shape[1] for known in facts.values() for j, block in known.drive.items()}
        drive = stacked({name: known.drive for name, known in facts.items()}, widths).toarray()
        process = np.concatenate([known.process_noise for known in facts.values()])
        measurement = np.concatenate([known.measurement_noise for known in facts.values()])
        self._unit, process, self._noise = noise_levels(a, drive, c, process, measurement, horizon)
        for name, known in facts.items():
            self._noise[self.sensors[name]] *= TRUSTED if known.trusted else 1.0

        # From here on every state and sensor is in units of its noise.
        n = len(a)
        self._a, self._c = a * self._unit / self._unit[:, None], c * self._unit / self._noise[:, None]
        self._disturbed = _disturbances(self._a, self._c) if offset_gain else np.zeros((n, 0))
        count = self._disturbed.shape[1]
        self._covariance = np.diag(np.append(process / self._unit, [OFFSET_NOISE * offset_gain] * count) ** 2)
        self._augmented = np.block([[self._a, self._disturbed], [np.zeros((count, n)), np.eye(count)]])
        self._steady = lru_cache(REMEMBERED_GAINS)(self._solve)

    def undetectable(self) -> dict[str, list[int]]:
        """By subsystem, the states that have a part in a mode that lasts and that no sensor shows."""
        named = (undetectable(self._a, self._c) ** 2).sum(axis=1) > NAMED_SHARE**2
        return {
            name: np.flatnonzero(named[own]).tolist() for name, own in self.states.items() if named[own].any()
        }

    def correction(self, name: str, innovations: Floats) -> tuple[Floats, Floats]:
        """Of a member's state and of the disturbance on it. An innovation that is not finite is missing."""
        working, own = np.isfinite(innovations), self.states[name]
        change = self._steady(working.tobytes()).gain @ (innovations / self._noise)[working]
        disturbance = self._disturbed[own] @ change[len(self._a) :]
        return self._unit[own] * change[own], self._unit[own] * disturbance

    def gain_over(self, name: str, smaller: "Neighbourhood") -> float:
        """The variance by which the corrections of a member's states differ, beside that of their error."""
        (ours, innovations, variances), own = self._whole(), self.states[name]
        difference = ours[own].copy()
        theirs = smaller._whole().gain[smaller.states[name]] / smaller._noise
        theirs *= (smaller._unit[smaller.states[name]] / self._unit[own])[:, None]
        for member, sensors in smaller.sensors.items():
            difference[:, self.sensors[member]] -= theirs[:, sensors] * self._noise[self.sensors[member]]
        spread = np.einsum("ij,ij->i", difference @ innovations, difference)
        return float((spread / np.maximum(variances[own], 1e-300)).max())

    def _whole(self) -> SteadyState:
        return self._steady(np.ones(len(self._c), bool).tobytes())

    def _solve(self, mask: bytes) -> SteadyState:
        working: NDArray[np.bool_] = np.frombuffer(mask, bool)
        c = np.pad(self._c[working], ((0, 0), (0, self._disturbed.shape[1])))
        return steady_state(self._augmented, c, self._covariance)


def _transition(facts: Mapping[str, Facts], sizes: Mapping[str, int]) -> Floats:
    """With the members' states at the Gauss points eliminated."""
    inner = {name: len(facts[name].A[name]) - size for name, size in sizes.items()}
    whole: Floats = stacked({name: known.A for name, known in facts.items()}, sizes).toarray()
    ends = np.concatenate([np.arange(size + inner[name]) < size for name, size in sizes.items()])
    if not any(known.G for known in facts.values()):
        return whole[ends]
    blocks = {name: {name: np.zeros((len(known.A[name]), 0))} | known.G for name, known in facts.items()}
    reads = stacked(blocks, inner).toarray()
    return whole[ends] + reads[ends] @ np.linalg.solve(np.eye(reads.shape[1]) - reads[~ends], whole[~ends])


def _disturbances(a: Floats, c: Floats) -> Floats:
    """The directions of constant disturbances that can be told from a steady state that no sensor shows."""
    rows = np.linalg.norm(c, axis=1, keepdims=True)
    unseen = subspaces(c / np.where(rows > 0, rows, 1.0), 1.0)[1]
    return subspaces(((np.eye(len(a)) - a) @ unseen).T, 1.0)[1]
