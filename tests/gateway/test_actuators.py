"""Writes that fail, inputs that others move, manual mode, shadow mode and a safe stop."""

import numpy as np
import pytest

import netdmpc
from plant_sim import WriteError
from tests.gateway.test_sensors import tank
from tests.mpc.test_retuning import changed, pair
from tests.processes import cli, write
from tests.reference import optimum, relative_error


class Valve:
    """An empty tank, whose valve the controller wants wide open."""

    def __init__(self, position=0.5, refused=()):
        self.position, self._refused, self.writes, self.step = position, refused, [], -1

    def measure(self):
        self.step += 1
        return {"tank": 0.0}

    def apply(self, inputs, _disturbances):
        if self.step in self._refused:
            raise OSError("no access")
        if "tank" in inputs:
            self.position = inputs["tank"][0]
            self.writes.append(round(self.position, 6))


class ReadableValve(Valve):
    def applied(self):
        return {"tank": np.float32(self.position)}


@pytest.mark.parametrize("kind", [Valve, ReadableValve])
def test_a_failed_write_does_not_count_as_applied(kind):
    run = netdmpc.simulate(tank(), 7, plant=(valve := kind(refused=range(1, 5))))
    assert valve.writes == [0.6, 0.7, 0.8] and run.summary["solved_steps"] == 3
    assert list(run.status["tank"][1:5]) == ["write_failed"] * 4
    np.testing.assert_allclose(run.u["tank"][:, 0], [0.6] * 5 + [0.7, 0.8])
    assert [event["event"] for event in run.events if event["event"] != "recomputed"] == ["apply_failed"]


def test_a_write_may_fail_for_one_subsystem_alone():
    class Plant:
        def measure(self):
            return {"a": [3, 0], "b": [2, 0]}

        def apply(self, *_):
            raise WriteError("b is locked", ["b"])

    run = netdmpc.simulate(netdmpc.Network.from_dict(pair()), 1, plant=Plant())
    assert (run.status["a"][0], run.status["b"][0], run.u["b"][0, 0]) == ("solved", "write_failed", 0)


def test_the_first_write_starts_from_where_the_valve_is():
    netdmpc.simulate(tank(), 2, plant=(valve := ReadableValve(0.8)))
    assert valve.writes == [0.9, 1.0]


def test_a_plant_that_tells_its_inputs_gets_no_write_before_it_is_measured():
    valve = ReadableValve(0.8)
    valve.measure = dict
    run = netdmpc.simulate(tank(), 6, plant=valve)
    assert valve.writes == [0.7, 0.6] and run.u["tank"][0, 0] == pytest.approx(0.8)


def test_in_shadow_mode_nothing_is_written():
    network = netdmpc.Network.from_dict(tank().to_dict() | {"plant": {"shadow": True}})
    run = netdmpc.simulate(network, 3, plant=(valve := ReadableValve(0.8)))
    assert not valve.writes and set(run.status["tank"]) == {"shadow"}
    np.testing.assert_allclose(run.u["tank"], 0.9)
    assert netdmpc.simulate(network, 3).x["tank"][:, 0] == pytest.approx(5)


def test_manual_is_bumpless_both_ways():
    def event(step, value):
        return {"step": step, "subsystem": "tank", "set": {"manual": value}}

    events = [event(1, True), event(3, [0.35]), event(7, False)]
    network = netdmpc.Network.from_dict(tank().to_dict() | {"events": events})
    run = netdmpc.simulate(netdmpc.Network.from_dict(network.to_dict()), 9, plant=(valve := ReadableValve()))
    np.testing.assert_allclose(run.u["tank"][:, 0], [0.6, 0.6, 0.6, 0.5, 0.4, 0.35, 0.35, 0.45, 0.55])
    assert list(run.status["tank"]) == ["solved", *["manual"] * 6, "solved", "solved"]
    assert len(valve.writes) == 7


@pytest.mark.parametrize("metric", ["tree", "overlap"])
def test_the_neighbours_plan_around_a_subsystem_in_manual(metric):
    project = changed(pair(), "a", {"x_soft": None, "x_max": [3.5, 9]})
    network = netdmpc.Network.from_dict(project)
    controller = netdmpc.Controller(network, metric=metric)
    with pytest.raises(netdmpc.InputError, match=r"a.manual: 2 is outside the bounds \[-1, 1\] of 'u1'"):
        controller.set("a", manual=[2])
    controller.set("a", manual=[0.3])
    result = controller.step(network.x0)
    held = changed(project, "a", {"u_min": 0.3, "u_max": 0.3, "x_max": None, "x_min": None})
    assert result.status == "manual" and relative_error(result.inputs, optimum(held)[1]) < 1e-3
    controller.set("a", manual=None)
    result = controller.step(network.x0)
    assert result.status == "solved" and relative_error(result.inputs, optimum(project)[1]) < 1e-3


def test_an_operator_takes_a_subsystem_gives_it_back_and_stops_safely(system):
    project = pair() | {"plant": {"process_noise": 0.01}, "network": {"timeout": 1.0}}
    for part in project["subsystems"].values():
        part |= {"A": [[0.5, 0.1], [0, 0.5]], "du_min": -0.1, "du_max": 0.1, "u_safe": 0.55}
    file = write(system.folder / "pair.toml", project)
    broker, gateway = system.broker(file), system.plant(file)
    nodes, command = [system.node(file, name) for name in "ab"], ["--broker", system.endpoint]
    system.solving("ab")
    cli("manual", "a", "-0.4", *command)
    system.status_when(lambda status: status["subsystems"]["a"].get("input") == {"u1": -0.4})
    gateway.kill()
    gateway.wait()
    step, gateway = system.operator.status()["step"], system.plant(file)
    assert system.solving("b", after=step + 300)["subsystems"]["a"]["status"] == "manual"
    assert "u1 -0.4" in cli("status", *command).stdout
    cli("auto", "a", *command)
    system.solving("ab")
    cli("stop", "--safe", *command)
    system.finishes(broker, gateway, *nodes)
    run = netdmpc.load_run(system.out)
    assert run.state == "stopped" and [run.u[name][-1, 0] for name in "ab"] == [0.55, 0.55]
    assert run.status["a"][-1] == "stopping" and np.abs(np.diff(run.u["a"], axis=0)).max() < 0.1 + 1e-9
