"""The exact metric: its linear algebra, its layouts, and its choice."""

from itertools import islice

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import netdmpc
from benchmarks.plants import lattice, platoon, water
from netdmpc import examples
from netdmpc.mpc._wiring import Wiring
from netdmpc.native._program import fuse
from netdmpc.native._simd import DOUBLE, DOUBLE_DOUBLE
from netdmpc.solver._communicator import PeerError
from tests.mpc.test_plug_and_play import chain
from tests.mpc.test_retuning import changed, pair
from tests.networks import case, featured_project, random_project
from tests.processes import cli, write
from tests.reference import optimum, relative_error
from tests.shards import Shards, constraint_matrix, drive


def node_each(network):
    return {name: name for name in network.names}


def following(result):
    return {name: plan[1] for name, plan in result.states.items()}


@pytest.mark.parametrize(("real", "decades", "accuracy"), [(DOUBLE, 2, 1e-10), (DOUBLE_DOUBLE, 9, 1e-11)])
@pytest.mark.parametrize("seed", range(4))
def test_a_sweep_solves_the_system_of_its_weights(seed, real, decades, accuracy):
    network, rng = netdmpc.Network.from_dict(random_project(seed, "sparse", 5)), np.random.default_rng(seed)
    shard = max(
        (island.shard for island in netdmpc.Controller(network)._planner.islands), key=lambda s: len(s.blocks)
    )
    metric, w = shard.method.metric, shard.workspace
    system, free = metric.system, w.free[: w.primal.size]
    rows = np.arange(w.dual.size) % w.rows.pitch > 0
    system.diagonal[:] = 10 ** rng.uniform(-decades, decades, w.primal.size)
    system.gradient[:], system.residual[:] = rng.normal(size=2 * w.primal.size), rng.normal(size=w.dual.size)
    metric.control["sides"] = 1
    metric.forget()
    fuse(*metric.sweep(real, np.zeros(1), np.zeros(1), 1, lambda: None))()

    a = constraint_matrix(shard)[:, free[np.arange(len(free)) % w.variables.pitch > 0]]
    matrix = np.block([[np.diag(system.diagonal[free]), a.T], [a, np.zeros((len(a), len(a)))]])
    step = np.concatenate([system.primal_step[: len(free)][free], system.dual_step[: len(rows)][rows]])
    side = -np.concatenate([system.gradient[: len(free)][free], system.residual[rows]])
    assert (np.abs(matrix @ step - side) <= accuracy * (np.abs(matrix) @ np.abs(step) + np.abs(side))).all()


def one_shard(project, **settings):
    (island,) = netdmpc.Controller(netdmpc.Network.from_dict(project), **settings)._planner.islands
    return island.shard


def solver_of(shard):
    """Gives the step for some weights and a fixed gradient, with a factor that it keeps."""
    metric, rng = shard.method.metric, np.random.default_rng(0)
    metric.system.gradient[:] = rng.normal(size=len(metric.system.gradient))
    metric.control["sides"] = 2
    sweep = fuse(*metric.sweep(DOUBLE, np.zeros(1), np.zeros(1), 1, lambda: None))

    def step(diagonal):
        metric.system.diagonal[:] = diagonal
        sweep()
        return np.concatenate([metric.system.primal_step, metric.system.dual_step])

    return step


@pytest.mark.parametrize("plant", [platoon, lattice])
def test_factoring_only_above_a_change_gives_the_same_bits(plant):
    shard, rng = one_shard(plant(30)), np.random.default_rng(1)
    diagonal, kept = rng.uniform(1, 2, shard.workspace.primal.size), solver_of(shard)
    for changes in (0, 1, 1, 5, 40, 0):
        diagonal[rng.integers(len(diagonal), size=changes)] *= 100
        assert np.array_equal(kept(diagonal), solver_of(shard)(diagonal))


@pytest.mark.parametrize("threads", [2, 5])
def test_branches_side_by_side_give_the_step_of_one_thread(threads, monkeypatch):
    alone = one_shard(lattice(30))
    monkeypatch.setenv("NETDMPC_THREADS", str(threads))
    monkeypatch.setattr("netdmpc.native._threads.WORTH_A_THREAD", 1)
    divided, rng = one_shard(lattice(30)), np.random.default_rng(1)
    assert [len(shard.method.metric._analysis.parts) for shard in (alone, divided)] == [1, threads + 1]
    diagonal, one, several = (
        rng.uniform(1, 2, alone.workspace.primal.size),
        solver_of(alone),
        solver_of(divided),
    )
    for changes in (0, 3, 0):
        diagonal[rng.integers(len(diagonal), size=changes)] *= 100
        np.testing.assert_allclose(several(diagonal), one(diagonal), atol=1e-10)


def test_what_the_end_of_the_horizon_causes_is_not_shifted():
    """Pumps stop at the end of each plan, since water that is left over is worth nothing."""
    network = netdmpc.Network.from_dict(water(10))
    controller = netdmpc.Controller(network)
    results = [controller.step(network.x0)]
    for _ in range(4):
        results.append(controller.step(following(results[-1])))
    assert results[-1].iterations == results[-2].iterations < results[1].iterations


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.booleans())
def test_every_layout_gives_the_same_plan_cold_and_warm(seed, shortcuts):
    # These seeds give connected shapes.
    project = featured_project(7 * seed + seed % 3 + 1) | {"network": {"shortcuts": shortcuts}}
    network = netdmpc.Network.from_dict(project)
    groups = map(str, np.random.default_rng(seed).integers(3, size=len(network.names)))
    for host in (node_each(network), dict(zip(network.names, groups, strict=True))):
        whole, shards, states = netdmpc.Controller(network), Shards(network, host), None
        for _ in range(2):
            result, (inputs, report, rounds) = whole.step(states or network.x0), shards.step(states)
            assert report.outcome.status == result.status
            assert len(set(host.values())) < len(host) or rounds == report.outcome.exchanges
            if result.status != "solved":
                break
            assert relative_error(inputs, result.inputs) < 1e-7
            states = following(result)


def test_shards_turn_to_double_double_together():
    name = "huge-Qf"
    part, twins = case(name)["subsystems"]["p"] | {"R": 1e-14}, ("a", "b", "c")
    pull = {"A": 0.05 * np.eye(len(part["A"]))}
    parts = {twin: part | {"from": {other: pull for other in twins if other != twin}} for twin in twins}
    network = netdmpc.Network.from_dict(case(name) | {"subsystems": parts, "constraints": {}})
    shards = Shards(network, node_each(network))
    (inputs, report, _), whole = shards.step(), netdmpc.Controller(network).step(network.x0)
    assert {planner.islands[0].shard.method._real for planner in shards.planners.values()} == {DOUBLE_DOUBLE}
    assert report.outcome.status == whole.status == "solved" and relative_error(inputs, whole.inputs) < 1e-6


@pytest.mark.parametrize("rounds", [1, 3, 5, 8, 13])
def test_a_solve_that_was_abandoned_in_any_round_does_not_harm_the_next(rounds):
    project = platoon(5, seed=2)
    network = netdmpc.Network.from_dict(project)
    shards = Shards(network, node_each(network))
    shards.step()
    drive(shards.begin({name: -x for name, x in network.x0.items()}), most=rounds)
    for planner in shards.planners.values():
        assert planner.islands[0].abandon().outcome.status == "deadline"
    applied = {name: planner.memory.inputs[:, 0].copy() for name, planner in shards.planners.items()}
    inputs, report, _ = shards.step(network.x0)
    assert report.outcome.status == "solved"
    assert relative_error(inputs, optimum(project, network.x0, applied)[1]) < 1e-5


def test_an_unchanged_factor_is_not_sent_again():
    network, sizes = netdmpc.Network.from_dict(chain(5) | {"horizon": 20}), []
    shards = Shards(network, node_each(network))
    for states in (None, network.x0):
        sizes.append([])
        drive(shards.begin(states), watch=lambda payload: sizes[-1].append(len(payload)))
    assert max(sizes[1]) < max(sizes[0]) / 10


def test_shortcuts_make_a_long_chain_shallow_and_a_cut_takes_them_away():
    project, traffic = platoon(40), set()
    plain, short = (
        netdmpc.Network.from_dict(project | {"network": {"shortcuts": on}}) for on in (False, True)
    )
    inputs, report, rounds = Shards(short, node_each(short), traffic).step()
    slow = netdmpc.Controller(plain).step(plain.x0)
    assert rounds == report.outcome.exchanges < slow.exchanges / 4
    assert relative_error(inputs, slow.inputs) < 1e-7
    assert max(sum(sender == name for sender, _ in traffic) for name in short.names) <= 8
    wiring = Wiring(short._project, (), node_each(short), [("car3", "car30")])
    assert not wiring.shortcuts_in(short.names) and wiring.shortcuts_in(["car3", "car4"])


def test_a_plug_makes_only_nodes_near_it_or_the_root_order_anew():
    network = netdmpc.Network.from_dict(chain(21))
    shards = Shards(network, host := node_each(network))
    shards.rewire(host, absent=["m020"])
    anew = sorted(name for planner in shards.planners.values() for name in planner.recomputed)
    assert "m019" in anew and set(anew) <= {"m009", "m010", "m019"}


@pytest.mark.parametrize(
    ("project", "told"),
    [
        (lambda: case("zones10-boiler"), "metric: tree; a factorisation takes 2,187 Mflop"),
        (lambda: case("lattice225"), "metric: overlap; a factorisation of tree would take at least"),
        (
            lambda: examples.random_network(60).to_dict(),
            "metric: overlap; a factorisation of tree would take",
        ),
        (lambda: case("masses20") | {"solver": {"max_exchanges": 20}}, "overlap; a sweep of tree takes 21"),
        (lambda: case("power4") | {"solver": {"metric": "block"}}, "metric: block; as set"),
    ],
)
def test_check_says_which_metric_and_why(project, told, tmp_path):
    assert told in cli("check", write(tmp_path / "project.json", project())).stdout


def test_a_node_of_the_first_release_is_told_apart():
    network = netdmpc.Network.from_dict(chain(2))
    shard = Shards(network, node_each(network)).planners["m000"].islands[0].shard
    work = shard.initialize({})
    (sent,) = islice(work, 1)
    # It sends its links first, and reads what it gets as letters.
    with pytest.raises(PeerError, match="m001 has the solver of another release"):
        work.send({"m001": [["m001", "m000", np.zeros((2, 2, 3))]]})
    reading = shard.communicator.deliver([])
    next(reading)
    with pytest.raises(PeerError, match="rounds of version"):
        reading.send(sent)


def test_a_node_that_alone_starts_cold_costs_no_more_than_a_cold_start_of_all():
    project = changed(pair(), "b", {"Q": [9, 0], "x0": [12, 4], "x_soft": {"linear": 1, "quadratic": 2}})
    project = changed(project, "constraints.supply", {"min": -0.2, "soft": {"quadratic": 5}})
    network = netdmpc.Network.from_dict(project)
    shards = Shards(network, {"a": "a", "b": "b"})
    cold = shards.step()[1].outcome
    shards.planners["b"].cool()
    inputs, report, _ = shards.step(network.x0)
    assert report.outcome.status == "solved" and report.outcome.iterations <= 1.2 * cold.iterations
    assert relative_error(inputs, optimum(project)[1]) < 1e-4
