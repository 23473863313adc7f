"""Sites on real processes."""

import json

import numpy as np
import pytest

import netdmpc
from tests import hosts
from tests.launch.test_closed_loop import mixed
from tests.processes import assert_same_trajectory, cli, example, until, write

PATIENT = {"timeout": 10.0}


def split(project, count):
    names = list(project["subsystems"])
    sites = {f"Site {k}": {"subsystems": names[k::count]} for k in range(count)}
    return project | {"sites": sites, "network": PATIENT}


PROJECTS = {
    "events and noise": split(mixed(), 3),
    "coupled rows": split(example("building"), 2),
    "filters": split(example("office"), 2),
    "dead time": split(example("column", plant={"measurement_noise": 0.01}), 2),
}


@pytest.mark.parametrize("name", PROJECTS)
def test_sites_give_the_trajectory_of_one_process(name, tmp_path):
    file = write(tmp_path / "project.toml", PROJECTS[name])
    steps = 5 if name == "filters" else 16  # The office is slow to solve in processes.
    cli("run", file, "--steps", steps, "--out", tmp_path / "run")
    run = netdmpc.load_run(tmp_path / "run")
    assert_same_trajectory(run, netdmpc.simulate(netdmpc.load(file), steps))
    assert not {"site_lost", "routed_around"} & {event["event"] for event in run.events}


@pytest.mark.skipif(bool(hosts.missing()), reason=hosts.missing() or "")
def test_three_sites_in_namespaces_with_keys_give_it_too(system):
    network = hosts.Site(system, hosts=hosts.SITE_HOSTS)
    sites = {site: {"subsystems": names} for site, names in hosts.SITES.items()}
    network.start(lambda word: word != "--realtime", sites=sites, network=PATIENT)
    until(lambda: json.loads(network.operate("status", "--json"))["step"] >= 50)
    network.operate("stop")
    (described,) = system.folder.glob("run/run.json")
    until(lambda: json.loads(described.read_text())["state"] == "stopped")
    assert_same_trajectory(
        netdmpc.load_run(described.parent), netdmpc.simulate(netdmpc.load(network.file), 45), 45
    )


def test_a_site_that_is_cut_off_plans_around_the_filters_and_dead_times_of_the_other(tmp_path):
    write(tmp_path / "project.toml", PROJECTS["dead time"] | {"network": {"timeout": 1.0}})
    (tmp_path / "drill.toml").write_text(
        'project = "project.toml"\nsteps = 24\nperiod = 0.25\n'
        'faults = [{ kind = "cut_off", site = "Site 0", step = 4, until = 12 }]\n'
        "expect = { solving_within = 1, cost_within = 0.5 }\n"
    )
    cli("drill", tmp_path / "drill.toml", "--patient", "--out", tmp_path / "run", timeout=240)
    run = netdmpc.load_run(tmp_path / "run")
    assert all(np.isfinite(x).all() for x in run.x_estimate.values())
    assert "site_back" in {event["event"] for event in run.events}


@pytest.mark.parametrize(
    ("arguments", "told"),
    [
        ([], "give --site Site 0 or Site 1"),
        (["--site", "site 1"], "did you mean 'Site 1'"),
        (["--site", "Site 1"], "run `netdmpc simulator`"),
    ],
)
def test_a_gateway_says_what_it_lacks(arguments, told, tmp_path):
    file = write(tmp_path / "project.toml", split(example("tanks"), 2))
    assert told in cli("plant", file, "--broker", "tcp://127.0.0.1:1", *arguments, expect=2).stderr


def test_a_gateway_with_neither_broker_nor_node_goes_on_when_it_hears_another_site(tmp_path):
    (tmp_path / "drill.toml").write_text(
        'project = "tanks"\nsteps = 20\nperiod = 0.2\ntimeout = 0.6\n'
        'sites = { west = ["left"], east = ["right"] }\n'
        'faults = [{ kind = "kill", process = "broker", step = 1, until = 17 },\n'
        '  { kind = "isolate", subsystems = ["right"], step = 2, until = 17 },\n'
        '  { kind = "kill", site = "east", step = 3, until = 5 }]\n'
    )
    cli("drill", tmp_path / "drill.toml", "--patient", "--out", tmp_path / "run", timeout=170)
    assert set(netdmpc.load_run(tmp_path / "run").status["right"][12:17]) <= {"last_plan", "safe_input"}
