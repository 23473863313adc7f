"""Solving ahead, with a node for each subsystem and no sockets."""

import numpy as np
import pytest

import netdmpc
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.mpc._ahead import worthwhile
from netdmpc.mpc._wiring import Wiring
from netdmpc.net._codec import pack
from netdmpc.node._agent import Agent
from tests.networks import case
from tests.processes import example
from tests.shards import drive

STEPS = 6
NOISE = {"plant": {"process_noise": 1e-3}}
PROJECTS = {
    "active bounds": case("platoon12") | NOISE,
    "previews": example("building") | NOISE,
    "estimation and delay": example(
        "tanks",
        control={"offset_free": True, "delay_compensation": True},
        plant={"type": "quadruple_tank", "delay": True},
    ),
    "dead time": example("column", plant={}),
}


class Loop:
    def __init__(self, table):
        project = netdmpc.Network.from_dict(table)._project
        self.side, self.agents = (
            PlantSide(project),
            {name: Agent(project, name) for name in project.subsystems},
        )
        self.wiring = Wiring(project, (), {name: name for name in self.agents})
        drive({name: agent.rewire(self.wiring)[0] for name, agent in self.agents.items()})
        self.islands = {name: agent.planner.islands[0] for name, agent in self.agents.items()}

    def step(self):
        """The inputs, and one subsystem's row of the record."""
        self.side.begin()
        for name, agent in self.agents.items():
            agent.begin(self.side.measurement(0, 0, [name], self.wiring))
        self.reports, self.rounds = drive({name: island.step({}) for name, island in self.islands.items()})
        replies = [(agent.reply(0, [self.reports[name]]), 0.0) for name, agent in self.agents.items()]
        rows = list(self.side.finish(replies, None).rows.values())
        return np.concatenate([row.u for row in rows]), rows[0]

    def ahead(self, most=np.inf):
        """Returns the rounds. All that a real step reads must be left as it was."""
        before = self._memories()
        works = {
            name: agent.ahead(self.islands[name], {}, self.side.past([name], self.wiring))
            for name, agent in self.agents.items()
        }
        rounds = drive(works, most=most)[1]
        for work in works.values():
            work.close()
        assert self._memories() == before
        return rounds

    def _memories(self):
        kinds = (np.ndarray, int)
        return [
            pack(
                [
                    agent.scenario.step,
                    memory.past,
                    *(v for v in vars(memory).values() if isinstance(v, kinds)),
                ]
            )
            for agent in self.agents.values()
            for memory in [agent.planner.memory]
        ]


def assert_alike(one, other):
    assert np.abs(one[0] - other[0]).max() <= 1e-4 * np.abs(other[0]).max()
    assert one[1].status == other[1].status


@pytest.mark.parametrize("name", PROJECTS)
def test_the_inputs_are_the_same_and_come_after_no_more_exchanges(name):
    plain, eager, rounds, saved = Loop(PROJECTS[name]), Loop(PROJECTS[name]), 0, []
    for _ in range(STEPS):
        ours, theirs = eager.step(), plain.step()
        assert_alike(ours, theirs)
        assert (ours[1].ahead, ours[1].exchanges) == (rounds, rounds + eager.rounds)
        saved.append(plain.rounds - eager.rounds)
        assert all(worthwhile(eager.islands[name], report) for name, report in eager.reports.items())
        rounds = eager.ahead()
    assert sum(saved) >= (name == "active bounds")


def test_with_a_precise_factor_most_measurements_need_a_correction_and_a_check():
    plain, eager, iterations = Loop(PROJECTS["active bounds"]), Loop(PROJECTS["active bounds"]), []
    for precise in (True,) * STEPS + (False, True, False):
        assert_alike(ours := eager.step(), plain.step())
        iterations.append(ours[1].iterations)
        for island in eager.islands.values():
            island.shard.be_precise(precise)
        eager.ahead()
    assert np.median(iterations[1 : STEPS + 1]) == 2


def test_a_true_prediction_leaves_nothing_to_correct():
    # In discrete time the plant is the model.
    part = {"A": 0.9, "B": 1, "E": 1, "Q": 1, "R": 0.1, "du_max": 0.2, "du_min": -0.2, "x0": 2}
    part |= {"x_ref": np.sin(np.arange(20))[:, None], "disturbance": np.cos(np.arange(20))[:, None] / 9}
    parts = {"a": part | {"input_delay": 2}, "b": part | {"from": {"a": {"A": 0.3, "B": 0.2}}}}
    loop = Loop({"sample_time": 1, "horizon": 6, "time": "discrete", "subsystems": parts})
    for _ in range(3):
        loop.step()
        loop.ahead()
        foreseen = {
            name: island.warm_starts()[name][1][0][:, 1:].copy() for name, island in loop.islands.items()
        }
        loop.step()
        for name, island in loop.islands.items():
            np.testing.assert_allclose(island.warm_starts()[name][1][0][:, 1:], foreseen[name], atol=1e-7)


def test_a_measurement_in_any_round_finds_the_warm_start_as_it_was():
    plain, eager = Loop(PROJECTS["active bounds"]), Loop(PROJECTS["active bounds"])
    for most in (1, 4, 9, 15, 20, 26):
        assert_alike(eager.step(), plain.step())
        assert eager.rounds == plain.rounds
        assert eager.ahead(most) == most


def test_an_infeasible_prediction_leaves_no_trace():
    # A bound that cannot be kept enters the horizon at step 1, unless it is lifted just then.
    table = example("power", events=[{"step": 1, "subsystem": "area2", "set": {"u_max": 0.5}}])
    rows = [[0.5]] * table["horizon"] + [[-1e3]]
    table["subsystems"]["area2"] |= {"u_max": rows, "u_min": -2e3}
    plain, eager = Loop(table), Loop(table)
    assert_alike(eager.step(), plain.step())
    starts = pack([island.warm_starts() for island in eager.islands.values()])
    assert eager.ahead() > eager.rounds
    assert pack([island.warm_starts() for island in eager.islands.values()]) == starts
    assert_alike(ours := eager.step(), plain.step())
    assert ours[1].status == "solved"


@pytest.mark.parametrize("solver", [{"max_exchanges": 1000}, {"metric": "overlap"}, {"max_iterations": 1}])
def test_no_node_is_eager_with_a_budget_another_metric_or_an_unsolved_step(solver):
    loop = Loop(example("masses", solver=solver))
    loop.step()
    assert not any(worthwhile(loop.islands[name], report) for name, report in loop.reports.items())
