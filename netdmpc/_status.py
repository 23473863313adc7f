"""Where an input came from."""

from collections.abc import Iterable
from enum import StrEnum


class Status(StrEnum):
    """The outcome of a step. Each member compares equal to its name as a string."""

    SOLVED = "solved"
    INFEASIBLE = "infeasible"
    ITERATION_LIMIT = "iteration_limit"
    NUMERICAL_ERROR = "numerical_error"
    DEADLINE = "deadline"
    # The budget of `max_exchanges` was spent.
    SUBOPTIMAL = "suboptimal"
    # Optimal, but for a predicted state: a measurement was missing.
    ESTIMATED = "estimated"
    # The gateway heard nothing and played out the last plan, or had none left.
    LAST_PLAN = "last_plan"
    SAFE_INPUT = "safe_input"
    # The input is held: until a first measurement, by the operator, or on its way to `u_safe` before a stop.
    UNMEASURED = "unmeasured"
    MANUAL = "manual"
    STOPPING = "stopping"
    # The plant did not get the input: it refused it, or it is not meant to.
    WRITE_FAILED = "write_failed"
    SHADOW = "shadow"


_WORST_FIRST = (
    Status.NUMERICAL_ERROR,
    Status.INFEASIBLE,
    Status.ITERATION_LIMIT,
    Status.DEADLINE,
    Status.SUBOPTIMAL,
    Status.SOLVED,
)


def worst(outcomes: Iterable[Status]) -> Status:
    """The outcome that speaks for several islands."""
    return min(outcomes, key=_WORST_FIRST.index, default=Status.SOLVED)
