"""What a site expects of the subsystems of other sites that act on its own."""

from collections.abc import Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.estimation._estimator import Estimate
from netdmpc.gateway._estimates import Estimates
from netdmpc.model._history import History
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario
from netdmpc.model._series import Series
from netdmpc.mpc._lowering import stage_count
from netdmpc.net._messages import Outlook


def _read_across(project: Project) -> set[str]:
    """The subsystems that one of another site reads, where this process has the model of either."""
    parts = project.subsystems
    pairs = {(name, other) for name, part in parts.items() for other in part.links}
    pairs |= {(name, other) for rows in project.couplings for name in rows.members for other in rows.members}
    return {other for name, other in pairs if parts[name].remote != parts[other].remote}


class Outlooks:
    """The last one that came is played out, and its end held. Before any, it is the operating point."""

    def __init__(self, scenario: Scenario, history: History, estimates: Estimates) -> None:
        self._scenario, self._history, self._estimates = scenario, history, estimates
        parts = scenario.project.subsystems
        border = sorted(_read_across(scenario.project))
        self.shown = [name for name in border if not parts[name].remote]
        self._known: dict[str, tuple[int, Outlook]] = {}
        for name in [name for name in border if parts[name].remote]:
            part = parts[name]
            rest = Outlook(x=part.x_op[None], u=part.u_op[None], d=np.zeros((1, len(part.disturbances))))
            self._known[name] = 0, rest

    def __contains__(self, name: str) -> bool:
        return name in self._known

    def take(self, outlooks: Mapping[str, Outlook]) -> None:
        """They are of the step in hand."""
        project = self._scenario.project
        for name in outlooks.keys() & self._known.keys():
            outlook, arrays = outlooks[name], self.forecast(name)
            given = outlook.x, outlook.u, outlook.d
            if not all(
                a.shape == b.shape and np.isfinite(a).all() for a, b in zip(given, arrays, strict=True)
            ):
                continue
            self._known[name] = self._scenario.step, outlook
            rows = self._history.rows.get(name)
            if rows is not None and outlook.past is not None and outlook.past.shape == rows[0].shape:
                self._history.amend(name, outlook.past)
            if outlook.estimate and Estimate(*outlook.estimate).fits(project, name):
                self._estimates.last[name] = Estimate(*outlook.estimate)

    def forecast(self, name: str) -> tuple[Floats, Floats, Floats]:
        (made, outlook), stages = self._known[name], stage_count(self._scenario.project)
        x, u, d = (
            np.broadcast_to(
                Series(rows, made).window(self._scenario.step, count), (count, rows.shape[1])
            ).copy()
            for rows, count in ((outlook.x, stages + 1), (outlook.u, stages), (outlook.d, stages))
        )
        return x, u, d

    def finish(self) -> dict[str, Floats]:
        """Take the step to have gone as expected. Returns the states, of those that are plugged in."""
        project, states = self._scenario.project, {}
        for name in self._known.keys() - self._scenario.absent:
            x, u, d = self.forecast(name)
            states[name] = x[0]
            self._history.push(name, u[int(project.control.delay_compensation)], d[0])
            if project.estimates:
                self._estimates.last[name] = Estimate.at(project, name, x[0])
        return states
