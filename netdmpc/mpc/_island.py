"""The MPC step of one island's share in one process: update, warm start, solve, keep the plan."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._settings import LEAST_BUDGET
from netdmpc._status import Status
from netdmpc.estimation._estimator import Estimator
from netdmpc.model._bounds import admissible
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._blame import explain, suspects
from netdmpc.mpc._copying import copy_runs
from netdmpc.mpc._fallback import Fallback
from netdmpc.mpc._filling import fill, hold, past_effect, sources_of_terms, varies
from netdmpc.mpc._lowering import Forecast, Lowering
from netdmpc.mpc._memory import Memory, positions
from netdmpc.mpc._warm_start import WarmStart
from netdmpc.mpc._wiring import Wiring
from netdmpc.native._program import fuse
from netdmpc.native._simd import padded_zeros
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._shard import Outcome, Shard

# Multipliers that ran this long without bringing the residual below this have probably run away.
RUNAWAY_ITERATIONS, USABLE_RESIDUAL = 200, 0.1
# The input target follows the input this much slower than the disturbance estimate converges.
TARGET_DRIFT = 0.3

# One subsystem's y and z.
Iterate = tuple[Floats, Floats]


@dataclass(frozen=True)
class Report:
    """How an island's step went."""

    names: list[str]
    outcome: Outcome
    message: str | None = None


class Island:
    def __init__(
        self, scenario: Scenario, wiring: Wiring, communicator: Communicator, memory: Memory
    ) -> None:
        project = scenario.project
        self.names, self._scenario, self._memory = communicator.local, scenario, memory
        self._control = project.control
        self._parts = {name: Lowering(project, name, wiring) for name in self.names}
        self.shard = Shard(
            communicator, {name: part.block for name, part in self._parts.items()}, project.solver
        )
        self._estimator = None
        if any(project.subsystems[name].estimator for name in communicator.topology.names):
            self._estimator = Estimator(
                project, communicator, {n: part.model for n, part in self._parts.items()}
            )
        self.ready = False
        # The step for which `memory` has the state.
        self.estimated_at: int | None = None
        self._inner = positions(memory.inner_span[name] for name in self.names)
        self._delayed = {name: part for name, part in self._parts.items() if part.model.taps}
        self._peaks = [(name, *peak[:2]) for name, part in self._parts.items() for peak in part.peaks]
        self._x = positions(memory.x_span[name] for name in self.names)
        self._u = positions(memory.u_span[name] for name in self.names)
        # The same in any order, which for an only island is no index at all.
        self._own: tuple[Any, Any] = (
            (slice(None), slice(None)) if len(self.names) == len(memory.names) else (self._u, self._x)
        )
        self._filled: dict[str, list[object]] = {}
        self._varying: set[str] = set(self.names)
        self._revision = -1
        self._solving = False

    def initialize(self, known: Mapping[str, Any], warm: Mapping[str, tuple[int, Iterate]]) -> Rounds[None]:
        if self._estimator:
            yield from self.shard.communicator.greet()
            yield from self._estimator.initialize()
            if budget := self.shard.settings.max_exchanges:
                left = max(budget - self._estimator.exchanges, LEAST_BUDGET)
                self.shard.settings = self.shard.settings.replace(max_exchanges=left)
        yield from self.shard.initialize(known)
        workspace, parts = self.shard.workspace, self._parts
        pitch = workspace.variables.pitch

        def lines(field: str, spans: Mapping[object, range]) -> list[int]:
            return [line for name, part in parts.items() for line in spans[name][getattr(part, field)]]

        self._x_lines, self._u_lines, self._inner_lines = (
            np.array(lines(field, workspace.variables.span), np.int64) for field in ("x", "u", "inner")
        )
        self._terms = {name: workspace.terms_of(name) for name in parts}
        self._dynamics = np.array(lines("dynamics", workspace.rows.span))
        self._target = workspace.terms.target[: workspace.primal.size].reshape(-1, pitch)
        self._y = workspace.primal.y[: workspace.primal.size].reshape(-1, pitch)
        self._z = workspace.dual.z[: workspace.dual.size].reshape(-1, pitch)
        self._rhs = workspace.dual.rhs[: workspace.dual.size].reshape(-1, pitch)
        self._rhs[:, 1:] = np.concatenate([part.rhs for part in parts.values()])[:, None]
        self._model_offset = self._rhs[self._dynamics, 1]
        self._plan_copying()

        latest = max((warm[name][0] for name in self.names if name in warm), default=None)
        self._warm = WarmStart(self._y, self._z, latest)
        for name, part in parts.items():
            if name in warm and warm[name][0] == latest:
                # Private variables and rows may have changed their meaning if their number has.
                spans = (part.x.stop, part.dynamics.stop)
                for new, old, public in zip(self._views(name), warm[name][1], spans, strict=True):
                    kept = len(new) if new.shape == old.shape else public
                    new[:kept] = old[:kept]
        self.ready = True

    def warm_starts(self) -> dict[str, tuple[int, Iterate]]:
        if not self.ready or self._warm.at is None:
            return {}
        return {name: (self._warm.at, self._views(name)) for name in self.names}

    def cool(self) -> None:
        if self.ready:
            self._warm.at = None

    def step(self, forecasts: dict[str, Forecast]) -> Rounds[Report]:
        """Solve for the state in `memory`, and leave the plan there."""
        if self._estimator:
            yield from self._filter(self._estimator)
        self.estimated_at = self._scenario.step
        self._update(forecasts)
        self._warm_start()
        self._solving = True
        outcome = yield from self.shard.solve()
        message = None
        if outcome.status is Status.INFEASIBLE:
            found, communicator = suspects(self.shard, self._parts, self._scenario), self.shard.communicator
            spent = outcome.exchanges + 2 * communicator.topology.depth
            if spent <= (self.shard.settings.max_exchanges or spent):
                message = yield from communicator.agree(found, explain)
                outcome = dataclasses.replace(outcome, exchanges=spent)
            else:
                message = explain(found)
        elif outcome.status is Status.ITERATION_LIMIT:
            message = (
                f"not converged after {outcome.iterations} iterations; the residual is {outcome.residual:.1e}"
            )
        elif outcome.status is Status.NUMERICAL_ERROR:
            message = "the numbers overflowed; is a measurement far out of range?"
        if self._estimator:
            outcome = dataclasses.replace(outcome, exchanges=outcome.exchanges + self._estimator.exchanges)
        return self._conclude(outcome, message)

    def pose(self, forecasts: dict[str, Forecast]) -> Callable[[], None]:
        """Set the solver up for a step that is only foreseen. Returns what brings the warm start back."""
        varying, retreat = set(self._varying), self._warm.bookmark()
        self._update(forecasts)
        self._warm_start()
        self._varying |= varying
        return retreat

    def abandon(self) -> Report:
        """End a step that did not finish, or never began, with the best input at hand."""
        progress = self.shard.abandon() if self._solving else Outcome(Status.DEADLINE, 0, 0, np.inf)
        return self._conclude(progress, "the solve did not finish in time")

    def _plan_copying(self) -> None:
        memory, pitch = self._memory, self._y.shape[1]
        self._given_x, self._given_u = padded_zeros(len(memory.x)), padded_zeros(len(memory.u_prev))
        self._give = fuse(
            copy_runs(self._given_x, self._x, self._target, self._x_lines * pitch, 1),
            *(
                copy_runs(self._given_u, self._u, self._target, self._u_lines * pitch + slot, 1)
                for slot in range(1 + self._control.delay_compensation)
            ),
        )
        self._keep_plan = fuse(
            copy_runs(self._y, self._u_lines * pitch + 1, memory.inputs, self._u * (pitch - 1), pitch - 1),
            copy_runs(self._y, self._x_lines * pitch, memory.states, self._x * pitch, pitch),
            copy_runs(
                self._y, self._inner_lines * pitch + 1, memory.inner, self._inner * (pitch - 1), pitch - 1
            ),
        )

    def _views(self, name: str) -> Iterate:
        workspace = self.shard.workspace
        return workspace.variables.view(workspace.primal.y, name), workspace.rows.view(workspace.dual.z, name)

    def _filter(self, estimator: Estimator) -> Rounds[None]:
        memory = self._memory
        measured = {name: memory.measured[memory.sensor_span[name]] for name in self.names}
        found = yield from estimator.update(measured, memory.last, memory.past)
        memory.x = memory.x.copy()
        for name, (x, offset) in found.items():
            memory.take(name, x, offset)

    def _update(self, forecasts: dict[str, Forecast]) -> None:
        scenario, memory = self._scenario, self._memory
        stale = self._varying
        if self._control.offset_free:
            self._track_offset()
            stale = set(self.names)
        for name, part in self._delayed.items():
            rhs = self.shard.workspace.rows.view(self.shard.workspace.dual.rhs, name)[part.model_rows, 1:]
            rhs[:] = part.rhs[part.model_rows, None] + past_effect(part, memory.past)
            rhs[part.dynamics] += memory.offset[memory.x_span[name], None]
        if self._revision != scenario.revision:
            self._revision = scenario.revision
            filled = self._filled
            stale = stale | {
                n for n, part in self._parts.items() if filled.get(n) != sources_of_terms(part, scenario)
            }
        held = memory.held.keys() & self._parts.keys() if memory.held else set[str]()
        for name in (stale := stale | held):
            part, span = self._parts[name], memory.u_span[name]
            fill(part, self._terms[name], scenario, forecasts, memory.u_shift[span])
            if name in held:
                hold(part, self._terms[name], memory.held[name])
            memory.limits[:, span] = scenario.input_limits(name)
        if not self._filled:
            self.shard.terms_changed()
        if stale:
            self._filled |= {name: sources_of_terms(self._parts[name], scenario) for name in stale}
            self._varying = {name for name in stale if varies(self._parts[name], scenario)} | held
        self._given_x[:], self._given_u[:] = memory.x, memory.u_prev
        self._give()

    def _track_offset(self) -> None:
        """Put the prediction error down to a constant disturbance, and let u_ref follow the input."""
        memory, scenario, gain = self._memory, self._scenario, self._control.offset_gain
        if not self._estimator:
            known = self._x[memory.predicted[self._x]]
            memory.offset[known] += gain * (memory.x[known] - memory.states[known, 0])
        self._rhs[self._dynamics, 1:] = (self._model_offset + memory.offset[self._x])[:, None]
        for name in self.names:
            if memory.predicted[memory.x_span[name]].all():
                span, aim = memory.u_span[name], scenario.signal(name, "u_ref").at(scenario.step - 1)
                memory.u_shift[span] += (
                    TARGET_DRIFT * gain * (memory.u_prev[span] - aim - memory.u_shift[span])
                )
        memory.predicted[self._x] = False

    def _warm_start(self) -> None:
        if self._warm.move_to(self._scenario.step):
            for name, chosen, carried in self._peaks:
                y = self._views(name)[0]
                y[chosen, 1] = y[carried, 1]
        else:
            self._y[:], self._z[:] = self._target, 0.0
            self._y[self._x_lines] = self._target[self._x_lines, :1]
            self._y[self._u_lines] = self._target[self._u_lines, :1]

    def _conclude(self, outcome: Outcome, message: str | None) -> Report:
        memory, status, (u, x) = self._memory, outcome.status, self._own
        first = int(self._control.delay_compensation)
        solving, self._solving = self._solving, False
        if not solving:
            for name in self.names:
                memory.limits[:, memory.u_span[name]] = self._scenario.input_limits(name)
        previous, limits = memory.u_prev[u], memory.limits[:, u]
        if status is Status.SOLVED:
            self._keep_plan()
            memory.predicted[x], planned = True, memory.inputs[u, first]
        else:
            memory.predicted[x] = False
            if solving:
                self._salvage(outcome)
            planned = np.where(np.isnan(memory.inputs[u, first]), memory.safe[u], memory.inputs[u, first])
        memory.inputs[u, first] = admissible(planned, previous, limits)
        return Report(self.names, outcome, message)

    def _salvage(self, outcome: Outcome) -> None:
        """Take what is of use from a solve that did not succeed, as a plan and as the next warm start."""
        memory, status, u, x = self._memory, outcome.status, self._u, self._x
        finite = (
            status is not Status.NUMERICAL_ERROR and np.isfinite(self._y).all() and np.isfinite(self._z).all()
        )
        if finite and status is Status.SUBOPTIMAL:
            memory.inner[self._inner] = self._y[self._inner_lines, 1:]
        if finite and status is Status.INFEASIBLE:
            # It ends at the plan that violates its constraints least, whose first step still tells
            # of a disturbance. A wrong estimate of that may be the very cause.
            memory.predicted[x] = self.shard.choice.metric == "tree"
            self._keep_plan()
        elif finite:
            plan, better = self._fallback.choose(
                memory.inputs[u], memory.safe[u], memory.u_prev[u], memory.limits[:, u]
            )
            inputs, states = better[self._u_lines], better[self._x_lines]
            memory.inputs[u[inputs]], memory.states[x[states]] = (
                plan[self._u_lines[inputs], 1:],
                plan[self._x_lines[states]],
            )
            memory.predicted[x[states]] = status is Status.SUBOPTIMAL

        if not finite:
            memory.offset[x] = 0.0

        promising = outcome.residual < USABLE_RESIDUAL or outcome.iterations < RUNAWAY_ITERATIONS
        if not finite or status is Status.INFEASIBLE or not (promising or status is Status.SUBOPTIMAL):
            self._warm.at = None
            # A start that has failed twice may be the cause.
            was_at = self._warm.was_at
            if was_at is not None and (status is Status.INFEASIBLE or was_at == self._scenario.step - 1):
                self._warm.go_back()

    @cached_property
    def _fallback(self) -> Fallback:
        return Fallback(self.shard, self._parts, self._u_lines, int(self._control.delay_compensation))
