"""Which fault a lost step is charged to, on runs whose statuses are dictated."""

import pytest

import netdmpc
from netdmpc.drill._judge import judge
from netdmpc.drill._script import load_drill

BROKER_DIES = '{ kind = "kill", process = "broker", step = 1, until = 11 }'
NODE_DIES = '{ kind = "kill", subsystem = "area2", step = 3, until = 8 }'
LINK_BREAKS = '{ kind = "cut", subsystems = ["area3", "area4"], step = 6 }'
BAD_SAMPLE = '{ kind = "nan_measurement", subsystem = "area1", step = 4, until = 5 }'


@pytest.fixture
def recovery(tmp_path):
    def measured(faults, unsolved, events=(), expect="solving_within"):
        drill = tmp_path / "drill.toml"
        drill.write_text(
            f'project = "power"\nsteps = 12\nfaults = [{", ".join(faults)}]\nexpect = {{ {expect} = 1 }}\n'
        )
        script = load_drill(str(drill))
        run = netdmpc.simulate(netdmpc.load(script.project.source), 12)
        run.status["area3"][unsolved] = "deadline"
        run.events += events
        verdict = judge(script, run, [])[-1]
        assert verdict.passed == (verdict.measured in ("0 steps", "1 step"))
        return verdict.measured

    return measured


@pytest.mark.parametrize(
    ("faults", "unsolved", "measured"),
    [
        pytest.param([BROKER_DIES, NODE_DIES], [3], "1 step", id="the next fault's step"),
        pytest.param([BROKER_DIES, NODE_DIES], [3, 4], "2 steps", id="the next fault's steps"),
        pytest.param([BROKER_DIES], [3], "3 steps", id="a relapse with no cause"),
        pytest.param([NODE_DIES, LINK_BREAKS], [8], "0 steps", id="a node's return"),
        pytest.param([NODE_DIES, BAD_SAMPLE], [3, 4, 5, 6, 7], "never", id="a later fault hides nothing"),
    ],
)
def test_solving_must_last_only_until_the_next_change(faults, unsolved, measured, recovery):
    assert recovery(faults, unsolved) == measured


def test_the_optimum_must_last_only_until_the_next_plug(recovery):
    gap = '{ kind = "missing_measurement", subsystem = "area1", step = 1, until = 6 }'
    events = [{"step": 8, "event": "plug", "subsystem": "area3"}]
    assert recovery([gap], [8], events, "optimal_within") == "1 step"
    assert recovery([gap], [8], [], "optimal_within") == "3 steps"


def test_the_notice_of_one_fault_does_not_start_the_count_of_another(recovery):
    events = [
        {"step": 3, "event": "routed_around", "processes": ["node:area2"]},
        {"step": 6, "event": "routed_around", "processes": ["node:area1"]},
        {"step": 8, "event": "routed_around", "processes": ["node:area3", "node:area4"], "link": True},
    ]
    frozen = '{ kind = "freeze", subsystem = "area1", step = 6, until = 7 }'
    assert recovery([NODE_DIES, LINK_BREAKS, frozen], [6, 7, 8], events) == "1 step"
