"""A real broker with a scripted gateway for each site."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import netdmpc
from netdmpc.net._codec import pack
from netdmpc.project._writer import project_table
from tests.broker.gateways import Scripted
from tests.processes import write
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
    south.record("c", range(2))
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
