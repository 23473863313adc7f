"""The shipped drills, and drill files."""

import numpy as np
import pytest

import netdmpc
from netdmpc.drill._script import load_drill, shipped
from tests.processes import cli

# What a drill's run must show, lest it pass because its fault never happened.
TRACES = {
    "bad-measurements": "measurement_missing",
    "bad-signals": "apply_failed",
    "broker-restarted": "resumed",
    "broker-route": "resumed",
    "cut-link": "taken_back",
    "disk-full": "disk_recovered",
    "gateway-restarted": "gateway_resumed",
    "isolated-nodes": "lost",
    "node-frozen": "lost",
    "node-killed": "lost",
    "node-restarted": "lost",
    "node-without-broker": "taken_back",
    "one-way-link": "routed_around",
    "overlapping-faults": "routed_around",
    "site-cut-off": "site_back",
    "site-gateway-killed": "gateway_resumed",
    "gateway-without-broker": "gateway_resumed",
    "partition": "link_cut",
    "plug-and-play": "unplug",
    "two-nodes": "refused",
}


@pytest.mark.parametrize("name", shipped())
def test_a_shipped_drill_passes(name, tmp_path):
    cli("drill", name, "--patient", "--out", tmp_path, timeout=240)
    assert "Traceback" not in (tmp_path / "drill.log").read_text()
    assert TRACES.get(name, "fault") in {event["event"] for event in netdmpc.load_run(tmp_path).events}
    if name in ("broker-route", "node-restarted", "site-clocks"):
        run = netdmpc.load_run(tmp_path)
        ahead = run.exchanges_after["area1"] < run.exchanges["area1"]
        assert not ahead[0] and ahead[len(ahead) // 2 :].any(), "steps were solved ahead"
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
