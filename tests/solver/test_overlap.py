"""The metric `overlap`: its verdicts, its weights that follow the bounds, and their timetable."""

import numpy as np
import pytest

import netdmpc
from netdmpc.examples import random_network
from netdmpc.model._scenario import Scenario
from netdmpc.mpc._planner import Planner
from netdmpc.mpc._wiring import Wiring
from netdmpc.native._program import fuse
from netdmpc.solver._communicator import run_alone
from netdmpc.solver.metrics._factors import factor
from netdmpc.solver.metrics._metric import Metric
from tests import oracle
from tests.hard_problems import hard_project
from tests.networks import case, expected
from tests.reference import optimum, relative_error
from tests.shards import drive


def solve(project, **settings):
    network = netdmpc.Network.from_dict(project)
    return netdmpc.Controller(network, metric="overlap", **settings).step(network.x0)


@pytest.mark.parametrize("name", ["rod6", "rod8", "rod30", "grid30-false-solved", "tiny-R", "large-penalty"])
def test_weights_do_not_fool_the_verdict(name):
    result = solve(case(name))
    assert result.status == "solved"
    assert relative_error(result.inputs, expected(name)["inputs"]) < 2e-4


@pytest.mark.parametrize("name", ["lattice25", "water14", "zones14"])
def test_a_refitted_patch_is_the_one_that_its_weights_would_have_from_the_start(name):
    network = netdmpc.Network.from_dict(case(name))
    shard = netdmpc.Controller(network, metric="overlap")._planner.islands[0].shard
    method, w, rng = shard.method, shard.workspace, np.random.default_rng(0)
    rule, resting = method._patch_rule, w.primal.compliance.copy()
    w.dual.residual[:] = rng.normal(size=len(w.dual.residual))

    def step(metric):
        fuse(*metric.steps, w.add_corrections)()
        return w.dual.step.copy()

    for changes in (2, 200, 0):
        w.primal.compliance[:] = resting
        w.primal.compliance[rng.integers(w.primal.size, size=changes)] /= 100
        run_alone(method._refitter.refit(following=True))
        compliance = {name: w.variables.view(w.primal.compliance, name)[:, 1:] for name in shard.blocks}
        afresh = {index: factor(rule.strip(index, compliance)) for index in rule.patches}
        wanted = step(Metric(afresh, shard.communicator.topology, w))
        assert np.linalg.norm(step(method.metric) - wanted) < 1e-4 * np.linalg.norm(wanted)


def test_bounds_on_inputs_alone_are_never_infeasible():
    assert solve(case("unstable"), max_iterations=2000).status in ("solved", "iteration_limit")


# Inputs of very different weights, a plan far larger than its inputs, stiffness that is overrated,
# and unstable plants whose feasible plans all run far away.
@pytest.mark.parametrize("seed", [*range(10), 59, 86, 119, 176, 221, 299, 625, 976, 4119, 4436, 34147])
def test_no_verdict_on_a_hard_problem_is_wrong(seed):
    project = hard_project(seed)
    assert not oracle.judge(project, solve(project, max_iterations=2000)).wrong


# Inputs with hardly any curvature, a bound on a state that hardly shows in the metric, and a heavy input
# that alone can keep the bounds.
@pytest.mark.parametrize("seed", [12445, 12746, 13739, 21518, 13421, 20785])
def test_no_estimate_of_stiffness_decides_a_verdict(seed):
    project = hard_project(seed)
    assert not oracle.judge(project, solve(project, max_iterations=2000)).wrong


def recipe(held):
    """The paper's recipe. If `held`, the first subsystem's largest state is just beyond a bound."""
    project = random_network(12).to_dict() | {"solver": {"metric": "overlap"}}
    if held:
        states, part = solve(project).states["s1"][1], project["subsystems"]["s1"]
        k = np.abs(states).argmax()
        part["x_max" if states[k] > 0 else "x_min"][k] = float(0.9 * states[k])
    return project


def test_one_held_state_does_not_make_the_check_strict_everywhere():
    project = recipe(held=True)
    free, held = solve(recipe(held=False)), solve(project)
    assert held.status == "solved"
    assert held.iterations <= 1.2 * free.iterations
    assert relative_error(held.inputs, optimum(project, netdmpc.Network.from_dict(project).x0)[1]) < 1e-4


def masses(count=6):
    """A chain whose light inputs saturate."""
    parts = {
        f"m{k}": {
            "A": [[1, 0.2], [-0.2, 1]],
            "B": [[0], [0.2]],
            "Q": [1, 0],
            "R": 0.01,
            "u_min": -0.3,
            "u_max": 0.3,
            "x0": [np.sin(2 * k), 0],
            "from": {f"m{j}": {"A": [[0, 0], [0.1, 0]]} for j in (k - 1, k + 1) if 0 <= j < count},
        }
        for k in range(count)
    }
    solver = {"metric": "overlap"}
    return {"sample_time": 1, "horizon": 12, "time": "discrete", "subsystems": parts, "solver": solver}


class Layout:
    """Shards that are driven by hand, step after step. Subsystem k is in shard k modulo their number."""

    def __init__(self, shards, max_exchanges=0, project=None):
        project = netdmpc.Network.from_dict(project or masses())._project
        host = {name: str(k % shards) for k, name in enumerate(project.subsystems)}
        self.planners = {process: Planner(Scenario(project), process) for process in set(host.values())}
        drive({name: planner.rewire(Wiring(project, (), host))[0] for name, planner in self.planners.items()})
        self.islands = {name: planner.islands[0] for name, planner in self.planners.items()}
        for island in self.islands.values():
            island.shard.method._initial["max_exchanges"] = max_exchanges

    def begin(self, states):
        for planner in self.planners.values():
            planner.begin(
                np.concatenate([states[name] for name in planner.memory.x_span]), planner.memory.u_prev
            )
        return {name: island.step({}) for name, island in self.islands.items()}

    def step(self, states):
        reports, rounds = drive(self.begin(states))
        (outcome,) = {(r.outcome.status, r.outcome.iterations, r.outcome.exchanges) for r in reports.values()}
        inputs = {
            name: planner.plan()[0][:, span].copy()
            for planner in self.planners.values()
            for name, span in planner.memory.u_span.items()
        }
        for planner in self.planners.values():
            planner.scenario.step += 1
        return outcome, rounds, inputs


START = {name: np.array(part["x0"], float) for name, part in masses()["subsystems"].items()}


def moved(states, inputs):
    return oracle.next_states(masses(), states, {name: plan[0] for name, plan in inputs.items()})


@pytest.mark.parametrize("max_exchanges", [0, 24, 61, 90])
def test_layouts_agree_on_warm_steps_and_keep_to_the_budget(max_exchanges):
    layouts, states = [Layout(shards, max_exchanges) for shards in (6, 2, 1)], START
    for _ in range(5):
        (outcome, rounds, inputs), *others = (layout.step(states) for layout in layouts)
        assert rounds == outcome[2] <= (max_exchanges or np.inf)
        assert outcome[0] == "solved" or rounds > max_exchanges - 4 >= 0
        for other_outcome, _, other_inputs in others:
            assert other_outcome == outcome
            np.testing.assert_equal(other_inputs, inputs)
        states = moved(states, inputs)


def test_layouts_agree_with_a_held_state():
    project = recipe(held=True)
    states = netdmpc.Network.from_dict(project).x0
    (outcome, rounds, inputs), alone = (Layout(shards, project=project).step(states) for shards in (12, 1))
    assert (outcome, rounds) == (alone[0], outcome[2])
    np.testing.assert_equal(inputs, alone[2])


@pytest.mark.parametrize("rounds", [0, 1, 2, 35, 36, 60])
def test_shards_agree_after_an_abandoned_solve_and_a_cold_restart(rounds):
    layout = Layout(6)
    states = moved(START, layout.step(START)[2])
    works, inboxes = layout.begin(states), dict.fromkeys(layout.islands)
    for _ in range(rounds):
        sent = {name: work.send(inboxes[name]) for name, work in works.items()}
        inboxes = {name: {peer: sent[peer][name] for peer in sent if name in sent[peer]} for name in sent}
    # One shard gets a round further than the others.
    works["2"].send(inboxes["2"])
    for island in layout.islands.values():
        island.abandon()
    for cooled in ("4", "1"):
        layout.islands[cooled].cool()
        outcome, taken, inputs = layout.step(states)
        assert (outcome[0], outcome[2]) == ("solved", taken)
        assert relative_error(inputs, optimum(masses(), states)[1]) < 1e-3


def test_warm_steps_start_from_the_bounds_that_were_active():
    network = netdmpc.Network.from_dict(case("lattice25"))
    controller, states, exchanges = netdmpc.Controller(network, metric="overlap"), network.x0, []
    for _ in range(6):
        result = controller.step(states)
        assert result.status == "solved"
        states = {name: plan[1] for name, plan in result.states.items()}
        exchanges.append(result.exchanges)
    assert np.median(exchanges[1:]) <= 220
