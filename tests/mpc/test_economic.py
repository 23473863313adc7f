"""Prices, demand charges, outputs, dead time and move blocks, against Clarabel."""

import numpy as np
import pytest

import netdmpc
from netdmpc.model._history import History
from tests.priced_judge import DISGUISES, RIGHT, WRONG, judged_steps
from tests.priced_networks import KINDS, priced_project
from tests.reference import Problem
from tests.shards import Shards, drive


def seeds_of(kind, first, count):
    """One after the other, they go through the disguises."""
    return [list(KINDS).index(kind) + len(KINDS) * k for k in range(first, first + count)]


def lone(part, **tables):
    own = {"A": [[0.9]], "B": [[1]], "Q": 1, "R": 1, "u_min": -1, "u_max": 1} | part
    project = {"sample_time": 1, "horizon": 8, "time": "discrete", "subsystems": {"a": own}, **tables}
    return netdmpc.Network.from_dict(project)


@pytest.mark.parametrize("kind", KINDS)
def test_single_solves_in_any_units(kind):
    records = [record for seed in seeds_of(kind, 0, len(DISGUISES)) for record in judged_steps(seed)]
    assert [str(record) for record in records if record.outcome != RIGHT] == []


@pytest.mark.parametrize("seed", [144, 390, 550, 2846])
def test_a_try_that_runs_far_off_is_no_yardstick(seed):
    assert judged_steps(seed)[0].outcome == RIGHT


def test_an_optimum_that_costs_nothing():
    assert judged_steps(1684)[0].outcome == RIGHT


@pytest.mark.parametrize("kind", KINDS)
def test_closed_loops(kind):
    records = judged_steps(*seeds_of(kind, 1, 1), steps=4)
    assert [str(record) for record in records if record.outcome != RIGHT] == []


@pytest.mark.parametrize("kind", KINDS)
def test_overlap_is_never_wrong(kind):
    for seed in seeds_of(kind, 0, 2):
        (record,) = judged_steps(seed, metric="overlap", max_iterations=1000)
        assert record.outcome != WRONG, str(record)


@pytest.mark.parametrize("kind", KINDS)
def test_a_node_per_subsystem_plans_as_one_process_does(kind):
    for seed in seeds_of(kind, 0, 20):
        project = priced_project(seed)
        network = netdmpc.Network.from_dict(project)
        whole = netdmpc.Controller(network)
        result = whole.step(network.measure())
        if len(whole._planner.islands) == 1 and result.status == "solved":
            break
    nodes, history = (
        Shards(network, {name: name for name in project["subsystems"]}),
        History(network._project),
    )
    past = {name: history.acted(name) for name in history.rows}
    for name, planner in nodes.planners.items():
        planner.begin(network.measure()[name], planner.memory.u_prev, {}, past)
    reports, rounds = drive({name: planner.islands[0].step({}) for name, planner in nodes.planners.items()})
    assert {(str(r.outcome.status), r.outcome.exchanges) for r in reports.values()} == {("solved", rounds)}
    cost, size, violation = Problem(project).play({j: p.plan()[0] for j, p in nodes.planners.items()})
    assert cost == pytest.approx(result.cost, abs=1e-7 * size)
    assert violation < 1e-8


@pytest.mark.parametrize("metric", ["tree", "overlap"])
@pytest.mark.parametrize("price", [1e-8, 1, 1e8])
def test_a_cost_without_a_least_value_is_never_solved(metric, price):
    network = lone({"Q": 0, "R": 0, "u_min": -np.inf, "u_price": price})
    result = netdmpc.Controller(network, metric=metric).step(network.x0)
    assert result.status in ("iteration_limit", "numerical_error")
    assert np.isfinite(result.u["a"]).all()


@pytest.mark.parametrize("metric", ["tree", "overlap"])
@pytest.mark.parametrize(
    ("part", "tables", "words"),
    [
        ({"C": [[2]], "y_min": [[-1]] * 3 + [[9]]}, {}, "output 'y1' cannot stay above y_min = 9 at t = 3"),
        ({"C": [[2]], "x0": [1.8], "y_max": 3, "input_delay": 3}, {}, "below y_max = 3 at t = 1"),
        ({"move_blocks": [1, 2], "u_min": [[0], [0.5], [0]], "u_max": [[1], [1], [0.2]]}, {}, "move_blocks"),
        ({}, {"constraints": {"s": {"u": {"a": [[1]]}, "min": [[0], [0], [2], [0]]}}}, "min = 2 at t = 2"),
        (
            {"x_min": [[0], [0], [5]]},
            {"costs": {"s": {"u": {"a": [[1]]}, "peak": 1e4}}},
            "x_min = 5 at t = 2",
        ),
    ],
)
def test_the_message_names_the_cause(metric, part, tables, words):
    network = lone(part, **tables)
    result = netdmpc.Controller(network, metric=metric).step(network.measure())
    assert result.status == "infeasible"
    assert words in result.message


@pytest.mark.parametrize(
    ("part", "tables"),
    [({"move_blocks": [1, 2, 2]}, {}), ({}, {"costs": {"s": {"u": {"a": [[-1]]}, "peak": 0.1}}})],
)
def test_a_good_last_plan_beats_an_idle_one_that_keeps_blocks_and_peak(part, tables):
    network = lone({"x0": [3], **part}, **tables)
    controller = netdmpc.Controller(network)
    plan = controller.step(network.x0).inputs["a"].T
    island = controller._planner.islands[0]
    island._y[:, 1:] = 0.0
    shifted, limits = np.c_[plan[:, 1:], np.nan], np.array([[-1], [1], [-np.inf], [np.inf]])
    assert not island._fallback.choose(shifted, plan[:, 0], plan[:, 0], limits)[1].any()
