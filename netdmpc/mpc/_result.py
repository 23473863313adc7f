"""What a step gives."""

from collections.abc import Collection, Mapping, Sequence
from functools import cached_property

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._status import Status, worst
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._cost import plan_cost, planned_outputs
from netdmpc.mpc._island import Report
from netdmpc.mpc._sensors import told
from netdmpc.solver._shard import Outcome

HELD_FIRST = (Status.SAFE_INPUT, Status.UNMEASURED, Status.MANUAL)


def status_of(outcome: Status, estimated: bool) -> Status:
    return Status.ESTIMATED if estimated and outcome is Status.SOLVED else outcome


def _together(outcomes: Sequence[Outcome]) -> Outcome:
    return Outcome(
        worst(outcome.status for outcome in outcomes),
        max((outcome.iterations for outcome in outcomes), default=0),
        max((outcome.exchanges for outcome in outcomes), default=0),
        max((outcome.residual for outcome in outcomes), default=0.0),
    )


class Result:
    """A step's `status`, `iterations`, `exchanges`, `residual` and `message`, and its plan."""

    def __init__(
        self,
        reports: Sequence[Report],
        estimated: Sequence[str],
        scenario: Scenario,
        spans: tuple[Mapping[str, slice], Mapping[str, slice]],
        plan: tuple[Floats, Floats],
        u_prev: Floats,
        _x: Floats | None = None,
        _held: Collection[Status] = (),
        _faults: Mapping[str, Mapping[str, str]] | None = None,
    ) -> None:
        self._x = plan[1][0] if _x is None else _x
        self._reports, self._estimated, self._scenario = reports, estimated, scenario
        (self._u_span, self._x_span), (self._inputs, self._states), self._u_prev = spans, plan, u_prev
        outcome = (
            reports[0].outcome if len(reports) == 1 else _together([report.outcome for report in reports])
        )
        self.status = status_of(outcome.status, bool(estimated))
        if _held and self.status in (Status.SOLVED, Status.ESTIMATED):
            self.status = next((status for status in HELD_FIRST if status in _held), self.status)
        self.iterations, self.exchanges, self.residual = (
            outcome.iterations,
            outcome.exchanges,
            outcome.residual,
        )
        messages = [report.message for report in reports if report.message]
        if estimated:
            stand_in = (
                "the inputs are held" if self.status in HELD_FIRST[:2] else "a prediction took its place"
            )
            messages.append(f"no finite measurement of {', '.join(estimated)}; {stand_in}")
        messages += told(_faults, but="is missing") if _faults else []
        self.message = "; ".join(dict.fromkeys(messages)) if messages else None

    @cached_property
    def u(self) -> dict[str, Floats]:
        """The input to apply now: finite, and within its bounds and rate limits."""
        first = self._inputs[0].copy()
        return {name: first[span] for name, span in self._u_span.items()}

    @cached_property
    def inputs(self) -> dict[str, Floats]:
        """The planned inputs, N rows. Where a plan has run out, its last input is held."""
        rows = self._inputs
        if self.status is not Status.SOLVED:
            for t in range(1, len(rows)):
                rows[t] = np.where(np.isnan(rows[t]), rows[t - 1], rows[t])
        return {name: rows[:, span] for name, span in self._u_span.items()}

    @cached_property
    def states(self) -> dict[str, Floats]:
        """The planned states, N + 1 rows; NaN where a failed step has no prediction."""
        return {name: self._states[:, span] for name, span in self._x_span.items()}

    @cached_property
    def estimate(self) -> dict[str, Floats]:
        """The present state, from which the plan started."""
        return {name: self._x[span].copy() for name, span in self._x_span.items()}

    @cached_property
    def outputs(self) -> dict[str, Floats]:
        """The planned outputs, N rows, for t = 1…N."""
        return {name: planned_outputs(self._scenario, name, self.states) for name in self.states}

    @cached_property
    def cost(self) -> float:
        """The objective's value for the plan."""
        u_prev = {name: self._u_prev[span] for name, span in self._u_span.items()}
        return plan_cost(self._scenario, self.inputs, self.states, u_prev)

    def __repr__(self) -> str:
        return f"<Result {self.status} after {self.iterations} iterations, {self.exchanges} exchanges>"
