"""The plant's side of a step, with no sockets: events, measuring, and an input whatever happens."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._errors import InputError
from netdmpc._status import Status
from netdmpc.gateway._plants import build_plant
from netdmpc.model._bounds import admissible
from netdmpc.model._project import Project
from netdmpc.model._scenario import Scenario
from netdmpc.model._series import Series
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
)
from netdmpc.project._reader import read_change
from netdmpc.project._writer import event_table, plain
from plant_sim import Plant


def _carry_out(command: Command, scenario: Scenario) -> Event:
    if command.action == "set":
        return scenario.set(
            command.subsystem, read_change(scenario.project, command.subsystem, command.values)
        )
    return scenario.connect(command.subsystem, command.action == "plug")


class PlantSide:
    def __init__(self, project: Project, plant: Plant | None = None) -> None:
        project.require_models(project.subsystems)
        self.scenario = Scenario(project)
        self.plant = build_plant(project) if plant is None else plant
        self._built_in = plant is None and project.plant.type != "python"
        self.step = 0
        self._events: list[dict[str, Any]] = []
        self._commands: list[Command] = []
        self._applied = {name: part.u_prev for name, part in project.subsystems.items()}
        # As measured, and with each missing entry held at its last value.
        self._x: dict[str, Floats] = {}
        self._held = {name: part.x0 for name, part in project.subsystems.items()}
        self._plans: dict[str, tuple[int, Plan]] = {}
        self._troubles: dict[str, str] = {}
        self._unfit: dict[str, str] = {}

    def note(self, event: str, **details: Any) -> None:
        self._events.append({"step": self.step, "event": event, **details})

    def extend(self, project: Project) -> None:
        new = project.subsystems.keys() - self.scenario.project.subsystems.keys()
        self.scenario.extend(project)
        for name, part in project.subsystems.items():
            self._applied.setdefault(name, part.u_prev)
            self._held.setdefault(name, part.x0)
        # A user's own plant learns of the newcomer from the inputs that it is given.
        if project.plant.type == "python":
            return
        try:
            plant = build_plant(project)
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
        for name, signals in checkpoint.overrides.items():
            scenario.override(name, {key: Series(rows, start) for key, (start, rows) in signals.items()})
        self._applied |= checkpoint.applied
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
        self._measure()

    def measurement(self, turn: int, wiring_id: int, names: Sequence[str], wiring: Wiring) -> Measurement:
        outside = {other for name in names for other in wiring.outside[name]}
        return Measurement(
            turn=turn,
            wiring=wiring_id,
            step=self.step,
            subsystems={name: (self._x[name], self._applied[name]) for name in names},
            overrides=self._overrides(names, stage_count(self.scenario.project) + 1),
            outside={name: self._forecast(name) for name in sorted(outside)},
        )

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
        for name in scenario.present:
            plan, latency = answered.get(name, (None, np.nan))
            if plan is not None and np.isfinite(plan.inputs[0]).all():
                self._plans[name], status = (self.step, plan), plan.status
                counts = plan.iterations, plan.exchanges, plan.residual
            else:
                status = Status.LAST_PLAN if len(self._rest_of_plan(name)) else Status.SAFE_INPUT
                counts = 0, 0, np.nan
            u = self._applied[name] = self._fallback(name, 1)[0]
            cost += tracking_cost(scenario, name, self._x[name], u)
            rows[name] = Row(
                x=self._x[name],
                u=u,
                status=status,
                iterations=counts[0],
                exchanges=counts[1],
                residual=counts[2],
                latency_ms=latency,
            )
        told = sorted({message for reply, _ in replies for message in reply.messages})
        self._trouble("unsolved", "; ".join(told))
        if recomputed := sorted(name for reply, _ in replies for name in reply.recomputed):
            self.note("recomputed", subsystems=recomputed)
        try:
            disturbances = {name: scenario.signal(name, "disturbance").at(self.step).copy() for name in rows}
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
        self._x, missing = {}, []
        for name in self.scenario.present:
            held = self._held[name]
            try:
                x = np.array(
                    np.nan * held if measured.get(name) is None else measured[name], np.float64
                ).reshape(len(held))
            except (TypeError, ValueError):
                x = np.nan * held
                problems.append(f"{name!r} needs {len(held)} numbers")
            good = np.isfinite(x)
            if not good.all():
                missing.append(name)
            self._x[name], self._held[name] = x, np.where(good, x, held)
        self._trouble("measurement_missing", "; ".join([", ".join(missing), *problems]) if missing else "")

    def _overrides(self, names: Sequence[str], length: int | None) -> Overrides:
        """With `length`, long series are cut to the rows that this step looks at."""
        changed = self.scenario.overrides
        return {
            name: {
                key: (self.step, series.window(self.step, length))
                if length and len(series.rows) > 1
                else (series.start, series.rows)
                for key, series in changed[name].items()
            }
            for name in names
            if name in changed
        }

    def _rest_of_plan(self, name: str) -> Floats:
        if name not in self._plans:
            return np.zeros((0, 0))
        made, plan = self._plans[name]
        rest = plan.inputs[self.step - made :]
        usable = np.isfinite(rest).all(axis=1)
        return rest if usable.all() else rest[: usable.argmin()]

    def _fallback(self, name: str, length: int) -> Floats:
        """The rest of the newest plan and then the safe input, within the bounds and rate limits."""
        rest, safe = self._rest_of_plan(name), self.scenario.project.subsystems[name].u_safe
        limits, inputs = self.scenario.input_limits(name), [self._applied[name]]
        for t in range(length):
            wanted = rest[t] if t < len(rest) else inputs[-1] if safe is None else safe
            inputs.append(admissible(wanted, inputs[-1], limits))
        return np.array(inputs[1:])

    def _forecast(self, name: str) -> tuple[Floats, Floats, Floats]:
        """The last plan's states, moved to meet the measurement; without a plan, the measurement held."""
        project = self.scenario.project
        stages, delay = stage_count(project), int(project.control.delay_compensation)
        x = np.tile(self._held[name], (stages + 1, 1))
        if name in self._plans:
            made, plan = self._plans[name]
            known = plan.states[np.isfinite(plan.states).all(axis=1)]
            if len(known):
                planned = Series(known, made + delay).window(self.step, stages + 1)
                x[:] = planned + np.nan_to_num(self._x[name] - planned[0], nan=0, posinf=0, neginf=0)
        u = np.vstack([self._applied[name][None][:delay], self._fallback(name, project.horizon)])
        d = self.scenario.signal(name, "disturbance").window(self.step, stages)
        return x, u, np.broadcast_to(d, (stages, d.shape[1])).copy()
