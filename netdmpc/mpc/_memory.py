"""What a controller remembers of its subsystems from step to step, in flat arrays."""

from collections.abc import Iterable, Sequence

import numpy as np

from netdmpc._arrays import Floats, Indices
from netdmpc.model._project import Project
from netdmpc.mpc._lowering import stage_count


def _spans(names: Sequence[str], sizes: Iterable[int]) -> dict[str, slice]:
    ends = np.cumsum([0, *sizes]).tolist()
    return {name: slice(*ends[k : k + 2]) for k, name in enumerate(names)}


def positions(spans: Iterable[slice]) -> Indices:
    return np.array([index for span in spans for index in range(span.start, span.stop)], np.int64)


class Memory:
    """Signals are stacked in the order of `names`. A plan's columns are its stages."""

    def __init__(self, project: Project, names: Sequence[str]) -> None:
        parts = [project.subsystems[name] for name in names]
        self.names, stages = list(names), stage_count(project)
        self.x_span = _spans(names, (len(part.states) for part in parts))
        self.u_span = _spans(names, (len(part.inputs) for part in parts))
        # The state and the previous input of the current step.
        self.x = np.concatenate([part.x0 for part in parts])
        self.u_prev = np.concatenate([part.u_prev for part in parts])
        # NaN where the safe input is the last one.
        self.u_safe = np.concatenate([p.u_prev * np.nan if p.u_safe is None else p.u_safe for p in parts])
        self.limits = np.zeros((4, len(self.u_prev)))
        # The plan from the current step on. NaN where it has run out, or never was.
        self.inputs = np.full((len(self.u_prev), stages), np.nan)
        self.states = np.full((len(self.x), stages + 1), np.nan)
        # Which states were predicted, one step ago, by a solved plan.
        self.predicted = np.zeros(len(self.x), bool)
        # Offset-free tracking: the estimated disturbance per step, and the drift of the input target.
        self.offset = np.zeros(len(self.x))
        self.u_shift = np.zeros(len(self.u_prev))

    def age(self, steps: int) -> None:
        if steps != 1:
            self.predicted[:] = False
        for plan in (self.inputs, self.states):
            kept = max(plan.shape[1] - steps, 0) if steps >= 0 else 0
            plan[:, :kept] = plan[:, plan.shape[1] - kept :]
            plan[:, kept:] = np.nan

    def adopt(self, old: "Memory") -> None:
        """Carry over what `old` knows of the subsystems that both hold."""
        shared = [name for name in self.names if name in old.x_span]
        for spans, fields in (("x_span", "x states predicted offset"), ("u_span", "u_prev inputs u_shift")):
            here, there = (
                positions(getattr(memory, spans)[name] for name in shared) for memory in (self, old)
            )
            for field in fields.split():
                getattr(self, field)[here] = getattr(old, field)[there]

    def measure(self, x: Floats) -> Indices:
        """Take a measurement. Returns the entries that were missing, and are predicted or held."""
        missing = np.flatnonzero(~np.isfinite(x))
        if len(missing):
            x, guess = x.copy(), self.states[missing, 0]
            x[missing] = np.where(np.isnan(guess), self.x[missing], guess)
            self.predicted[missing] = False
        self.x = x
        return missing
