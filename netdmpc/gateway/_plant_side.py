"""The plant's side of a step, with no sockets: events, measuring, and an input whatever happens."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._status import Status
from netdmpc.estimation._estimator import Estimate
from netdmpc.gateway._agenda import Agenda
from netdmpc.gateway._clock import StepClock
from netdmpc.gateway._estimates import Estimates
from netdmpc.gateway._last_plans import LastPlans
from netdmpc.gateway._outlooks import Outlooks
from netdmpc.gateway._plant_io import PlantIo
from netdmpc.gateway._plants import build_plant
from netdmpc.gateway._saved_series import overrides, restore_overrides, schedules
from netdmpc.model._history import History
from netdmpc.model._project import Project
from netdmpc.model._readout import of_sensors, outputs_of, states_among
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._cost import tracking_cost
from netdmpc.mpc._holds import Hold, holds
from netdmpc.mpc._lowering import stage_count
from netdmpc.mpc._sensors import Sensors, expected, told
from netdmpc.mpc._wiring import Wiring
from netdmpc.net._messages import (
    Checkpoint,
    Measurement,
    Outlook,
    Plan,
    Record,
    Reply,
    Row,
    Tunings,
)
from plant_sim import Plant

READ_BACK_ROUNDING = 1e-6
# Of the steps that a gateway was away for, so many are made up for in the record of inputs.
MOST_SKIPPED = 1000


def _addresses(names: Sequence[str], wiring: Wiring) -> list[str]:
    return [*names, *(rows.address for name in names for rows in wiring.owned.get(name, ()))]


class PlantSide:
    """For the subsystems whose models the project has. The others are those of other sites."""

    def __init__(
        self, project: Project, plant: Plant | None = None, build: Callable[[Scenario], Plant] = build_plant
    ) -> None:
        self.scenario, self._build = Scenario(project), build
        simulated = plant is None and project.plant.simulated
        self.io = PlantIo(build(self.scenario) if plant is None else plant, simulated, self._trouble)
        self.shadow = project.plant.shadow
        self.step, self._previous = 0, -1
        # The Unix time of step 0, where the steps follow the wall clock.
        self.origin: float | None = None
        # Whether all inputs have reached `u_safe`, after the operator asked for that.
        self.stopped = False
        self._sensors, self._holds = Sensors(self.scenario, trusting=False), dict[str, Hold]()
        self._events: list[dict[str, Any]] = []
        self.agenda = Agenda(self.scenario, self.note)
        self._applied = {name: part.u_prev for name, part in project.subsystems.items()}
        self._measured: dict[str, Floats] = {}
        # The states among those, and the same with each missing one held at its last value.
        self._x: dict[str, Floats] = {}
        self._held = {name: part.x0 for name, part in project.subsystems.items()}
        self._plans, self._history = LastPlans(self.scenario), History(project)
        self._estimates = Estimates(self.scenario, self._history)
        self._abroad = Outlooks(self.scenario, self._history, self._estimates)
        self._moved: list[str] = []
        self._troubles: dict[str, str] = {}

    def note(self, event: str, **details: Any) -> None:
        self._events.append({"step": self.step, "event": event, **details})

    def extend(self, project: Project) -> None:
        new = project.subsystems.keys() - self.scenario.project.subsystems.keys()
        self.scenario.extend(project)
        self._history.extend(project)
        self._sensors.extend(project)
        for name, part in project.subsystems.items():
            self._applied.setdefault(name, part.u_prev)
            self._held.setdefault(name, part.x0)
        # A user's own plant learns of the newcomer from the inputs that it is given.
        if project.plant.type == "python":
            return
        try:
            plant = self._build(self.scenario)
        except InputError as error:
            self.agenda.unfit |= dict.fromkeys(new, f"the plant cannot take it: {error}")
            return
        snapshot = self.io.snapshot()
        self.close()
        self.io.plant = plant
        self.io.restore(snapshot)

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
        scenario.manual, scenario.stopping = checkpoint.manual, checkpoint.stopping
        if checkpoint.origin is not None:
            self._anchor(checkpoint.origin)
        self.io.restore(checkpoint.plant)
        self.step, self._previous = checkpoint.step + 1, checkpoint.step

    def begin(self) -> None:
        """Let this step's events and commands take effect, then measure."""
        self.agenda.advance(self.step)
        self._trouble("unstable_model", self.scenario.project.instability or "")
        self._trouble("forecast_ended", ", ".join(self.scenario.stale()))
        self._measure()
        self._read_back()
        self._holds = holds(self.scenario, self._sensors, self._applied.__getitem__)

    def measurement(self, turn: int, wiring_id: int, names: Sequence[str], wiring: Wiring) -> Measurement:
        outside = sorted({other for name in names for other in wiring.outside[name]})
        abroad = {name: self._abroad.forecast(name) for name in outside if name in self._abroad}
        estimates, last = self._stand_in(name for name in outside if name not in abroad), self._estimates.last
        now, held = (
            self._x | estimates,
            self._held | estimates | {name: x[0] for name, (x, _, _) in abroad.items()},
        )
        carried = {name: last[name] for name in names if name in last}
        if self.scenario.project.estimates:
            carried |= {name: self._estimates.leading_to(name, held[name]) for name in outside}
        return Measurement(
            turn=turn,
            wiring=wiring_id,
            step=self.step,
            subsystems={name: (self._measured[name], self._applied[name]) for name in names},
            overrides=overrides(
                self.scenario, _addresses(names, wiring), stage_count(self.scenario.project) + 1
            ),
            outside={
                name: abroad.get(name) or self._forecast(name, now[name], held[name]) for name in outside
            },
            held={name: self._holds[name].inputs for name in names if name in self._holds},
            estimates=carried,
            origin=self.origin,
            past=self.past(names, wiring),
        )

    def past(self, names: Sequence[str], wiring: Wiring) -> dict[str, Floats]:
        delayed = self._history.rows.keys() & wiring.around(names) if self._history.rows else ()
        return {name: self._history.acted(name) for name in delayed}

    def outlooks(self) -> dict[str, Outlook]:
        """For the sites that this one acts on."""
        scenario, last, found = self.scenario, self._estimates.last, {}
        for name in [name for name in self._abroad.shown if name not in scenario.absent]:
            x, u, d = self._forecast(name, self._x[name], last[name].x if name in last else self._held[name])
            before = scenario.signal(name, "disturbance").at(self.step - 1) if self.step else 0 * d[0]
            past = np.concatenate([self._applied[name], before])
            found[name] = Outlook(x=x, u=u, d=d, past=past, estimate=last.get(name))
        return found

    def hear(self, names: Sequence[str], absent: Sequence[str], outlooks: Mapping[str, Outlook]) -> None:
        """What another site says of these, its subsystems, at this step."""
        now = self.scenario.absent.difference(names).union(set(absent).intersection(names))
        if now != self.scenario.absent:
            self.scenario.absent = now
        self._abroad.take({name: outlooks[name] for name in names if name in outlooks})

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
        scenario = self.scenario
        answered = {name: (plan, latency) for reply, latency in replies for name, plan in reply.plans.items()}
        rows = {name: self._row(name, *answered.get(name, (None, np.nan))) for name in scenario.own}
        self._write(rows)
        states, parts, cost = (
            self._take_estimates(answered) | self._abroad.finish(),
            scenario.project.subsystems,
            0.0,
        )
        for name, row in rows.items():
            x, y = self._x[name], np.zeros(0)
            if parts[name].derived:
                x, y = states[name], outputs_of(parts, name, states)(states)
                row.estimate = np.concatenate([x, y])
            cost += tracking_cost(scenario, name, x, row.u, y)
            self._history.push(name, self._applied[name], scenario.signal(name, "disturbance").at(self.step))
        self._trouble(
            "unsolved", "; ".join(sorted({text for reply, _ in replies for text in reply.messages}))
        )
        if recomputed := sorted(name for reply, _ in replies for name in reply.recomputed):
            self.note("recomputed", subsystems=recomputed)
        start = scenario.project.start
        record = Record(
            step=self.step,
            rows=rows,
            cost=cost,
            deadline_ms=deadline_ms,
            checkpoint=self._checkpoint(),
            events=self._events,
            stamp=None if start is None else start + self.step * scenario.project.sample_time,
            previous=self._previous if self._previous != self.step - 1 else None,
        )
        self._events, self._previous = [], self.step
        self.step += 1
        return record

    def keep_time(self, clock: StepClock) -> float:
        """Between steps. Returns the seconds until the next."""
        step, origin = clock.next(self.step, self.origin)
        if step > self.step:
            self.skip_to(step)
        if origin is not None:
            self._anchor(origin)
        return clock.rest()

    def skip_to(self, step: int) -> None:
        """The steps before this one have passed with the inputs as they were."""
        scenario = self.scenario
        self.note("skipped", steps=step - self.step)
        for skipped in range(max(self.step, step - MOST_SKIPPED), step) if self._history.rows else ():
            blank = {
                name: np.full(len(scenario.project.subsystems[name].measured), np.nan)
                for name in scenario.own
            }
            filtered = [name for name in blank if scenario.project.subsystems[name].estimator]
            if step - skipped <= scenario.project.horizon:
                self._estimates.last |= self._estimates.stand_in(filtered, blank)
            for name in blank:
                self._history.push(
                    name, self._applied[name], scenario.signal(name, "disturbance").at(skipped)
                )
        self.step = self._events[-1]["step"] = step

    def _anchor(self, origin: float) -> None:
        if origin != self.origin:
            self.origin = origin
            self.scenario.anchor(origin)
            self.note("clock", origin=origin)

    def close(self) -> None:
        self.io.close()

    def _row(self, name: str, plan: Plan | None, latency: float) -> Row:
        if plan is not None and np.isfinite(plan.inputs[0]).all():
            self._plans.keep(name, plan)
            status, counts = plan.status, (plan.iterations, plan.exchanges, plan.residual, plan.ahead)
        else:
            status = Status.LAST_PLAN if len(self._plans.rest(name)) else Status.SAFE_INPUT
            counts = 0, 0, np.nan, 0
        part, step = self.scenario.project.subsystems[name], self.step
        targets = (self.scenario.signal(name, key).at(step) for key in ("x_ref", "y_ref"))
        return Row(
            x=self._measured[name],
            u=self._inputs(name, 1)[0],
            status=self._holds[name].status if name in self._holds else status,
            iterations=counts[0],
            exchanges=counts[1],
            residual=counts[2],
            ahead=counts[3],
            latency_ms=latency,
            target=of_sensors(part, *targets),
        )

    def _forecast(self, name: str, now: Floats, held: Floats) -> tuple[Floats, Floats, Floats]:
        inputs = np.vstack([self._applied[name], self._inputs(name, self.scenario.project.horizon)])
        return self._plans.forecast(name, inputs, now, held)

    def _inputs(self, name: str, length: int) -> Floats:
        if name in self._holds:
            return self._holds[name].inputs[:length]
        return self._plans.inputs(name, self._applied[name], length)

    def _write(self, rows: Mapping[str, Row]) -> None:
        """Afterwards `_applied` is what is in force, and so are the rows' inputs unless they are a shadow."""
        scenario = self.scenario
        inputs = {name: self._applied[name] if self.shadow else row.u for name, row in rows.items()}
        disturbances = {name: scenario.signal(name, "disturbance").at(self.step).copy() for name in rows}
        passive = [name for name, hold in self._holds.items() if hold.passive]
        failed = self.io.apply(inputs, disturbances, passive, self.shadow)
        for name, row in rows.items():
            if name in failed:
                row.u, row.status = self._applied[name], Status.WRITE_FAILED
            elif not self.shadow:
                self._applied[name] = row.u
            elif row.status == Status.SOLVED:
                row.status = Status.SHADOW
        if scenario.stopping:
            further = holds(scenario, self._sensors, self._applied.__getitem__).items()
            self.stopped = self.shadow or all(
                (hold.inputs[0] == self._applied[name]).all() for name, hold in further
            )

    def _checkpoint(self) -> Checkpoint:
        scenario = self.scenario
        return Checkpoint(
            step=self.step,
            absent=sorted(scenario.absent),
            overrides=overrides(self.scenario, list(scenario.overrides), None),
            applied=self._applied,
            plant=self.io.snapshot(),
            tunings=scenario.tunings,
            estimates=self._estimates.last,
            history=self._history.rows,
            schedules=schedules(scenario),
            manual=scenario.manual,
            stopping=scenario.stopping and not self.stopped,
            origin=self.origin,
        )

    def _stand_in(self, names: Iterable[str]) -> dict[str, Floats]:
        """The present states of those among them that have an estimator."""
        parts = self.scenario.project.subsystems
        found = self._estimates.stand_in([name for name in names if parts[name].estimator], self._measured)
        return {name: estimate.x for name, estimate in found.items()}

    def _take_estimates(self, answered: Mapping[str, tuple[Plan, float]]) -> dict[str, Floats]:
        """Keep the nodes' estimates, and make up for those that did not come. Returns the states."""
        project, present, estimates = self.scenario.project, self.scenario.own, self._estimates
        given = {name: Estimate(*plan.estimate) for name, (plan, _) in answered.items() if plan.estimate}
        given = {name: estimate for name, estimate in given.items() if estimate.fits(project, name)}
        lacking = [name for name in present if name not in given] if project.estimates else []
        given |= estimates.stand_in([n for n in lacking if project.subsystems[n].estimator], self._measured)
        for name in set(lacking) - given.keys():
            kept = estimates.last_or_first(name)[2:]
            given[name] = Estimate(*Estimate.at(project, name, self._held[name])[:2], *kept)
        estimates.last = estimates.last | given
        return {name: given[name].x if name in given else self._held[name] for name in present}

    def _trouble(self, event: str, detail: str) -> None:
        """Note a trouble when it begins or changes, not at every step."""
        if detail and detail != self._troubles.get(event):
            self.note(event, detail=detail)
        self._troubles[event] = detail

    def _measure(self) -> None:
        scenario, sensors, present = self.scenario, self._sensors, self.scenario.own
        read, problems = self.io.measure(scenario.project, present)
        believed = sensors.screen(
            np.concatenate([np.zeros(0), *read.values()]),
            lambda name: expected(scenario, name, self._plans.states(name)),
        )
        self._measured, self._x, end = {}, {}, 0
        for name, values in read.items():
            self._measured[name] = believed[end : (end := end + len(values))]
            x = self._x[name] = states_among(scenario.project.subsystems[name], self._measured[name])
            self._held[name] = np.where(np.isfinite(x), x, self._held[name])
        missing = [name for name, faults in sensors.faults.items() if "is missing" in faults.values()]
        self._trouble("measurement_missing", "; ".join([", ".join(missing), *problems]) if missing else "")
        self._trouble("measurement_bad", "; ".join(told(sensors.faults, but="is missing")))
        self._trouble("measurement_lost", "; ".join(f"{name}: {why}" for name, why in sensors.blind.items()))

    def _read_back(self) -> None:
        """Plan from the inputs that are really in force."""
        moved = []
        for name, read in self.io.applied(self.scenario.project, self.scenario.own).items():
            known = self._applied[name]
            # A register of single precision gives back a little less than it got.
            if (
                differs := np.isfinite(read) & ~np.isclose(read, known, rtol=READ_BACK_ROUNDING, atol=0)
            ).any():
                self._applied[name] = np.where(differs, read, known)
                self._history.amend(name, self._applied[name])
                moved.append(name)
        if moved and moved != self._moved and not self.shadow:
            self.note("input_moved", subsystems=moved)
        self._moved = moved
