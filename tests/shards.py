"""Looking inside a controller: its matrices, and several shards driven by hand."""

import numpy as np

from netdmpc.model._scenario import Scenario
from netdmpc.mpc._planner import Planner
from netdmpc.mpc._wiring import Wiring
from netdmpc.native._program import fuse


def dual_matrices(shard):
    """Q = AH⁻¹Aᵀ from the blocks' data, and L⁻¹ as the kernels apply it."""
    blocks, workspace = shard.blocks, shard.workspace
    stages = workspace.stages

    def over_horizon(link, width):
        link = np.pad(link, ((0, 0), (0, 0), (0, width - link.shape[2])))
        return np.kron(link[0], np.eye(stages)) + np.kron(link[1], np.eye(stages, k=-1))

    a = np.block(
        [
            [
                over_horizon(row.links.get(name, np.zeros((2, row.rows, 0))), len(column.weights))
                for name, column in blocks.items()
            ]
            for row in blocks.values()
        ]
    )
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


def drive(works, traffic=None):
    """Run generators in lock-step. Returns their results and the number of rounds."""
    results, rounds, inboxes = {}, 0, dict.fromkeys(works)
    while len(results) < len(works):
        sent = {}
        for name, work in works.items():
            try:
                sent[name] = work.send(inboxes[name])
            except StopIteration as done:
                results[name] = done.value
        assert not (sent and results), "the shards did not stop together"
        inboxes = {name: {peer: sent[peer][name] for peer in payloads} for name, payloads in sent.items()}
        rounds += any(sent.values())
        if traffic is not None:
            traffic.update((name, peer) for name, payloads in sent.items() for peer in payloads)
    return results, rounds


def solve_in_shards(network, host, traffic=None):
    """One step of a connected network. Returns the planned inputs, a report, and the rounds of the solve."""
    project = network._project
    planners = {process: Planner(Scenario(project), process) for process in set(host.values())}
    drive(
        {process: planner.rewire(Wiring(project, (), host))[0] for process, planner in planners.items()},
        traffic,
    )
    for planner in planners.values():
        planner.begin(planner.memory.x, planner.memory.u_prev)
    reports, rounds = drive(
        {process: planner.islands[0].step({}) for process, planner in planners.items()}, traffic
    )
    inputs = {name: p.plan()[0][:, span] for p in planners.values() for name, span in p.memory.u_span.items()}
    assert len({(report.outcome, report.message) for report in reports.values()}) == 1 or all(
        r.message for r in reports.values()
    )
    return inputs, next(iter(reports.values())), rounds
