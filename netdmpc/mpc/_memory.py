"""What a controller remembers of its subsystems from step to step, in flat arrays."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np

from netdmpc._arrays import Floats, Indices, spans
from netdmpc.estimation._estimator import Estimate
from netdmpc.model._discretise import inner_count
from netdmpc.model._project import Project
from netdmpc.model._subsystem import Subsystem
from netdmpc.mpc._lowering import stage_count


def positions(parts: Iterable[slice]) -> Indices:
    return np.array([index for span in parts for index in range(span.start, span.stop)], np.int64)


def _sensors_of_states(part: Subsystem) -> Iterable[int]:
    return range(len(part.states)) if part.measured == part.states else map(part.measured.index, part.states)


class Memory:
    """Signals are stacked in the order of `names`. A plan's columns are its stages."""

    def __init__(self, project: Project, names: Sequence[str]) -> None:
        parts = [project.subsystems[name] for name in names]
        self.names, stages = list(names), stage_count(project)
        self.x_span = spans({part.name: len(part.states) for part in parts})
        self.u_span = spans({part.name: len(part.inputs) for part in parts})
        self.sensor_span = spans({part.name: len(part.measured) for part in parts})
        self.inner_span = spans({part.name: inner_count(part, project.scheme) for part in parts})
        # The states that are taken as they are measured, and their sensors.
        direct = [part for part in parts if not part.estimator]
        self._direct = positions(self.x_span[part.name] for part in direct)
        self._sensors = np.array(
            [self.sensor_span[p.name].start + k for p in direct for k in _sensors_of_states(p)], np.int64
        )
        self._plain = all(part.measured == part.states and not part.estimator for part in parts)
        # What the current step is given: the measurements, each subsystem's estimate of the last step,
        # and the signals that acted before.
        self.measured: Floats = np.zeros(0)
        self.last: Mapping[str, Estimate] = {}
        self.past: Mapping[str, Floats] = {}
        # The inputs over the horizon, where they are given.
        self.held: Mapping[str, Floats] = {}
        # The state and the previous input of the current step.
        self.x = np.concatenate([part.x0 for part in parts])
        self.u_prev = np.concatenate([part.u_prev for part in parts])
        # NaN where the safe input is the last one.
        self.u_safe = np.concatenate([p.u_prev * np.nan if p.u_safe is None else p.u_safe for p in parts])
        self.limits = np.zeros((4, len(self.u_prev)))
        # The plan from the current step on. NaN where it has run out, or never was.
        self.inputs = np.full((len(self.u_prev), stages), np.nan)
        self.states = np.full((len(self.x), stages + 1), np.nan)
        self.inner = np.full((self.inner_span[names[-1]].stop, stages), np.nan)
        # Which states were predicted, one step ago, by a solved plan.
        self.predicted = np.zeros(len(self.x), bool)
        # Offset-free tracking: the estimated disturbance per step, and the drift of the input target.
        self.offset = np.zeros(len(self.x))
        self.u_shift = np.zeros(len(self.u_prev))

    @property
    def safe(self) -> Floats:
        return np.where(np.isnan(self.u_safe), self.u_prev, self.u_safe)

    def age(self, steps: int) -> None:
        if steps != 1:
            self.predicted[:] = False
        for plan in (self.inputs, self.states, self.inner)[: 2 + bool(len(self.inner))]:
            kept = max(plan.shape[1] - steps, 0) if steps >= 0 else 0
            if kept and steps:
                flat = plan.reshape(-1)
                flat[:-steps] = flat[steps:]
            plan[:, kept:] = np.nan

    def adopt(self, old: "Memory") -> None:
        """Carry over what `old` knows of the subsystems that both hold."""
        shared = [name for name in self.names if name in old.x_span]
        for kind, fields in (
            ("x_span", "x states predicted offset"),
            ("u_span", "u_prev inputs u_shift"),
            ("inner_span", "inner"),
        ):
            here, there = (
                positions(getattr(memory, kind)[name] for name in shared) for memory in (self, old)
            )
            for field in fields.split():
                getattr(self, field)[here] = getattr(old, field)[there]

    def measure(self, measured: Floats) -> Indices:
        """Take the measurements, and return which are missing. Until a filter knows better, a state
        that has none is as the last plan predicted it, or is held."""
        self.measured, missing = measured, (~np.isfinite(measured)).nonzero()[0]
        if self._plain and not len(missing):
            self.x = measured
            return missing
        x, read = np.where(np.isnan(self.states[:, 0]), self.x, self.states[:, 0]), measured[self._sensors]
        self.predicted[self._direct] &= (good := np.isfinite(read))
        x[self._direct[good]] = read[good]
        self.x = x
        return missing

    def take(self, name: str, x: Floats, offset: Floats) -> None:
        """A filter's result. A sensor that is taken at its word stands."""
        span = self.x_span[name]
        kept = self.x[span].copy()
        self.x[span], self.offset[span] = x, offset
        if span.start in self._direct:
            first = int(np.searchsorted(self._direct, span.start))
            good = np.isfinite(self.measured[self._sensors[first : first + len(x)]])
            self.x[span][good] = kept[good]

    def estimate(self, name: str) -> Estimate:
        x, inner = self.x[self.x_span[name]].copy(), self.inner[self.inner_span[name], 0]
        inner = inner.copy() if np.isfinite(inner).all() else np.resize(x, len(inner))
        return Estimate(
            x, inner, self.offset[self.x_span[name]].copy(), self.u_shift[self.u_span[name]].copy()
        )
