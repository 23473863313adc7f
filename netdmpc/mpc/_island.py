"""The MPC step of one island's share in one process: update, warm start, solve, keep the plan."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._status import Status
from netdmpc.model._bounds import admissible
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._lowering import Forecast, Lowering
from netdmpc.mpc._memory import Memory, positions
from netdmpc.mpc._wiring import Wiring
from netdmpc.solver._communicator import Communicator, Rounds
from netdmpc.solver._shard import Outcome, Shard

# An unfinished iterate with a residual below this beats the last plan.
USABLE_RESIDUAL = 0.1
# Multipliers that ran this long without becoming usable have probably run away.
RUNAWAY_ITERATIONS = 200
# The input target follows the input this much slower than the disturbance estimate converges.
TARGET_DRIFT = 0.3

WarmStart = tuple[Floats, Floats]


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
        self.ready = False
        self._x = positions(memory.x_span[name] for name in self.names)
        self._u = positions(memory.u_span[name] for name in self.names)
        self._filled: dict[str, object] = {}
        self._varying: set[str] = set(self.names)
        self._revision = -1
        self._solving = False
        # The step for which the workspace holds a solution; None when cold.
        self._warm_at: int | None = None

    def initialize(self, known: Mapping[str, Any], warm: Mapping[str, tuple[int, WarmStart]]) -> Rounds[None]:
        yield from self.shard.initialize(known)
        workspace, parts = self.shard.workspace, self._parts
        pitch = workspace.variables.pitch

        def lines(field: str, spans: Mapping[object, range]) -> list[int]:
            return [line for name, part in parts.items() for line in spans[name][getattr(part, field)]]

        self._x_lines, self._u_lines = (np.array(lines(f, workspace.variables.span), np.int64) for f in "xu")
        self._terms = {name: workspace.terms_of(name) for name in parts}
        self._dynamics = np.array(lines("dynamics", workspace.rows.span))
        self._target = workspace.terms.target[: workspace.primal.size].reshape(-1, pitch)
        self._y = workspace.primal.y[: workspace.primal.size].reshape(-1, pitch)
        self._z = workspace.dual.z[: workspace.dual.size].reshape(-1, pitch)
        self._rhs = workspace.dual.rhs[: workspace.dual.size].reshape(-1, pitch)
        self._rhs[:, 1:] = np.concatenate([part.rhs for part in parts.values()])[:, None]
        self._model_offset = self._rhs[self._dynamics, 1]

        self._warm_at = max((warm[name][0] for name in self.names if name in warm), default=None)
        for name, part in parts.items():
            if name in warm and warm[name][0] == self._warm_at:
                # Private variables and rows may have changed their meaning if their number has.
                spans = (part.x.stop, part.dynamics.stop)
                for new, old, public in zip(self._views(name), warm[name][1], spans, strict=True):
                    kept = len(new) if new.shape == old.shape else public
                    new[:kept] = old[:kept]
        self.ready = True

    def warm_starts(self) -> dict[str, tuple[int, WarmStart]]:
        if self._warm_at is None or not self.ready:
            return {}
        return {name: (self._warm_at, self._views(name)) for name in self.names}

    def cool(self) -> None:
        self._warm_at = None

    def step(self, forecasts: dict[str, Forecast]) -> Rounds[Report]:
        """Solve for the state in `memory`, and leave the plan there."""
        self._update(forecasts)
        self._warm_start()
        self._solving = True
        outcome = yield from self.shard.solve()
        message = None
        if outcome.status is Status.INFEASIBLE:
            message = yield from self.shard.communicator.agree(self._suspects(), _verdict)
            outcome = dataclasses.replace(
                outcome, exchanges=outcome.exchanges + 2 * self.shard.communicator.topology.depth
            )
        elif outcome.status is Status.ITERATION_LIMIT:
            message = (
                f"not converged after {outcome.iterations} iterations; the residual is {outcome.residual:.1e}"
            )
        elif outcome.status is Status.NUMERICAL_ERROR:
            message = "the numbers overflowed; is a measurement far out of range?"
        return self._conclude(outcome, message)

    def abandon(self) -> Report:
        """End a step that did not finish, or never began, with the best input at hand."""
        progress = self.shard.progress() if self._solving else Outcome(Status.DEADLINE, 0, 0, np.inf)
        return self._conclude(progress, "the solve did not finish in time")

    def _views(self, name: str) -> WarmStart:
        workspace = self.shard.workspace
        return workspace.variables.view(workspace.primal.y, name), workspace.rows.view(workspace.dual.z, name)

    def _update(self, forecasts: dict[str, Forecast]) -> None:
        scenario, memory = self._scenario, self._memory
        stale = self._varying
        if self._control.offset_free:
            self._estimate()
            stale = set(self.names)
        if self._revision != scenario.revision:
            self._revision = scenario.revision
            stale = stale | {n for n in self.names if self._filled.get(n) is not scenario.overrides.get(n)}
        for name in stale:
            part, span = self._parts[name], memory.u_span[name]
            part.fill(self._terms[name], scenario, forecasts, memory.u_shift[span])
            memory.limits[:, span] = scenario.input_limits(name)
        if not self._filled:
            self.shard.terms_changed()
        self._filled |= {name: scenario.overrides.get(name) for name in stale}
        self._varying = {name for name in stale if self._parts[name].varies(scenario)}
        self._target[self._x_lines, 0] = memory.x[self._x]
        self._target[self._u_lines, : 1 + self._control.delay_compensation] = memory.u_prev[self._u, None]

    def _estimate(self) -> None:
        """Put the prediction error down to a constant disturbance, and let u_ref follow the input."""
        memory, scenario, gain = self._memory, self._scenario, self._control.offset_gain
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
        step = self._scenario.step
        if self._warm_at is None or step < self._warm_at:
            self._y[:], self._z[:] = self._target, 0.0
            self._y[self._x_lines] = self._target[self._x_lines, :1]
            self._y[self._u_lines] = self._target[self._u_lines, :1]
            self._saved = None
        else:
            self._saved = self._warm_at, self._y.copy(), self._z.copy()
            if step - self._warm_at <= self.shard.workspace.stages:
                for vector in (self._y, self._z):
                    for _ in range(step - self._warm_at):
                        vector[:, 1:-1] = vector[:, 2:]
        self._warm_at = step

    def _conclude(self, outcome: Outcome, message: str | None) -> Report:
        memory, status, u, x = self._memory, outcome.status, self._u, self._x
        first = int(self._control.delay_compensation)
        solving, self._solving = self._solving, False
        finite = solving and status is not Status.NUMERICAL_ERROR
        if status is not Status.SOLVED:
            finite = finite and bool(np.isfinite(self._y).all() and np.isfinite(self._z).all())
        close = outcome.residual < USABLE_RESIDUAL
        # An infeasible solve ends at the plan that violates its constraints least.
        trusted = status in (Status.SOLVED, Status.INFEASIBLE) or close
        if finite and (trusted or (status is Status.ITERATION_LIMIT and np.isnan(memory.states[x, 1]).any())):
            memory.inputs[u], memory.states[x] = self._y[self._u_lines, 1:], self._y[self._x_lines]
        memory.predicted[x] = status is Status.SOLVED

        promising = status is Status.SOLVED or close or outcome.iterations < RUNAWAY_ITERATIONS
        if solving and not (finite and promising and status is not Status.INFEASIBLE):
            self._warm_at = None
            if self._saved is not None:
                self._warm_at, self._y[:], self._z[:] = self._saved
        if not solving:
            for name in self.names:
                memory.limits[:, memory.u_span[name]] = self._scenario.input_limits(name)

        planned, previous = memory.inputs[u, first], memory.u_prev[u]
        if status is not Status.SOLVED:
            for substitute in (memory.u_safe[u], previous):
                planned = np.where(np.isnan(planned), substitute, planned)
        memory.inputs[u, first] = admissible(planned, previous, memory.limits[:, u])
        return Report(self.names, outcome, message)

    def _suspects(self) -> list[tuple[bool, float, str]]:
        """This shard's hard bounds that hold the most of the certificate of infeasibility."""
        workspace, suspects = self.shard.workspace, []
        pressure = self.shard.method.bound_pressure()
        best: dict[bool, float] = {}
        for name, part in self._parts.items():
            own, y = workspace.variables.view(pressure, name), self._views(name)[0]
            for variable in np.flatnonzero(own.any(axis=1)):
                slot, score = int(np.abs(own[variable]).argmax()), float((own[variable] ** 2).sum())
                upper = bool(own[variable, slot] > 0)
                softenable, text = part.blame(
                    int(variable), slot - 1, upper, y[variable, slot], self._scenario
                )
                if score > best.get(softenable, 0.0):
                    best[softenable] = score
                    suspects.append((softenable, score, text))
        return suspects


def _verdict(suspects: list[tuple[bool, float, str]]) -> str:
    """Input limits are physical, so they take the blame only if nothing else has a real share."""
    if not suspects:
        return "the constraints contradict each other; consider x_soft"
    return max(suspects, key=lambda suspect: suspect[1] * (1.0 if suspect[0] else 1e-8))[2]
