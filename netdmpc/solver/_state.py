"""The state of one solve, as a record that the kernels keep and the shard reads."""

import math
from typing import Annotated, Any

import numpy as np

from netdmpc._settings import SolverSettings
from netdmpc._status import Status

UNDECIDED, SOLVED, INFEASIBLE, ITERATION_LIMIT, NUMERICAL_ERROR, SUBOPTIMAL = range(6)
STATUSES = {
    SOLVED: Status.SOLVED,
    INFEASIBLE: Status.INFEASIBLE,
    ITERATION_LIMIT: Status.ITERATION_LIMIT,
    NUMERICAL_ERROR: Status.NUMERICAL_ERROR,
    SUBOPTIMAL: Status.SUBOPTIMAL,
}
TIMELY_LAG, SLOWEST_GROWTH = 6, 1 / 6

# Each field, with its value at the start of a solve.
FIELDS: dict[str, int | float] = {
    # Set when the shard has something to do: the verdict is in, or the centre moves now.
    "attention": 0,
    "verdict": UNDECIDED,
    "iteration": 0,
    # The iteration that the newest sums are of, and its relative residual.
    "judged": 0,
    "residual": math.inf,
    # The rounds that a node per block has taken so far.
    "exchanges": 0,
    # Nesterov's sequence.
    "t": 1.0,
    "momentum": 0.0,
    # The latest action: after which iteration, and what.
    "acted": 0,
    "restart": 0,
    "recentre": 0,
    "reweight": 0,
    # The last iteration before the latest change of problem.
    "changed": 0,
    # The first residual, and how far the inputs have moved for a unit of residual.
    "first": 0.0,
    "gain": 0.0,
    # Whether the iterate that was judged has a variable on a bound.
    "held": 0,
    # Whether this iteration's residual alone rules `solved` out.
    "far": 0,
    # Watching for a stall: the centre's moves, the looks so far, and the least error.
    "moves": 0,
    "moves_at_look": 0,
    "looked": 0,
    "reweights": 0,
    "best": math.inf,
    "best_before": math.inf,
    # Scales the proximal weights of free variables.
    "firmness": 1.0,
    # The most rounds that the solve may take, or zero for no limit.
    "max_exchanges": 0,
    # Given by `initial_state`. The iteration of the next look for a stall, or zero for none, and the least
    # iterations between looks before the first reweighting and after it.
    "next_look": 0,
    "patience": 0,
    "spacing": 0,
    # Whether infeasibility can be proved, and whether the rows might contradict each other by themselves.
    "certify": 0,
    "overdetermined": 0,
    # How many times the plan's distance from its targets a proof of infeasibility must reach.
    "proof_distance": 0.0,
    # The rounds of an iteration and of a reweighting.
    "per_iteration": 0,
    "per_reweight": 0,
    # Decisions take effect `lag` iterations after their cause, and sums arrive `delay` iterations late.
    "lag": 0,
    "delay": 0,
    "restarts": 0,
    "max_iterations": 0,
    "tolerance": 0.0,
    "growth": 0.0,
}
STATE = np.dtype([(name, np.float64 if type(value) is float else np.int64) for name, value in FIELDS.items()])


State = Annotated[Any, STATE]


def initial_state(settings: SolverSettings, lag: int, **facts: float) -> Any:
    """The state at the start of a solve. `facts` are further fields."""
    given = facts | {
        "lag": lag,
        "restarts": settings.restart,
        "max_iterations": settings.max_iterations,
        "max_exchanges": settings.max_exchanges or 0,
        "tolerance": settings.tolerance,
        # Where restarts come late, momentum builds more slowly, so that the overshoot stays small.
        "growth": min(1.0, max(TIMELY_LAG / max(lag, 1), SLOWEST_GROWTH)) if settings.restart else 1.0,
    }
    return np.array(tuple((FIELDS | given).values()), STATE)
