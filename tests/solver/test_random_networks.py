"""Properties that hold on any network, against Clarabel."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import netdmpc
from tests.networks import SHAPES, featured_project, random_project
from tests.reference import optimum, relative_error
from tests.shards import dual_matrices, solve_in_shards

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("shape", SHAPES)
@settings(max_examples=8)
@given(seeds)
def test_both_metrics_bound_the_dual_hessian_and_find_the_optimum(shape, seed):
    project = random_project(seed, shape)
    network, (status, inputs, cost) = netdmpc.Network.from_dict(project), optimum(project)
    assert status == "optimal"
    for metric in ("overlap", "block"):
        controller = netdmpc.Controller(network, metric=metric)
        for island in controller._planner.islands:
            q, inverse = dual_matrices(island.shard)
            assert np.linalg.eigvals(inverse @ q).real.max() <= 1 + 1e-7
            assert np.linalg.eigvalsh(inverse + inverse.T)[0] > 0
        result = controller.step(network.x0)
        assert result.status == "solved"
        assert relative_error(result.inputs, inputs) < 1e-3
        assert result.cost == pytest.approx(cost, rel=1e-3)


def test_mixed_features_are_solved_exactly_or_found_infeasible():
    seen = []
    for seed in range(2000, 2090):
        project = featured_project(seed)
        network, (status, inputs, _) = netdmpc.Network.from_dict(project), optimum(project)
        result = netdmpc.Controller(network).step(network.x0)
        seen.append((status, result.status))
        if result.status == "solved":
            assert status == "optimal" and relative_error(result.inputs, inputs) < 1e-3, seed
        if result.status == "infeasible":
            assert status == "infeasible", seed
        for name, u in result.u.items():
            part = project["subsystems"][name]
            assert np.all((part.get("u_min", 0) <= u) & (u <= part.get("u_max", 0))), seed
    assert seen.count(("infeasible", "infeasible")) >= 5
    assert sum(ours == "iteration_limit" for _, ours in seen) <= 2


@settings(max_examples=30)
@given(seeds, st.sampled_from([{"metric": "overlap"}, {"metric": "block"}, {"algorithm": "parallel"}]))
def test_every_layout_gives_the_same_iterates(seed, solver):
    # These seeds give connected shapes.
    project = featured_project(7 * seed + seed % 3 + 1) | {"solver": solver | {"max_iterations": 400}}
    network = netdmpc.Network.from_dict(project)
    whole = netdmpc.Controller(network).step(network.x0)
    groups = np.random.default_rng(seed).integers(3, size=len(network.names))
    for host in (
        {name: name for name in network.names},
        dict(zip(network.names, map(str, groups), strict=True)),
    ):
        inputs, report, rounds = solve_in_shards(network, host)
        assert (report.outcome.status, report.outcome.iterations) == (whole.status, whole.iterations)
        for name in network.names:
            np.testing.assert_array_equal(inputs[name], whole.inputs[name])
        if len(set(host.values())) == len(host):
            assert rounds == whole.exchanges


@pytest.mark.parametrize("solver", [{"metric": m} for m in ("tree", "overlap", "block", "trace", "norm2")])
def test_shards_talk_to_neighbours_only(solver):
    project = random_project(3, "one-way", count=7) | {"solver": solver | {"max_iterations": 200}}
    network, traffic = netdmpc.Network.from_dict(project), set()
    solve_in_shards(network, {name: name for name in network.names}, traffic)
    links = {(name, other) for name, part in project["subsystems"].items() for other in part.get("from", {})}
    assert traffic == links | {(b, a) for a, b in links}


def test_a_hub_is_cut_into_patches_and_still_solved():
    leaf = {"A": 0.8, "B": 1, "Q": 1, "R": 1, "x0": 1, "from": {"hub": {"A": 0.2}}}
    parts = {f"leaf{k}": leaf for k in range(30)}
    parts["hub"] = leaf | {"from": {name: {"A": 0.02} for name in parts}}
    network = netdmpc.Network.from_dict(
        {"sample_time": 1, "horizon": 4, "time": "discrete", "subsystems": parts}
    )
    controller = netdmpc.Controller(network, metric="overlap")
    assert (
        max(
            len(patch.members) for patch in controller._planner.islands[0].shard.communicator.topology.patches
        )
        <= 12
    )
    assert relative_error(controller.step(network.x0).inputs, optimum(network.to_dict())[1]) < 1e-3


def test_threads_change_no_bit(monkeypatch):
    network, plans = netdmpc.examples.random_network(60), []
    monkeypatch.setattr("netdmpc.native._threads.WORTH_A_THREAD", 1000)
    for threads in ("1", "3"):
        monkeypatch.setenv("NETDMPC_THREADS", threads)
        plans.append(
            np.concatenate(
                list(netdmpc.Controller(network, metric="overlap").step(network.x0).inputs.values()),
                axis=None,
            )
        )
    np.testing.assert_array_equal(*plans)
