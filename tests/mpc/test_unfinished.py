"""Solves that end early: a budget of exchanges, and the choice of what to apply."""

import numpy as np
import pytest

import netdmpc
from benchmarks.budget import PLANTS, loop_cost, our_cost
from tests.networks import case
from tests.shards import Shards, drive


@pytest.mark.parametrize("name", PLANTS)
def test_24_exchanges_a_step_cost_little(name):
    network = netdmpc.Network.from_dict(case(name))
    assert our_cost(network, 24, steps=20) < 1.02 * our_cost(network, None, steps=20)


@pytest.mark.parametrize("budget", [48, 96, 400])
def test_a_budget_too_small_for_the_barrier_does_not_let_the_tries_run_away(budget):
    network = netdmpc.Network.from_dict(case("platoon12"))
    assert our_cost(network, budget, steps=20) < 1.02 * our_cost(network, None, steps=20)


@pytest.mark.parametrize("metric", ["tree", "overlap", "block", "trace"])
@pytest.mark.parametrize("name", ["shared-supply", "unreachable"])
def test_nodes_keep_the_budget_the_agreement_included(name, metric):
    network = netdmpc.Network.from_dict(case(name) | {"solver": {"metric": metric, "max_exchanges": 19}})
    shards = Shards(network, {name: name for name in network.names})
    for states in (None, network.x0, network.x0):
        inputs, report, rounds = shards.step(states)
        assert rounds == report.outcome.exchanges <= 19
        assert report.outcome.status in ("suboptimal", "infeasible")
        assert all(np.abs(plan[0]).max() <= 0.5 for plan in inputs.values())


@pytest.mark.parametrize("metric", ["tree", "overlap"])
def test_progress_is_handed_on_until_a_step_is_solved(metric):
    network = netdmpc.Network.from_dict(case("power4" if metric == "overlap" else "canal7"))
    controller, states, seen = (
        netdmpc.Controller(network, metric=metric, max_exchanges=36 if metric == "overlap" else 24),
        network.x0,
        [],
    )
    for _ in range(30):
        result = controller.step(states)
        states = {name: plan[1] for name, plan in result.states.items()}
        seen.append(result.status)
    assert seen[0] == "suboptimal" and seen[-1] == "solved"


@pytest.mark.parametrize(
    "solver", [{}, {"max_iterations": 30}, {"metric": "overlap", "max_iterations": 300}], ids=str
)
def test_a_kicked_cart_brakes_at_once_whether_or_not_the_solve_finishes(solver):
    network = netdmpc.Network.from_dict(case("large-penalty"))
    controller = netdmpc.Controller(network, **solver)
    assert controller.step({"p": [0, 0]}).u["p"] == 0
    result = controller.step(network.x0)
    assert (result.status == "solved") == (not solver)
    assert result.u["p"] < -0.9


def test_the_last_plan_stays_if_the_unfinished_one_is_worse():
    network = netdmpc.Network.from_dict(case("platoon12"))
    controller = netdmpc.Controller(network)
    first = controller.step(network.x0)
    controller.reset()
    controller._planner.islands[0].shard.method._initial["max_iterations"] = 3
    result = controller.step({name: plan[1] for name, plan in first.states.items()})
    kept = [name for name in network.names if result.u[name] == first.inputs[name][1]]
    assert result.status == "iteration_limit" and len(kept) > len(network.names) / 2


def test_deadlines_that_always_cut_the_barrier_off_still_give_a_good_loop():
    network = netdmpc.Network.from_dict(case("platoon12"))
    shards = Shards(network, {name: name for name in network.names})

    def control(x, _, step):
        if not drive(shards.begin(x if step else None), most=150)[0]:
            for planner in shards.planners.values():
                planner.islands[0].abandon()
        return {name: planner.memory.inputs[:, 0].copy() for name, planner in shards.planners.items()}

    assert loop_cost(network, control, 20) < 1.2 * our_cost(network, None, steps=20)
