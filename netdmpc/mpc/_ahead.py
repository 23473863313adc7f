"""Solving the next step before it is measured, for the state and the input that the plan predicts.

All that comes of it is a warm start and a factor, so the prediction may be as wrong as it likes.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._status import Status
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._island import Island, Report
from netdmpc.mpc._lowering import Forecast
from netdmpc.mpc._memory import Memory
from netdmpc.solver._communicator import Rounds


def worthwhile(island: Island, report: Report) -> bool:
    """Only the exact metric corrects a plan in one step, and a budget bounds all the rounds of a step."""
    shard, solved = island.shard, report.outcome.status is Status.SOLVED
    return solved and shard.choice.metric == "tree" and not shard.settings.max_exchanges


def solve_ahead(
    island: Island,
    scenario: Scenario,
    memory: Memory,
    forecasts: Mapping[str, Forecast],
    past: Mapping[str, Floats],
) -> Rounds[None]:
    """Unless it ends as solved too, the warm start is left as it was."""
    with _next_step(scenario, memory, past):
        retreat = island.pose(
            {name: Forecast(*map(_later, (f.x, f.u, f.d))) for name, f in forecasts.items()}
        )
    status = None
    try:
        status = (yield from island.shard.solve()).status
    finally:
        if status is not Status.SOLVED:
            island.shard.disregard()
            retreat()


def _later(rows: Floats) -> Floats:
    return np.concatenate([rows[1:], rows[-1:]])


@contextmanager
def _next_step(scenario: Scenario, memory: Memory, past: Mapping[str, Floats]) -> Iterator[None]:
    """Afterwards both are as they were."""
    fields = dict(vars(memory))
    contents = [(array, array.copy()) for array in fields.values() if isinstance(array, np.ndarray)]
    scenario.step += 1
    try:
        memory.u_prev[:] = memory.inputs[:, int(scenario.project.control.delay_compensation)]
        memory.age(1)
        memory.x[:] = memory.states[:, 0]
        memory.past, memory.held = past, {name: _later(rows) for name, rows in memory.held.items()}
        yield
    finally:
        scenario.step -= 1
        vars(memory).update(fields)
        for array, content in contents:
            array[...] = content
