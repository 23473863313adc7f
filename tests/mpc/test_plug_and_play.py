"""Changing the network of a controller."""

import numpy as np
import pytest

import netdmpc
from tests.launch.test_closed_loop import AREAS
from tests.processes import example
from tests.reference import optimum, relative_error


def chain(count):
    parts = {
        f"m{k:03}": {
            "A": [[0, 1], [-1, -0.2]],
            "B": [[0], [1]],
            "Q": 1,
            "R": 1,
            "x0": [np.sin(k), 0],
            "from": {
                f"m{j:03}": {"A": [[0, 0], [0.5, 0]], "A_self": [[0, 0], [-0.5, 0]]}
                for j in (k - 1, k + 1)
                if 0 <= j < count
            },
        }
        for k in range(count)
    }
    return {"sample_time": 0.2, "horizon": 6, "time": "continuous", "subsystems": parts}


@pytest.mark.parametrize(("metric", "radius"), [("overlap", 5), ("block", 3), ("trace", 3)])
def test_only_nodes_near_a_change_recompute_however_large_the_network(metric, radius):
    counts = []
    for count in (30, 100):
        controller = netdmpc.Controller(netdmpc.Network.from_dict(chain(count)), metric=metric)
        assert len(controller.recomputed) >= count - 2
        for change in (controller.unplug, controller.plug):
            change("m015")
            assert max(abs(int(name[1:]) - 15) for name in controller.recomputed) <= radius
            counts.append(len(controller.recomputed))
    assert counts[:2] == counts[2:]


def test_after_a_change_the_inputs_are_those_of_a_fresh_controller_and_the_start_is_warm():
    project = chain(12)
    network = netdmpc.Network.from_dict(project)
    controller = netdmpc.Controller(network, tolerance=1e-9)
    states = {name: plan[1] for name, plan in controller.step(network.x0).states.items()}
    for change, connected in ((controller.unplug, False), (controller.plug, True)):
        change("m011")
        project["subsystems"]["m011"]["connected"] = connected
        result = controller.step(states)
        fresh = netdmpc.Controller(netdmpc.Network.from_dict(project), tolerance=1e-9).step(states)
        assert result.u.keys() == fresh.u.keys() and ("m011" in result.u) == connected
        assert relative_error(result.inputs, fresh.inputs) < 1e-8
        assert relative_error(result.inputs, optimum(project, states)[1]) < 1e-6
    assert controller._planner.islands[0].warm_starts().keys() == set(network.names)


def with_fifth_area(**tables):
    project = example("power5", events=[], **tables)
    del project["subsystems"]["area5"]["connected"]
    return project


def misfits():
    wide = with_fifth_area()
    parts = wide["subsystems"]
    parts["area2"] = {"A": 1, "Q": 1, "from": {"area5": {"A": [1, 0, 0, 0]}}}
    for name in ("area1", "area3", "area5"):
        parts[name]["from"].pop("area2")
    return [
        ("area5", wide, "is 1×4, but must be 4×4"),
        ("area2", with_fifth_area(), "name is in use"),
        ("area5", with_fifth_area(horizon=9), "horizon"),
    ]


def test_a_newcomer_is_plugged_from_python_and_a_misfit_changes_nothing():
    network = netdmpc.Network.from_dict(example("power", events=[]))
    controller, states = (
        netdmpc.Controller(network),
        {name: [0.01 * k, 0, 0, 0] for k, name in enumerate([*AREAS, "area5"])},
    )
    for name, project, told in misfits():
        with pytest.raises(netdmpc.InputError, match=told):
            controller.plug(name, netdmpc.Network.from_dict(project))
    assert controller.connected == AREAS
    controller.plug("area5", netdmpc.Network.from_dict(with_fifth_area()))
    assert relative_error(controller.step(states).inputs, optimum(with_fifth_area(), states)[1]) < 1e-3
