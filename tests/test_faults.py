"""The shipped drills, and the parts that keep an input safe."""

from types import SimpleNamespace

import numpy as np
import pytest

import netdmpc
from netdmpc.drill._script import load_drill, shipped
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.mpc._wiring import Wiring
from netdmpc.net._codec import pack, unpack
from netdmpc.net._messages import Plan, Record, Reply
from netdmpc.node._agent import Agent
from netdmpc.solver._communicator import run_alone
from tests.processes import cli, drill, example, write
from tests.test_real_plants import cart

# What a drill's run must show, lest it pass because its fault never happened.
TRACES = {
    "bad-measurements": "measurement_missing",
    "broker-restarted": "resumed",
    "broker-route": "resumed",
    "cut-link": "link_healed",
    "disk-full": "disk_recovered",
    "gateway-restarted": "gateway_resumed",
    "isolated-nodes": "lost",
    "node-frozen": "lost",
    "node-killed": "lost",
    "node-restarted": "lost",
    "partition": "link_cut",
    "plug-and-play": "unplug",
    "two-nodes": "refused",
}


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.realtime] * load_drill(name).table.realtime)
        for name in shipped()
    ],
)
def test_a_shipped_drill_passes(name, tmp_path):
    def shows():
        assert "Traceback" not in (tmp_path / "drill.log").read_text()
        return TRACES.get(name, "fault") in {event["event"] for event in netdmpc.load_run(tmp_path).events}

    drill(name, "--out", tmp_path, shows=shows)
    if name in ("lost-messages", "late-messages"):
        assert np.nanmax(netdmpc.load_run(tmp_path).latency_ms["area1"]) > 20, (
            "some message had to be asked for again"
        )


def test_an_impossible_expectation_fails(tmp_path):
    (tmp_path / "drill.toml").write_text(
        'project = "power"\nsteps = 9\nrealtime = false\ntimeout = 0.6\n'
        'faults = [{ kind = "kill", subsystem = "area1", step = 3 }]\nexpect = { cost_within = 0.0 }\n'
    )
    output = cli("drill", tmp_path / "drill.toml", "--out", tmp_path / "run", expect=1).stdout
    assert "PASS  a finite input" in output and "FAIL  cost" in output


@pytest.mark.parametrize(
    ("fault", "told"),
    [
        ('kind = "kil", step = 1', "did you mean 'kill'"),
        ('kind = "kill", step = 1', "either subsystem or process"),
        ('kind = "kill", subsystem = "area9", step = 1', "no subsystem 'area9'"),
        ('kind = "lose", step = 1', "rate: is required"),
        ('kind = "lose", rate = 0.1, step = 4, until = 2', "until: must come after"),
        ('kind = "kill", process = "broker", step = 1', "until: is required"),
    ],
)
def test_a_bad_drill_file_is_explained(fault, told, tmp_path):
    (tmp_path / "drill.toml").write_text(f'project = "power"\nsteps = 9\nfaults = [{{ {fault} }}]\n')
    with pytest.raises(netdmpc.InputError, match=told):
        load_drill(str(tmp_path / "drill.toml"))


def test_slower_stretches_the_period_and_the_timeout():
    network = load_drill("node-killed", slower=3).project.network
    assert (1 / network.speed, network.timeout) == pytest.approx((0.6, 1.8))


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
