"""The inputs and disturbances of earlier steps, which dead time and the estimator need."""

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._discretise import in_steps
from netdmpc.model._project import Project


def depths(project: Project) -> dict[str, int]:
    """For how many steps each subsystem's signals matter, where they do."""
    parts = project.subsystems
    delays = {name: float(part.input_delay.max(initial=0.0)) for name, part in parts.items()}
    longest = {name: delay for name, delay in delays.items() if delay or project.estimates}
    for part in parts.values():
        for path in part.transfer.paths if part.transfer else ():
            source = path.transfer.source
            longest[source] = max(longest.get(source, 0.0), delays[source] + path.transfer.delay)
    return {name: in_steps(delay, project.sample_time)[0] + 3 for name, delay in longest.items()}


def earlier(rows: Floats, lags: object) -> Floats:
    """The rows from so many steps before the newest. The oldest stands for all before it."""
    return rows[np.minimum(lags, len(rows) - 1)]  # type: ignore[call-overload]


class History:
    """By subsystem, a row of the input sent and the disturbance for each step, the newest first."""

    def __init__(self, project: Project) -> None:
        self.rows: dict[str, Floats] = {}
        self.extend(project)

    def extend(self, project: Project) -> None:
        """Before the start, inputs were at `u_prev` and disturbances at zero."""
        self._project, self._depths = project, depths(project)
        for name in self._depths:
            part = project.subsystems[name]
            self.rows.setdefault(name, np.concatenate([part.u_prev, np.zeros(len(part.disturbances))])[None])

    def push(self, name: str, u: Floats, d: Floats) -> None:
        if name in self.rows:
            self.rows[name] = np.vstack([np.concatenate([u, d]), self.rows[name][: self._depths[name]]])

    def amend(self, name: str, u: Floats) -> None:
        """The newest input was this one."""
        if name in self.rows:
            self.rows[name] = self.rows[name].copy()
            self.rows[name][0, : len(u)] = u

    def acted(self, name: str) -> Floats:
        """The same rows with the inputs that acted, which delay compensation takes to be a step older."""
        rows = self.rows[name]
        if not self._project.control.delay_compensation:
            return rows
        inputs = len(self._project.subsystems[name].inputs)
        return np.hstack([earlier(rows, np.arange(len(rows)) + 1)[:, :inputs], rows[:, inputs:]])
