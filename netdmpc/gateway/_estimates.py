"""The gateway's copy of each estimate. It keeps that of a silent node going, for when the node returns."""

from collections.abc import Collection, Mapping

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.estimation._estimator import Estimate, Estimator
from netdmpc.model._discretise import GAUSS_POINTS
from netdmpc.model._history import History
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._wiring import Wiring
from netdmpc.solver._communicator import run_alone

REMEMBERED_FILTERS = 32


class Estimates:
    def __init__(self, scenario: Scenario, history: History) -> None:
        self._scenario, self._history = scenario, history
        # Of the last step at which each subsystem was plugged in.
        self.last: dict[str, Estimate] = {}
        self._filters: dict[object, list[Estimator]] = {}

    def last_or_first(self, name: str) -> Estimate:
        project = self._scenario.project
        return self.last.get(name) or Estimate.at(project, name, project.subsystems[name].x0)

    def leading_to(self, name: str, x: Floats) -> Estimate:
        """The last estimate, with the states within its step on a straight line to the present `x`."""
        last = self.last_or_first(name)
        inner = np.ravel([last.x + share * (x - last.x) for share in GAUSS_POINTS])
        return last._replace(inner=inner[: len(last.inner)])

    def stand_in(self, names: Collection[str], measured: Mapping[str, Floats]) -> dict[str, Estimate]:
        """This step's estimates of these subsystems, from their own sensors."""
        if not names:
            return {}
        project, found = self._scenario.project, {}
        sources = {other for name in names for other in project.subsystems[name].links} - set(names)
        last = {name: self.last_or_first(name) for name in sources} | self.last
        past = {name: self._history.acted(name) for name in (*names, *sources)}
        for estimator in self._filters_of(frozenset(names)):
            for name, (x, offset) in run_alone(estimator.update(measured, last, past)).items():
                found[name] = Estimate.at(project, name, x)._replace(
                    offset=offset, u_shift=self.last_or_first(name).u_shift
                )
        return found

    def _filters_of(self, names: frozenset[str]) -> list[Estimator]:
        project, absent = self._scenario.project, self._scenario.absent
        if (key := (project, absent, names)) not in self._filters:
            if len(self._filters) == REMEMBERED_FILTERS:
                del self._filters[next(iter(self._filters))]
            wiring, filters = Wiring(project, absent, dict.fromkeys(names, "")), []
            for communicator in wiring.communicators("", "single"):
                models = {name: project.discrete(name, wiring.present) for name in communicator.local}
                filters.append(Estimator(project, communicator, models))
                run_alone(filters[-1].initialize())
            self._filters[key] = filters
        return self._filters[key]
