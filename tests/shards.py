"""Looking inside a controller: its matrices, and several shards driven by hand."""

from copy import copy

import numpy as np

from netdmpc.model._scenario import Scenario
from netdmpc.mpc._planner import Planner
from netdmpc.mpc._wiring import Wiring
from netdmpc.native._program import fuse


def constraint_matrix(shard):
    """A over the horizon, from the blocks' data."""
    blocks, stages = shard.blocks, shard.workspace.stages

    def over_horizon(link, width):
        link = np.pad(link, ((0, 0), (0, 0), (0, width - link.shape[2])))
        return np.kron(link[0], np.eye(stages)) + np.kron(link[1], np.eye(stages, k=-1))

    return np.block(
        [
            [
                over_horizon(row.links.get(name, np.zeros((2, row.rows, 0))), len(column.weights))
                for name, column in blocks.items()
            ]
            for row in blocks.values()
        ]
    )


def dual_matrices(shard):
    """Q = AH⁻¹Aᵀ from the blocks' data, and L⁻¹ as the kernels apply it."""
    a, blocks, workspace = constraint_matrix(shard), shard.blocks, shard.workspace
    stages = workspace.stages
    compliance = np.concatenate([1 / block.weights.ravel() for block in blocks.values()])
    slots = [slot for slot in range(workspace.dual.size) if slot % (stages + 1)]
    inverse = np.empty((len(slots), len(slots)))
    apply = fuse(*shard.method.metric.steps, workspace.add_corrections)
    for column, slot in enumerate(slots):
        workspace.dual.residual[:] = 0.0
        workspace.dual.residual[slot] = 1.0
        apply()
        inverse[:, column] = workspace.dual.step[slots]
    return (a * compliance) @ a.T, inverse


def drive(works, traffic=None, most=np.inf, watch=None):
    """Run generators in lock-step. Returns their results and the number of rounds."""
    results, rounds, inboxes = {}, 0, dict.fromkeys(works)
    while len(results) < len(works) and rounds < most:
        sent = {}
        for name, work in works.items():
            try:
                sent[name] = work.send(inboxes[name])
            except StopIteration as done:
                results[name] = done.value
        assert not (sent and results), "the shards did not stop together"
        inboxes = {
            name: {peer: copy(sent[peer][name]) for peer in getattr(payloads, "awaited", payloads)}
            for name, payloads in sent.items()
        }
        assert sum(map(len, inboxes.values())) == sum(map(len, sent.values())), "a payload was not awaited"
        rounds += any(sent.values())
        for payload in (payload for payloads in sent.values() for payload in payloads.values() if watch):
            watch(payload)
        if traffic is not None:
            traffic.update((name, peer) for name, payloads in sent.items() for peer in payloads)
    return results, rounds


class Shards:
    """A connected network's controller, as a planner for each process."""

    def __init__(self, network, host, traffic=None):
        self._traffic = traffic
        self.planners = {
            process: Planner(Scenario(network._project), process) for process in set(host.values())
        }
        self.rewire(host)

    def rewire(self, host, absent=()):
        works = {
            process: planner.rewire(Wiring(planner.scenario.project, absent, host))
            for process, planner in self.planners.items()
        }
        drive({process: work[0] for process, work in works.items() if work}, self._traffic)

    def begin(self, states=None):
        """Each process's solve. `states` make it the next step, after the planned inputs."""
        for planner in self.planners.values():
            memory = planner.memory
            x, u = memory.x, memory.u_prev
            if states:
                planner.scenario.step += 1
                x, u = np.concatenate([states[name] for name in memory.names]), memory.inputs[:, 0].copy()
            planner.begin(x, u)
        return {process: planner.islands[0].step({}) for process, planner in self.planners.items()}

    def step(self, states=None):
        """The planned inputs, a report, and the rounds of the solve."""
        reports, rounds = drive(self.begin(states), self._traffic)
        inputs = {
            n: p.plan()[0][:, span] for p in self.planners.values() for n, span in p.memory.u_span.items()
        }
        assert len({(report.outcome, report.message) for report in reports.values()}) == 1 or all(
            r.message for r in reports.values()
        )
        return inputs, next(iter(reports.values())), rounds


def solve_in_shards(network, host, traffic=None):
    return Shards(network, host, traffic).step()
