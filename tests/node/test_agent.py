"""A node's part of a step, with no sockets."""

import pytest

import netdmpc
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.mpc._wiring import Wiring
from netdmpc.node._agent import Agent
from netdmpc.solver._communicator import run_alone


def test_a_silent_neighbour_is_a_known_disturbance():
    parts = {
        "live": {"A": 1, "B": 1, "Q": 1, "R": 1e-8, "from": {"dead": {"A": 0.5, "B": 2}}},
        "dead": {"A": 1, "B": 1, "Q": 1, "R": 1, "x0": 3, "u_safe": 0.25},
    }
    project = netdmpc.Network.from_dict(
        {"sample_time": 1, "horizon": 3, "time": "discrete", "subsystems": parts}
    )._project
    side, agent = PlantSide(project), Agent(project, "node")
    wiring = Wiring(project, (), {"live": "node"})
    run_alone(*agent.rewire(wiring))
    side.begin()
    forecasts = agent.begin(side.measurement(0, 0, ["live"], wiring))
    answer = agent.reply(0, [run_alone(agent.planner.islands[0].step(forecasts))])
    assert answer.plans["live"].inputs[0] == pytest.approx(-(0.5 * 3 + 2 * 0.25), abs=1e-3)
    island = agent.planner.islands[0]
    run_alone(agent.ahead(island, forecasts, {}))
    assert island.warm_starts()["live"][0] == 1
