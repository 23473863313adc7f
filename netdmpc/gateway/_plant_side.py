"""The plant's side of a step, with no sockets: events, measuring, and an input whatever happens."""

import copy
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._problems import Invalid
from netdmpc._status import Status
from netdmpc.estimation._estimator import Estimate
from netdmpc.gateway._estimates import Estimates
from netdmpc.gateway._last_plans import LastPlans
from netdmpc.gateway._plants import build_plant
from netdmpc.gateway._saved_series import restore_overrides, schedules
from netdmpc.model._history import History
from netdmpc.model._project import Project
from netdmpc.model._readout import outputs_of, states_among
from netdmpc.model._scenario import Scenario
from netdmpc.model._subsystem import Event
from netdmpc.mpc._cost import tracking_cost
from netdmpc.mpc._lowering import stage_count
from netdmpc.mpc._wiring import Wiring
from netdmpc.net._codec import pack, unpack
from netdmpc.net._messages import (
    Checkpoint,
    Command,
    Measurement,
    Overrides,
    Plan,
    Record,
    Reply,
    Row,
    Tunings,
)
from netdmpc.project._changes import read_change
from netdmpc.project._labels import reading
from netdmpc.project._writer import event_table, plain
from plant_sim import Plant


def _carry_out(command: Command, scenario: Scenario) -> Event:
    if command.action == "set":
        return scenario.set(command.subsystem, read_change(scenario, command.subsystem, command.values))
    return scenario.connect(command.subsystem, command.action == "plug")


def _addresses(names: Sequence[str], wiring: Wiring) -> list[str]:
    return [*names, *(rows.address for name in names for rows in wiring.owned.get(name, ()))]


def _sensed(value: Any, names: Sequence[str]) -> Floats:
    """A plant's array may have any shape."""
    if type(value) is np.ndarray and value.dtype == np.float64 and value.size == len(names):
        return value.flatten()
    return reading(value.ravel() if isinstance(value, np.ndarray) else value, names)


class PlantSide:
    def __init__(self, project: Project, plant: Plant | None = None) -> None:
        project.require_models(project.subsystems)
        self.scenario = Scenario(project)
        self.plant = build_plant(self.scenario) if plant is None else plant
        self._built_in = plant is None and project.plant.type != "python"
        self.step = 0
        self._events: list[dict[str, Any]] = []
        self._commands: list[Command] = []
        self._applied = {name: part.u_prev for name, part in project.subsystems.items()}
        self._measured: dict[str, Floats] = {}
        # The states among those, and the same with each missing one held at its last value.
        self._x: dict[str, Floats] = {}
        self._held = {name: part.x0 for name, part in project.subsystems.items()}
        self._plans, self._history = LastPlans(self.scenario), History(project)
        self._estimates = Estimates(self.scenario, self._history)
        self._troubles: dict[str, str] = {}
        self._unfit: dict[str, str] = {}

    def note(self, event: str, **details: Any) -> None:
        self._events.append({"step": self.step, "event": event, **details})

    def extend(self, project: Project) -> None:
        new = project.subsystems.keys() - self.scenario.project.subsystems.keys()
        self.scenario.extend(project)
        self._history.extend(project)
        for name, part in project.subsystems.items():
            self._applied.setdefault(name, part.u_prev)
            self._held.setdefault(name, part.x0)
        # A user's own plant learns of the newcomer from the inputs that it is given.
        if project.plant.type == "python":
            return
        try:
            plant = build_plant(self.scenario)
        except InputError as error:
            self._unfit |= dict.fromkeys(new, f"the plant cannot take it: {error}")
            return
        snapshot = self._snapshot()
        self.close()
        self.plant = plant
        self._restore(snapshot)

    def resume(self, checkpoint: Checkpoint) -> None:
        scenario = self.scenario
        scenario.advance(checkpoint.step)
        known = checkpoint.applied.keys()
        scenario.absent = frozenset(checkpoint.absent) | (scenario.project.subsystems.keys() - known)
        restore_overrides(scenario, checkpoint)
        scenario.retune(checkpoint.tunings)
        self._applied |= checkpoint.applied
        self._history.rows |= checkpoint.history
        self._estimates.last = {name: Estimate(*arrays) for name, arrays in checkpoint.estimates.items()}
        self._restore(checkpoint.plant)
        self.step = checkpoint.step + 1

    def submit(self, command: Command, step: int) -> None:
        """Queue an operator's change for `step`, the next to begin, or raise if it would not fit then."""
        if command.action == "plug" and command.subsystem in self._unfit:
            raise InputError(f"plugging {command.subsystem!r}: {self._unfit[command.subsystem]}")
        trial = copy.copy(self.scenario)
        trial.advance(step)
        for queued in [*self._commands, command]:
            _carry_out(queued, trial)
        self._commands.append(command)

    def begin(self) -> None:
        """Let this step's events and commands take effect, then measure."""
        events, refusals = self.scenario.advance(self.step)
        for command in self._commands:
            try:
                events.append(_carry_out(command, self.scenario))
            except InputError as error:
                refusals.append(str(error))
        self._commands = []
        for event in events:
            table = plain(event_table(event), for_json=True)
            self.note(
                event.action,
                subsystem=event.subsystem,
                **({"values": table["set"]} if "set" in table else {}),
            )
        for refusal in refusals:
            self.note("refused", detail=refusal)
        self._trouble("unstable_model", self.scenario.project.instability or "")
        self._measure()

    def measurement(self, turn: int, wiring_id: int, names: Sequence[str], wiring: Wiring) -> Measurement:
        outside = sorted({other for name in names for other in wiring.outside[name]})
        estimates, last = self._stand_in(outside), self._estimates.last
        now, held = self._x | estimates, self._held | estimates
        carried = {name: last[name] for name in names if name in last}
        if self.scenario.project.estimates:
            carried |= {name: self._estimates.leading_to(name, held[name]) for name in outside}
        delayed = self._history.rows.keys() & wiring.around(names) if self._history.rows else ()
        return Measurement(
            turn=turn,
            wiring=wiring_id,
            step=self.step,
            subsystems={name: (self._measured[name], self._applied[name]) for name in names},
            overrides=self._overrides(_addresses(names, wiring), stage_count(self.scenario.project) + 1),
            outside={n: self._plans.forecast(n, self._applied[n], now[n], held[n]) for n in outside},
            estimates=carried,
            past={name: self._history.acted(name) for name in delayed},
        )

    def tunings(self, names: Sequence[str], wiring: Wiring) -> Tunings:
        tunings = self.scenario.tunings
        return {
            address: dict(tunings[address]) for address in _addresses(names, wiring) if address in tunings
        }

    def fits(self, reply: Reply, names: Sequence[str]) -> bool:
        """Whether a process replied for exactly its own subsystems, with plans of the right shape."""
        project = self.scenario.project
        return reply.plans.keys() == set(names) and all(
            plan.inputs.shape == (project.horizon, len(project.subsystems[name].inputs))
            and plan.states.shape == (project.horizon + 1, len(project.subsystems[name].states))
            for name, plan in reply.plans.items()
        )

    def finish(self, replies: Sequence[tuple[Reply, float]], deadline_ms: float | None) -> Record:
        """Apply an input to every subsystem, given the replies that came and their latencies."""
        scenario, rows, cost = self.scenario, {}, 0.0
        answered = {name: (plan, latency) for reply, latency in replies for name, plan in reply.plans.items()}
        states, parts = self._take_estimates(answered), scenario.project.subsystems
        for name in scenario.present:
            plan, latency = answered.get(name, (None, np.nan))
            if plan is not None and np.isfinite(plan.inputs[0]).all():
                self._plans.keep(name, plan)
                status, counts = plan.status, (plan.iterations, plan.exchanges, plan.residual)
            else:
                status = Status.LAST_PLAN if len(self._plans.rest(name)) else Status.SAFE_INPUT
                counts = 0, 0, np.nan
            u = self._applied[name] = self._plans.inputs(name, self._applied[name], 1)[0]
            x, y, derived = self._x[name], np.zeros(0), None
            if parts[name].derived:
                x, y = states[name], outputs_of(parts, name, states)(states)
                derived = np.concatenate([x, y])
            cost += tracking_cost(scenario, name, x, u, y)
            rows[name] = Row(
                x=self._measured[name],
                u=u,
                status=status,
                iterations=counts[0],
                exchanges=counts[1],
                residual=counts[2],
                latency_ms=latency,
                estimate=derived,
            )
        told = sorted({message for reply, _ in replies for message in reply.messages})
        self._trouble("unsolved", "; ".join(told))
        if recomputed := sorted(name for reply, _ in replies for name in reply.recomputed):
            self.note("recomputed", subsystems=recomputed)
        disturbances = {name: scenario.signal(name, "disturbance").at(self.step).copy() for name in rows}
        for name, row in rows.items():
            self._history.push(name, row.u, disturbances[name])
        try:
            self.plant.apply({name: row.u.copy() for name, row in rows.items()}, disturbances)
            self._trouble("apply_failed", "")
        except Exception as error:  # Whatever the plant does, the next step must come.
            self._trouble("apply_failed", f"{type(error).__name__}: {error}")
        checkpoint = Checkpoint(
            step=self.step,
            absent=sorted(scenario.absent),
            overrides=self._overrides(list(scenario.overrides), None),
            applied=self._applied,
            plant=self._snapshot(),
            tunings=scenario.tunings,
            estimates=self._estimates.last,
            history=self._history.rows,
            schedules=schedules(scenario),
        )
        record = Record(
            step=self.step,
            rows=rows,
            cost=cost,
            deadline_ms=deadline_ms,
            events=self._events,
            checkpoint=checkpoint,
        )
        self._events = []
        self.step += 1
        return record

    def close(self) -> None:
        getattr(self.plant, "close", lambda: None)()

    def _stand_in(self, names: Iterable[str]) -> dict[str, Floats]:
        """The present states of those among them that have an estimator."""
        parts = self.scenario.project.subsystems
        found = self._estimates.stand_in([name for name in names if parts[name].estimator], self._measured)
        return {name: estimate.x for name, estimate in found.items()}

    def _take_estimates(self, answered: Mapping[str, tuple[Plan, float]]) -> dict[str, Floats]:
        """Keep the nodes' estimates, and make up for those that did not come. Returns the states."""
        project, present, estimates = self.scenario.project, self.scenario.present, self._estimates
        given = {name: Estimate(*plan.estimate) for name, (plan, _) in answered.items() if plan.estimate}
        given = {name: estimate for name, estimate in given.items() if estimate.fits(project, name)}
        lacking = [name for name in present if name not in given] if project.estimates else []
        given |= estimates.stand_in([n for n in lacking if project.subsystems[n].estimator], self._measured)
        for name in set(lacking) - given.keys():
            kept = estimates.last_or_first(name)[2:]
            given[name] = Estimate(*Estimate.at(project, name, self._held[name])[:2], *kept)
        estimates.last = estimates.last | given
        return {name: given[name].x if name in given else self._held[name] for name in present}

    def _snapshot(self) -> Any:
        try:
            snapshot = getattr(self.plant, "snapshot", lambda: None)()
            if not self._built_in:
                # The broker would refuse the whole record for a snapshot that it cannot read.
                unpack(pack(snapshot))
        except Exception as error:  # It matters only to a restart, so it must not end the run.
            self._trouble("snapshot_failed", f"{type(error).__name__}: {error}")
            return None
        self._trouble("snapshot_failed", "")
        return snapshot

    def _restore(self, snapshot: Any) -> None:
        if snapshot is not None:
            getattr(self.plant, "restore", lambda _: None)(snapshot)

    def _trouble(self, event: str, detail: str) -> None:
        """Note a trouble when it begins or changes, not at every step."""
        if detail and detail != self._troubles.get(event):
            self.note(event, detail=detail)
        self._troubles[event] = detail

    def _measure(self) -> None:
        problems = []
        try:
            measured: Mapping[str, Any] = dict(self.plant.measure())
        except Exception as error:  # A failed reading is a missing one.
            measured = {}
            problems.append(f"{type(error).__name__}: {error}")
        self._measured, self._x, missing = {}, {}, []
        for name in self.scenario.present:
            part = self.scenario.project.subsystems[name]
            try:
                values = _sensed(measured.get(name), part.measured)
            except Invalid as error:
                values = np.full(len(part.measured), np.nan)
                problems.append(f"the measurement of {name!r} {error}")
            if not np.isfinite(values).all():
                missing.append(name)
            self._measured[name], x = values, states_among(part, values)
            self._x[name], self._held[name] = x, np.where(np.isfinite(x), x, self._held[name])
        self._trouble("measurement_missing", "; ".join([", ".join(missing), *problems]) if missing else "")

    def _overrides(self, names: Sequence[str], length: int | None) -> Overrides:
        """With `length`, long series are cut to the rows that this step looks at."""
        changed = self.scenario.overrides
        return {
            name: {
                key: (self.step, series.window(self.step, length or stage_count(self.scenario.project) + 1))
                if series.timed or (length and len(series.rows) > 1)
                else (series.start, series.rows)
                for key, series in changed[name].items()
            }
            for name in names
            if name in changed
        }
