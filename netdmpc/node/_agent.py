"""A controller's side of a step: from a measurement to a reply, with no sockets."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._problems import Invalid
from netdmpc.estimation._estimator import Estimate
from netdmpc.model._history import depths
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario
from netdmpc.model._series import Series
from netdmpc.model._subsystem import Coupling
from netdmpc.mpc._ahead import solve_ahead
from netdmpc.mpc._island import Island, Report
from netdmpc.mpc._lowering import Forecast, stage_count
from netdmpc.mpc._planner import Planner
from netdmpc.mpc._result import status_of
from netdmpc.mpc._wiring import Wiring
from netdmpc.net._codec import Malformed, pack
from netdmpc.net._messages import Measurement, Plan, Reply, Tunings
from netdmpc.project._schema import FORMAT
from netdmpc.solver._communicator import Rounds


class Agent:
    def __init__(self, project: Project, process: str) -> None:
        self.scenario = Scenario(project)
        self.planner = Planner(self.scenario, process)
        self._overrides: dict[str, bytes] = {}
        self._estimated: list[str] = []
        self._announced, self._process = True, process
        self._rows: dict[str, Coupling] = {}
        # Those whose earlier signals each step needs.
        self._delayed: set[str] = set()
        # By subsystem: the step that was last solved ahead, and the exchanges that it took.
        self._ahead: dict[str, tuple[int, int]] = {}

    def retune(self, tunings: Tunings) -> None:
        """Before `rewire`."""
        try:
            self.scenario.retune(tunings)
        except Invalid:
            raise Malformed("a tuning that does not fit the project") from None

    def rewire(self, wiring: Wiring) -> list[Rounds[None]]:
        self._announced, self._rows = False, {r.address: r for owned in wiring.owned.values() for r in owned}
        own = [name for name, process in wiring.host.items() if process == self._process]
        self._delayed = depths(self.scenario.project).keys() & wiring.around(own)
        return self.planner.rewire(wiring)

    def begin(self, measurement: Measurement) -> dict[str, Forecast]:
        """Take in a step's data. Returns what is expected of the subsystems outside the solve."""
        scenario, memory = self.scenario, self.planner.memory
        assert measurement.step is not None
        if memory is None:
            return {}
        self._check(measurement, memory.names)
        scenario.step = measurement.step
        if measurement.origin is not None:
            scenario.anchor(measurement.origin)
        for name in measurement.overrides.keys() | self._overrides.keys():
            given = measurement.overrides.get(name, {})
            if self._overrides.get(name) != (packed := pack(given)):
                self._overrides[name] = packed
                scenario.override(name, {key: Series(rows, start) for key, (start, rows) in given.items()})
        x, u_prev = (
            np.concatenate([measurement.subsystems[name][k] for name in memory.names]) for k in (0, 1)
        )
        last = {name: Estimate(*arrays) for name, arrays in measurement.estimates.items()}
        self._estimated = self.planner.begin(x, u_prev, last, measurement.past, measurement.held)
        return {name: Forecast(*arrays) for name, arrays in measurement.outside.items()}

    def ahead(
        self, island: Island, forecasts: Mapping[str, Forecast], past: Mapping[str, Floats]
    ) -> Rounds[None]:
        """After a solved step. `past` is that of the next."""
        scenario, memory, step = self.scenario, self.planner.memory, self.scenario.step + 1
        assert memory is not None
        try:
            yield from solve_ahead(island, scenario, memory, forecasts, past)
        finally:
            self._ahead |= dict.fromkeys(island.names, (step, island.shard.method.exchanges()))

    def fits_past(self, past: Mapping[str, Floats]) -> bool:
        parts = self.scenario.project.subsystems
        return parts.keys() >= past.keys() >= self._delayed and all(
            rows.shape[1:] == (len(parts[name].inputs + parts[name].disturbances),) and len(rows) > 0
            for name, rows in past.items()
        )

    def reply(self, turn: int, reports: Sequence[Report]) -> Reply:
        memory, plans = self.planner.memory, {}
        if memory is not None and reports:
            (inputs, states), project = self.planner.plan(), self.scenario.project
            estimates = self.planner.estimates() if project.estimates or project.control.offset_free else {}
            for report in reports:
                outcome = report.outcome
                for name in report.names:
                    step, ahead = self._ahead.get(name, (-1, 0))
                    ahead *= step == self.scenario.step
                    plans[name] = Plan(
                        status=status_of(outcome.status, name in self._estimated),
                        iterations=outcome.iterations,
                        exchanges=ahead + outcome.exchanges,
                        ahead=ahead,
                        residual=outcome.residual,
                        inputs=inputs[:, memory.u_span[name]],
                        states=states[:, memory.x_span[name]],
                        estimate=estimates.get(name),
                    )
        recomputed: list[str] = []
        if reports and not self._announced and all(island.ready for island in self.planner.islands):
            recomputed, self._announced = self.planner.recomputed, True
        messages = [report.message for report in reports if report.message]
        return Reply(turn=turn, plans=plans, messages=messages, recomputed=recomputed, format=FORMAT)

    def _check(self, measurement: Measurement, own: Sequence[str]) -> None:
        project = self.scenario.project
        parts, stages = project.subsystems, stage_count(project)
        fits = measurement.subsystems.keys() == set(own) and self.fits_past(measurement.past)
        fits = fits and parts.keys() >= {*measurement.outside, *measurement.estimates}
        for name, (x, u) in measurement.subsystems.items() if fits else ():
            fits &= (
                x.shape == (len(parts[name].measured),)
                and u.shape == parts[name].u_op.shape
                and all(map(math.isfinite, u.tolist()))
            )
        for name, signals in measurement.overrides.items() if fits else ():
            known = {**(parts[name].signals if name in own else {})}
            fits &= _series_fit(signals, known | dict(self._rows[name].signals if name in self._rows else {}))
        for name, carried in measurement.estimates.items() if fits else ():
            fits &= Estimate(*carried).fits(project, name)
        for name, rows in measurement.held.items() if fits else ():
            fits &= name in own and rows.shape == (project.horizon, len(parts[name].inputs))
        for name, arrays in measurement.outside.items() if fits else ():
            part = parts[name]
            shapes = [
                (stages + 1, len(part.states)),
                (stages, len(part.inputs)),
                (stages, len(part.disturbances)),
            ]
            fits &= [array.shape for array in arrays] == shapes
        if not fits:
            raise Malformed("a measurement that does not fit the project")


def _series_fit(given: Mapping[str, tuple[int, np.ndarray]], known: Mapping[str, Series]) -> bool:
    return all(
        key in known
        and rows.shape[1:] == known[key].rows.shape[1:]
        and len(rows) > 0
        and not np.isnan(rows).any()
        for key, (_, rows) in given.items()
    )
