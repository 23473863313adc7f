"""The whole network's controller in one process."""

import copy
import logging
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._problems import Invalid
from netdmpc._settings import ControlSettings
from netdmpc.estimation._estimator import Estimate
from netdmpc.model._history import History
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._holds import holds
from netdmpc.mpc._memory import Memory
from netdmpc.mpc._planner import Planner
from netdmpc.mpc._result import Result
from netdmpc.mpc._sensors import Sensors, expected
from netdmpc.mpc._wiring import Wiring
from netdmpc.project._addition import addition_of, with_addition
from netdmpc.project._changes import read_change
from netdmpc.project._labels import by_subsystem, reading
from netdmpc.project._network import Network
from netdmpc.solver._choice import Choice
from netdmpc.solver._communicator import run_alone

log = logging.getLogger("netdmpc")
HERE = "here"


def configured(network: Network, settings: Mapping[str, Any]) -> Project:
    """The project with keys of `[solver]` and `[control]` changed."""
    if not isinstance(network, Network):
        raise TypeError(
            f"expected a Network, from netdmpc.load or Network.from_dict, not {type(network).__name__}"
        )
    control = {key: value for key, value in settings.items() if key in ControlSettings.model_fields}
    solver = {key: value for key, value in settings.items() if key not in control}
    plain = (
        {k: v.item() if isinstance(v, np.generic) else v for k, v in t.items()} for t in (control, solver)
    )
    return network._project.with_settings("control", **next(plain)).with_settings("solver", **next(plain))


def metric_choices(project: Project) -> list[tuple[list[str], Choice]]:
    """Each island at the start, with the metric that it will use."""
    scenario = Scenario(project)
    planner = Planner(scenario, HERE)
    planner.rewire(Wiring(project, scenario.absent, dict.fromkeys(project.subsystems, HERE)))
    return [(island.names, run_alone(island.shard.choose())[0]) for island in planner.islands]


class Controller:
    """Gives the same inputs as a node per subsystem would.

    Keyword arguments are the keys of `[solver]` and `[control]`. Each call of `step` is one
    sampling instant: the project's events and time series follow that count. A copy or a pickle goes on
    where the original stood.
    """

    def __init__(self, network: Network, **settings: Any) -> None:
        project = configured(network, settings)
        project.require_models(project.subsystems)
        self._scenario = Scenario(project)
        self._planner = Planner(self._scenario, HERE)
        self._wired: tuple[Project, frozenset[str]] | None = None
        self._sent: Floats = np.zeros(0)
        # The last inputs of subsystems that were unplugged.
        self._parked: dict[str, Floats] = {}
        self._history, self._estimates = History(project), dict[str, Estimate]()
        self._sensors = Sensors(self._scenario, trusting=True)
        self._scenario.advance(0)
        self._rewire()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_wired": None}

    def __copy__(self) -> "Controller":
        """Two controllers cannot share a warm start."""
        return copy.deepcopy(self)

    @property
    def connected(self) -> list[str]:
        """The subsystems that the next step needs measurements of."""
        return self._scenario.present

    @property
    def recomputed(self) -> list[str]:
        """The subsystems that computed a part of the metric anew at the last plug or unplug."""
        return self._planner.recomputed

    def step(
        self, measurements: Mapping[str, ArrayLike | None], u_prev: Mapping[str, ArrayLike] | None = None
    ) -> Result:
        """The optimal plan, given each subsystem's `measured` signals. NaN or None marks a missing one.

        `u_prev` gives the inputs that were really applied, where they differ from the last `result.u`.
        """
        scenario, planner = self._scenario, self._planner
        self._rewire()
        memory, now = planner.memory, scenario.__copy__()
        if memory is None:
            result = Result([], [], now, ({}, {}), (np.zeros((1, 0)), np.zeros((1, 0))), self._sent)
        else:
            result = self._step(memory, now, measurements, u_prev)
        for refusal in scenario.advance(scenario.step + 1)[1]:
            warnings.warn(f"an event was skipped: {refusal}", stacklevel=2)
        return result

    def reset(self) -> None:
        """Make the next step start cold. The step count, settings and last input stay."""
        self._planner.cool()
        self._sensors.start_over()

    def set(self, subsystem: str, **values: Any) -> None:
        """Change a subsystem, `constraints.NAME` or `costs.NAME` from the next step on."""
        self._scenario.set(subsystem, read_change(self._scenario, subsystem, values, Path.cwd()))

    def plug(self, subsystem: str, network: Network | None = None) -> None:
        """Connect an absent subsystem, or a new one whose model and links are in `network`."""
        if network is not None:
            addition = addition_of(network._project, subsystem)
            self._scenario.extend(with_addition(self._scenario.base, addition))
            self._history.extend(self._scenario.base)
            self._sensors.extend(self._scenario.base)
        self._scenario.connect(subsystem, True)
        self._rewire()

    def unplug(self, subsystem: str) -> None:
        """Remove a subsystem and its links."""
        self._scenario.connect(subsystem, False)
        self._rewire()

    def _step(self, memory: Memory, now: Scenario, measurements: Any, u_prev: Any) -> Result:
        planner, history, sensors, spans = self._planner, self._history, self._sensors, memory.u_span
        measured, previous = self._stack(measurements, memory.sensor_span), self._applied(u_prev, spans)
        measured = sensors.screen(
            measured, lambda name: expected(now, name, memory.states[memory.x_span[name], 1])
        )
        held = holds(now, sensors, lambda name: previous[spans[name]])
        past = {name: history.acted(name) for name in history.rows}
        given = {name: hold.inputs for name, hold in held.items()}
        estimated = planner.begin(measured, previous, self._estimates, past, given)
        reports = [run_alone(island.step({})) for island in planner.islands]
        plan = planner.plan()
        for name, inputs in given.items():
            plan[0][:, spans[name]] = inputs
        self._sent = plan[0][0].copy()
        for name in history.rows.keys() & spans.keys():
            history.push(name, self._sent[spans[name]], now.signal(name, "disturbance").at(now.step))
        if now.project.estimates:
            self._estimates = self._estimates | planner.estimates()
        statuses = [hold.status for hold in held.values()]
        return Result(
            reports,
            estimated,
            now,
            (spans, memory.x_span),
            plan,
            previous,
            memory.x,
            statuses,
            sensors.faults,
        )

    def _rewire(self) -> None:
        scenario, planner = self._scenario, self._planner
        project = scenario.project
        if self._wired == (project, scenario.absent):
            return
        if project.instability and not (self._wired and self._wired[0].instability):
            log.warning("%s", project.instability)
        if planner.memory is not None:
            self._parked |= {name: self._sent[span] for name, span in planner.memory.u_span.items()}
        for work in planner.rewire(Wiring(project, scenario.absent, dict.fromkeys(project.subsystems, HERE))):
            run_alone(work)
        last = (self._parked.get(name, project.subsystems[name].u_prev) for name in scenario.present)
        self._sent = np.concatenate([np.zeros(0), *last])
        self._sizes = [len(project.subsystems[name].measured) for name in scenario.present]
        self._wired = project, scenario.absent

    def _applied(self, given: Mapping[str, ArrayLike] | None, spans: Mapping[str, slice]) -> Floats:
        """The last inputs. An input that a table by name leaves out is as it was sent."""
        previous, project = self._sent.copy(), self._scenario.project
        if given is None:
            return previous
        changed = by_subsystem(given, project.subsystems)
        for name, value in changed.items():
            inputs = project.subsystem(name).inputs
            if span := spans.get(name):
                if isinstance(value, Mapping):
                    value = dict(zip(inputs, previous[span], strict=True)) | dict(value)
                previous[span] = _reading(f"u_prev of {name!r}", value, inputs)
        if not np.isfinite(previous).all():
            raise InputError("u_prev must be finite")
        for name in changed.keys() & spans.keys():
            self._history.amend(name, previous[spans[name]])
        return previous

    def _stack(self, measurements: Mapping[str, ArrayLike | None], spans: Mapping[str, slice]) -> Floats:
        project = self._scenario.project
        if type(measurements) is dict and len(measurements) == len(spans):
            # Plain arrays that fit need no look at each.
            parts: list[Any] = [*map(measurements.get, spans)]
            with suppress(TypeError, ValueError):
                if {*map(type, parts)} == {np.ndarray} and [*map(len, parts)] == self._sizes:
                    stacked = np.concatenate(parts, dtype=np.float64, casting="no")
                    if stacked.ndim == 1:
                        return stacked
        if not isinstance(measurements := by_subsystem(measurements, project.subsystems), Mapping):
            raise InputError("measurements must map each subsystem's name to its state, or what it measures")
        if measurements.keys() != spans.keys():
            for name in measurements:
                project.subsystem(name)
            for name in spans.keys() - measurements.keys():
                if project.subsystems[name].measured:
                    raise InputError(f"measurements: {name!r} is left out; pass None if it is missing")
        parts = []
        for name, span in spans.items():
            value, size = measurements.get(name), span.stop - span.start
            if type(value) is not np.ndarray or value.shape != (size,) or value.dtype != np.float64:
                value = _reading(f"the measurement of {name!r}", value, project.subsystems[name].measured)
            parts.append(value)
        return np.concatenate(parts)


def _reading(what: str, value: Any, names: Sequence[str]) -> Floats:
    try:
        return reading(value, names)
    except Invalid as error:
        raise InputError(f"{what} {error}") from None
