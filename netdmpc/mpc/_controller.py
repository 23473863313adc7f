"""The whole network's controller in one process."""

import copy
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._settings import ControlSettings
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._planner import Planner
from netdmpc.mpc._result import Result
from netdmpc.mpc._wiring import Wiring
from netdmpc.project._addition import addition_of, with_addition
from netdmpc.project._network import Network
from netdmpc.project._reader import read_change
from netdmpc.solver._choice import Choice
from netdmpc.solver._communicator import run_alone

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
    sampling instant: the project's events and time series follow that count.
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
        self._scenario.advance(0)
        self._rewire()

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
        """The optimal plan from these states. NaN or None marks a missing measurement.

        `u_prev` gives the inputs that were really applied, where they differ from the last `result.u`.
        """
        scenario, planner = self._scenario, self._planner
        self._rewire()
        memory, now = planner.memory, copy.copy(scenario)
        if memory is None:
            result = Result([], [], now, ({}, {}), (np.zeros((1, 0)), np.zeros((1, 0))), self._sent)
        else:
            x, previous = self._stack(measurements, memory.x_span), self._sent.copy()
            for name, value in (u_prev or {}).items():
                scenario.project.subsystem(name)
                if span := memory.u_span.get(name):
                    previous[span] = _vector(f"u_prev of {name!r}", value, span.stop - span.start)
            if u_prev and not np.isfinite(previous).all():
                raise InputError("u_prev must be finite")
            estimated = planner.begin(x, previous)
            reports = [run_alone(island.step({})) for island in planner.islands]
            plan = planner.plan()
            self._sent = plan[0][0].copy()
            result = Result(reports, estimated, now, (memory.u_span, memory.x_span), plan, previous)
        for refusal in scenario.advance(scenario.step + 1)[1]:
            warnings.warn(f"an event was skipped: {refusal}", stacklevel=2)
        return result

    def reset(self) -> None:
        """Make the next step start cold. The step count, settings and last input stay."""
        self._planner.cool()

    def set(self, subsystem: str, **values: Any) -> None:
        """Change targets, disturbance or bounds: one value, or a row per step from the next on."""
        self._scenario.set(subsystem, read_change(self._scenario.project, subsystem, values, Path.cwd()))

    def plug(self, subsystem: str, network: Network | None = None) -> None:
        """Connect an absent subsystem, or a new one whose model and links are in `network`."""
        if network is not None:
            addition = addition_of(network._project, subsystem)
            self._scenario.extend(with_addition(self._scenario.project, addition))
        self._scenario.connect(subsystem, True)
        self._rewire()

    def unplug(self, subsystem: str) -> None:
        """Remove a subsystem and its links."""
        self._scenario.connect(subsystem, False)
        self._rewire()

    def _rewire(self) -> None:
        scenario, planner = self._scenario, self._planner
        project = scenario.project
        if self._wired == (project, scenario.absent):
            return
        if planner.memory is not None:
            self._parked |= {name: self._sent[span] for name, span in planner.memory.u_span.items()}
        for work in planner.rewire(Wiring(project, scenario.absent, dict.fromkeys(project.subsystems, HERE))):
            run_alone(work)
        last = (self._parked.get(name, project.subsystems[name].u_prev) for name in scenario.present)
        self._sent = np.concatenate([np.zeros(0), *last])
        self._wired = project, scenario.absent

    def _stack(self, measurements: Mapping[str, ArrayLike | None], spans: Mapping[str, slice]) -> Floats:
        if not isinstance(measurements, Mapping):
            raise InputError("measurements must map each subsystem's name to its state")
        if measurements.keys() != spans.keys():
            for name in measurements:
                self._scenario.project.subsystem(name)
            for name in spans.keys() - measurements.keys():
                raise InputError(f"measurements: {name!r} is left out; pass None if it is missing")
        parts = []
        for name, span in spans.items():
            value, size = measurements[name], span.stop - span.start
            if type(value) is not np.ndarray or value.shape != (size,) or value.dtype != np.float64:
                value = _vector(f"the measurement of {name!r}", value, size)
            parts.append(value)
        return np.concatenate(parts)


def _vector(what: str, value: ArrayLike | None, size: int) -> Floats:
    if value is None:
        return np.full(size, np.nan)
    try:
        if np.iscomplexobj(value):
            raise TypeError
        array = np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{what} is not a list of real numbers") from None
    if array.size != size or max(array.shape, default=1) != max(size, min(1, array.ndim - 1)):
        raise InputError(f"{what} has shape {array.shape}, but must have {size} entries")
    return array.reshape(size)
