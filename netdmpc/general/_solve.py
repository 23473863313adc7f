"""Solving the general problem with the same shards as MPC."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc._graph import islands
from netdmpc._settings import SolverSettings
from netdmpc._status import Status, worst
from netdmpc.general._parts import Lowered, Part, rows_of_g
from netdmpc.solver._communicator import Communicator, Rounds, run_alone
from netdmpc.solver._shard import Outcome, Shard, cover_for
from netdmpc.solver._topology import Topology

Vectors = dict[str, Floats]


@dataclass(frozen=True)
class Solution:
    """`x`, and the multipliers `lam` of A and `mu` of B, by part. `cost` is NaN if it cannot be known."""

    status: Status
    x: Vectors
    lam: Vectors
    mu: Vectors
    cost: float
    iterations: int
    exchanges: int


def shards_of(problem: Lowered, host: Mapping[str, str], me: str) -> list[Shard]:
    """This process's share of each island."""
    host = {**host, **{rows_of_g(name): host[name] for name in problem.couplings}}
    sources = {name: list(block.links) for name, block in problem.blocks.items()}
    apart = {name for name, block in problem.blocks.items() if block.prox}
    shards, settings = [], problem.settings
    for names in islands(sources):
        if any(host[name] == me for name in names):
            communicator = Communicator(
                Topology({name: sources[name] for name in names}, cover_for(settings), apart), host, me
            )
            shards.append(
                Shard(communicator, {name: problem.blocks[name] for name in communicator.local}, settings)
            )
    return shards


def work(problem: Lowered, shard: Shard) -> Rounds[Outcome]:
    yield from shard.initialize({})
    workspace = shard.workspace
    for name in shard.blocks.keys() & problem.terms.keys():
        for vector, values in zip(workspace.terms_of(name), problem.terms[name], strict=True):
            vector[:, 1] = values
        workspace.rows.view(workspace.dual.rhs, name)[:, 1] = problem.rhs.get(name, 0.0)
    shard.terms_changed()
    return (yield from shard.solve())


def _iterate(problem: Lowered, shards: Sequence[Shard], stepped: bool) -> tuple[Vectors, Vectors, Vectors]:
    x, multipliers = {}, {}
    for shard in shards:
        workspace = shard.workspace
        for name in shard.blocks:
            z, step = (
                workspace.rows.view(vector, name)[:, 1] for vector in (workspace.dual.z, workspace.dual.step)
            )
            multipliers[name] = z + stepped * step
            if name in problem.locals:
                x[name] = problem.locals[name].x(workspace.variables.view(workspace.primal.y, name)[:, 1])
    own = [name for name in problem.locals if name in x]
    mu = {name: multipliers[rows_of_g(name)] for name in problem.couplings if rows_of_g(name) in multipliers}
    return {name: x[name] for name in own}, {name: multipliers[name] for name in own}, mu


def solution(problem: Lowered, shards: Sequence[Shard], outcomes: Sequence[Outcome]) -> Solution:
    x, lam, mu = _iterate(problem, shards, stepped=False)
    cost = math.nan
    if len(x) == len(problem.locals):
        cost = sum(local.value(x[name]) for name, local in problem.locals.items())
        for g, rows in problem.couplings.values():
            cost += g.value(np.sum([matrix @ x[name] for name, matrix in rows.items()], axis=0))
    counts = (
        max((getattr(outcome, key) for outcome in outcomes), default=0) for key in ("iterations", "exchanges")
    )
    return Solution(worst(outcome.status for outcome in outcomes), x, lam, mu, cost, *counts)


def solve(
    parts: Mapping[str, Part],
    *,
    callback: Callable[[int, Vectors, Vectors, Vectors], None] | None = None,
    **settings: Any,
) -> Solution:
    """Solve in this process. Keyword arguments are the keys of `[solver]`.

    `callback(k, x, lam, mu)` sees the iterates yᵏ, λᵏ and μᵏ, one island after another.
    """
    problem = Lowered(parts, SolverSettings().replace(**settings))
    shards = shards_of(problem, dict.fromkeys(parts, ""), "")
    for shard in shards if callback else ():
        shard.observer = lambda iteration, shard=shard: callback(
            iteration, *_iterate(problem, [shard], stepped=True)
        )  # type: ignore[misc]
    return solution(problem, shards, [run_alone(work(problem, shard)) for shard in shards])
