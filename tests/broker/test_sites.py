"""A real broker with a scripted gateway for each site."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import netdmpc
from netdmpc.broker._prometheus import _Collector
from netdmpc.net._codec import pack
from netdmpc.project._writer import project_table
from netdmpc.runs._assessment import assess
from tests.broker.gateways import Scripted
from tests.processes import cli, until, write
from tests.runs.records import project, record, setting

SITES = {"north": {"subsystems": ["a", "b"]}, "South Side": {"subsystems": ["c"]}}
GATEWAYS = "gateway:north", "gateway:South Side"


def plan(first=None, join_timeout=600, **tables):
    supply = {"supply": {"u": {"a": 1, "c": 1}, "max": 100}}
    network = {"timeout": 600, "join_timeout": join_timeout}
    return project("abc", first, **{"sites": SITES, "constraints": supply, "network": network} | tables)


def start(system, given, *more, gateways=GATEWAYS):
    """The broker, its nodes, and its gateways with their first full `seen` roster."""
    broker = system.broker(write(system.folder / "project.toml", project_table(given)), *more)
    nodes = {name: Scripted(system, given, f"node:{name}", name) for name in "abc"}
    seated = [Scripted(system, given, name) for name in gateways]
    for gateway in seated:
        gateway.seen = gateway.roster(lambda roster: len(roster.members) == 3 + len(gateways))
    return broker, nodes, *seated


def kill(broker):
    broker.kill()
    broker.wait()


@pytest.fixture
def ask():
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit


def test_sites_record_on_their_own_through_a_restart(system):
    broker, nodes, north, south = start(system, plan())
    south.send("origin", math.nan)
    south.send("origin", 1234.5)
    south.send("origin", 99.0)
    assert north.roster(lambda roster: roster.origin is not None).origin == 1234.5
    south.record("c", range(2), [{"event": "routed_around", "processes": ["node:a", "node:c"], "link": True}])
    south.send("record", [2, pack(record("a", 2))])
    north.record("ab", range(8), [{"event": "site_lost", "site": "South Side"}])
    status = system.operator.status()
    assert status["step"] == 7 and [site["step"] for site in status["sites"].values()] == [7, 1]
    assert np.isnan(netdmpc.load_run(system.out).u["c"][2:]).all()
    kill(broker)

    broker, nodes, north, south = start(system, plan())
    assert (north.seen.checkpoint.step, south.seen.checkpoint.step, south.seen.origin) == (7, 1, 1234.5)
    assert nodes["a"].roster().checkpoint is None
    change = [setting("constraints.supply", max=50)]
    north.record("ab", [8], change, status="last_plan")
    north.finish()
    assert nodes["a"].expect("stop") == nodes["b"].expect("stop")
    south.record("c", range(2, 4), status="last_plan")
    south.record("c", [8, 9], change, status="last_plan", previous=3)
    assert system.operator.status()["sites"]["north"]["gateway"] == "finished"
    south.finish()
    for node in nodes.values():
        node.leave()
    system.finishes(broker)

    run = netdmpc.load_run(system.out)
    assert run.state == "finished" and run.steps.tolist() == list(range(10))
    np.testing.assert_array_equal(run.u["c"][:, 0], [0, 0.5, 1, 1.5, *[np.nan] * 4, 4, 4.5])
    assert (run.summary["steps"], run.summary["solved_steps"]) == (10, 6)
    kinds = [event["event"] for event in run.events]
    assert kinds.count("set") == kinds.count("resumed") == 1 and "damaged" not in kinds
    assert netdmpc.load_run(system.out, last=3).steps.tolist() == [7, 8, 9]
    assert netdmpc.load_run(system.out, since="1970-01-01T01:15").steps[0] == 5
    assert np.isnan(assess(run).rows["constraints.supply"].values[4:8]).all()
    cli("report", system.out, "--follow")
    page = (system.out / "report.html").read_text()
    assert "north lost touch with the site South Side" in page and "6 of 10" in page
    assert "South Side routed around the link between node:a and node:c" in page
    assert "The site South Side has no records of 4 steps." in page

    _, _, north, _ = start(system, plan(), "--overwrite")
    assert north.seen.checkpoint is north.seen.origin is None and not len(netdmpc.load_run(system.out).steps)


def test_processes_that_have_no_place_are_told_why(system):
    start(system, plan(), gateways=())
    for name, own, words in (
        ("gateway", "", "--site"),
        ("gateway:nort", "", "north"),
        ("shard:0/1", "a", "shards"),
    ):
        assert words in Scripted(system, plan(), name, own).expect("refused")


def test_commands_reach_the_sites_that_they_concern(system, ask):
    broker, _, north, south = start(system, plan())
    operator = system.operator
    answer = ask(operator.unplug, "c")
    assert south.obey(3).action == "unplug" and answer.result() == 3
    answer = ask(operator.set, "constraints.supply", max=5)
    assert north.obey(4).values == south.obey(5).values == {"max": 5} and answer.result() == 5
    answer = ask(operator.set, "constraints.supply", max=6)
    north.obey(4, "too high"), south.obey(5, "too high")
    assert str(answer.exception()) == "too high"
    with pytest.raises(netdmpc.InputError, match="connected = false"):
        operator.plug("new", netdmpc.Network(project(["new"])))
    with pytest.raises(netdmpc.InputError, match="nobody"):
        operator.set("nobody", x_ref=1)
    kill(broker)

    _, _, north, south = start(system, plan())
    assert [[due for due, _ in gateway.seen.pending] for gateway in (north, south)] == [[4], [3, 5]]
    south.record("c", [0])
    south.leave()
    status = system.status_when(lambda status: status["sites"]["South Side"]["gateway"] == "missing")
    with pytest.raises(netdmpc.InputError, match="South Side"):
        system.operator.set("constraints.supply", max=5)
    metrics = {family.name: family.samples for family in _Collector(lambda: status).collect()}
    assert [sample.value for sample in metrics["netdmpc_site_up"]] == [1, 0]
    assert not any(sample.value for sample in metrics["netdmpc_solved"])
    view = cli("status", "--broker", system.endpoint).stdout
    assert "1 of 2 gateways up" in view and "South Side  missing  0" in view and "same version" in view


@pytest.mark.parametrize("returns", [True, False])
def test_a_stop_waits_for_a_site_that_is_away(system, ask, returns):
    given = plan(join_timeout=0.01)
    broker, _, north = start(system, given, gateways=GATEWAYS[:1])
    answer = ask(cli, "stop", "--safe", "--broker", system.endpoint)
    assert north.obey(2).action == "stop_safely"
    assert "South Side. The broker stays" in answer.result().stdout
    north.finish("stopped")
    until(lambda: system.events("left"))
    if returns:
        kill(broker)
        broker = system.broker(system.folder / "project.toml")
        # Those of the stopped site are gone, and the roster must not wait for them.
        node, south = Scripted(system, given, "node:c", "c"), Scripted(system, given, GATEWAYS[1], epoch=1)
        assert south.obey(7).action == "stop_safely"
        south.record("c", range(8))
        south.finish("stopped")
        node.expect("stop")
    else:
        assert "The broker ends without them" in cli("stop", "--broker", system.endpoint).stdout
    until(lambda: system.state() == "stopped")
    assert len(netdmpc.load_run(system.out).steps) == 8 * returns
    kill(broker)
    start(system, given)
    assert system.operator.status()["state"] == "waiting"


def test_a_finished_run_waits_only_so_long_for_a_site(system):
    _, nodes, north = start(system, plan(join_timeout=0.2), gateways=GATEWAYS[:1])
    north.finish()
    nodes["c"].expect("stop")
    assert system.state() == "finished" and system.events("ended_without")[0]["sites"] == ["South Side"]


def test_a_changed_project_goes_on_whatever_becomes_of_the_sites(system):
    broker, _, north, south = start(system, plan())
    north.send("origin", 50.0)
    north.roster(lambda roster: roster.origin)
    north.record("ab", range(5), [setting("b", x_ref=1)])
    south.record("c", range(3))
    kill(broker)

    moved = {"north": {"subsystems": ["a"]}, "South Side": {"subsystems": ["b", "c"]}}
    broker, _, north, south = start(system, plan(sites=moved))
    assert (north.seen.origin, north.seen.checkpoint.step, south.seen.checkpoint.step) == (50.0, 4, 2)
    assert [south.seen.checkpoint.applied[name][0] for name in "bc"] == [2, 1]
    north.record("a", [5])
    south.record("bc", [3])
    assert netdmpc.load_run(system.out / "earlier" / "1").summary["steps"] == 5
    assert netdmpc.load_run(system.out).setting("b", "x_ref")[:, 0].tolist() == [1, 1, 1]
    kill(broker)

    broker, _, only = start(system, plan(sites={}), gateways=["gateway"])
    assert [only.seen.checkpoint.applied[name][0] for name in "abc"] == [2.5, 1.5, 1.5]
    only.record("abc", [6])
    kill(broker)

    broker, _, north, south = start(system, plan())
    assert north.seen.checkpoint.step == south.seen.checkpoint.step == 6
    north.send("origin", 50.0)
    north.roster(lambda roster: roster.origin)
    kill(broker)

    _, _, north, _ = start(system, plan(sample_time=60))
    assert (north.seen.origin, north.seen.checkpoint.step) == (None, 0)


def test_neighbours_whose_solvers_differ_are_cut_until_both_are_upgraded(system):
    given = plan(sites={})
    broker = system.broker(write(system.folder / "project.toml", project_table(given)))
    a, b = (Scripted(system, given, f"node:{name}", name) for name in "ab")
    c = Scripted(system, given, "node:c", "c", rounds=2)
    assert c.roster(lambda roster: len(roster.members) == 3).cuts == [("node:a", "node:c")]
    a.beat(["node:c"]), c.beat(["node:a"])
    b.leave()
    assert c.roster(lambda r: r.members.keys() == {"node:a", "node:c"} and r.cuts).cuts == [
        ("node:a", "node:c")
    ]
    assert "whose solvers differ" in cli("status", "--broker", system.endpoint).stdout
    a.leave()
    system.status_when(lambda status: "node:a" not in status["processes"])
    assert Scripted(system, given, "node:a", "a", rounds=2).roster().cuts == []
    assert system.log(broker).count("solvers_differ") == 1 and "upgrade node:a" in system.log(broker)
