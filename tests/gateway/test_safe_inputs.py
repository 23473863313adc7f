"""The gateway applies a safe input whatever happens."""

from types import SimpleNamespace

import numpy as np
import pytest

import netdmpc
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.net._codec import pack, unpack
from netdmpc.net._messages import Plan, Record, Reply
from tests.mpc.test_real_plants import cart
from tests.processes import cli, example, write


@pytest.mark.parametrize("snapshot", [lambda: 1 / 0, object, lambda: {1: 2.0}])
def test_a_snapshot_that_fails_or_cannot_be_sent_costs_no_step(snapshot):
    plant = SimpleNamespace(measure=lambda: {"cart": [0, 0]}, apply=lambda *_: None, snapshot=snapshot)
    side = PlantSide(netdmpc.Network.from_dict(cart())._project, plant)
    side.begin()
    record = Record.read(unpack(pack(side.finish([], None))))
    assert record.checkpoint.plant is None and [event["event"] for event in record.events] == [
        "snapshot_failed"
    ]


def reply(inputs):
    plan = Plan(
        status="solved",
        iterations=1,
        exchanges=1,
        residual=0,
        inputs=np.array(inputs, float)[:, None],
        states=np.zeros((4, 2)),
    )
    return [(Reply(turn=0, plans={"cart": plan}), 1.0)]


def test_the_gateway_enforces_limits_then_plays_out_the_plan_then_the_safe_input():
    project = cart(horizon=3, u_min=-1, u_max=1, du_min=-0.6, du_max=0.6, u_safe=-0.5)
    side, applied = PlantSide(netdmpc.Network.from_dict(project)._project), []
    for replies in (reply([50, 50, 0.9]), reply([np.nan, 0, 0]), [], [], reply([np.inf] * 3), []):
        side.begin()
        row = side.finish(replies, None).rows["cart"]
        applied.append((row.status, round(row.u[0], 9)))
    assert applied == [
        ("solved", 0.6),
        ("last_plan", 1),
        ("last_plan", 0.9),
        ("safe_input", 0.3),
        ("safe_input", -0.3),
        ("safe_input", -0.5),
    ]


@pytest.mark.parametrize("how", [[], ["--in-process"]])
@pytest.mark.realtime
def test_a_missed_deadline_gives_a_safe_input_and_says_so(how, tmp_path):
    # This metric needs many thousands of iterations here, and a step allows 0.2 s.
    events = [{"step": 0, "subsystem": "area1", "set": {"disturbance": 0.3}}]
    project = example(
        "power",
        events=events,
        solver={"metric": "norm1", "tolerance": 1e-12, "max_iterations": 10**8},
        network={"speed": 4.0},
    )
    cli(
        "run",
        write(tmp_path / "project.toml", project),
        "--steps",
        6,
        "--realtime",
        "--out",
        tmp_path / "run",
        *how,
    )
    run = netdmpc.load_run(tmp_path / "run")
    statuses = set(np.concatenate(list(run.status.values())))
    assert "deadline" in statuses and "solved" not in statuses and run.deadline_ms == 200
    assert (np.abs(run.u["area1"]) <= 0.5).all()
