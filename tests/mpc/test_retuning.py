"""Changing weights, models and constraints while running, against Clarabel on the changed project."""

import copy

import numpy as np
import pytest

import netdmpc
from tests.reference import optimum, relative_error


def pair():
    part = {
        "A": [[1, 0.5], [0, 0.9]],
        "B": [[0.1], [0.5]],
        "E": [[0], [1]],
        "disturbance": 0.1,
        "Q": [1, 0.1],
    }
    part |= {"R": 0.5, "u_min": -1, "u_max": 1, "x_min": [-9, -0.8], "x_soft": {"linear": 0.2}}
    parts = {"a": part | {"x0": [3, 0]}, "b": part | {"x0": [2, 0], "from": {"a": {"A": [[0, 0], [0.1, 0]]}}}}
    both = {"u": {"a": [[1]], "b": [[1]]}}
    rows = {"constraints": {"supply": both | {"min": -1.6}}, "costs": {"fuel": both | {"l1": 0.1}}}
    return copy.deepcopy({"sample_time": 1, "horizon": 8, "time": "discrete", "subsystems": parts} | rows)


def changed(project, address, values):
    project = copy.deepcopy(project)
    kind, _, name = address.rpartition(".")
    table = project[kind or "subsystems"][name]
    for key, value in values.items():
        if key == "from":
            table[key]["a"] = table[key]["a"] | value["a"]
        elif value is None:
            del table[key]
        else:
            table[key] = table[key] | value if key == "u" else value
    return project


CHANGES = [
    ("a", {"Q": [9, 0]}),
    ("a", {"Q": [[2, 1], [1, 2]], "Qf": "riccati"}),
    ("a", {"R": 0, "R_du": 3}),
    ("b", {"A": [[1, 0.3], [0, 1.05]], "B": [[0.4], [0.9]], "E": [[1], [0]]}),
    ("b", {"from": {"a": {"B": [[0], [0.4]]}}}),
    ("a", {"x_soft": {"quadratic": 50}}),
    ("a", {"x_soft": None}),
    ("constraints.supply", {"min": -0.7}),
    ("constraints.supply", {"min": -0.7, "soft": {"linear": 1}, "u": {"b": [[2]]}}),
    ("costs.fuel", {"l1": 3, "target": -0.5}),
]


@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize(("address", "values"), CHANGES, ids=str)
def test_a_change_gives_the_central_optimum_at_the_next_step(address, values, time):
    project = pair() | {"time": time, "sample_time": 0.2}
    network = netdmpc.Network.from_dict(project)
    event = {"step": 1, "subsystem": address, "set": values}
    evented = netdmpc.Network.from_dict(netdmpc.Network.from_dict(project | {"events": [event]}).to_dict())
    controllers = netdmpc.Controller(network), netdmpc.Controller(evented)
    before, _ = (controller.step(network.x0) for controller in controllers)
    controllers[0].set(address, **values)
    _, inputs, cost = optimum(changed(project, address, values), network.x0, before.u)
    for controller in controllers:
        result = controller.step(network.x0)
        assert result.status == "solved" and relative_error(result.inputs, inputs) < 1e-4
        assert result.cost == pytest.approx(cost, rel=1e-5) != before.cost


def test_a_terminal_weight_that_was_given_stays_and_one_that_was_not_follows():
    for keys in ({}, {"Qf": [1, 0.1]}):
        project = changed(pair(), "a", keys)
        network = netdmpc.Network.from_dict(netdmpc.Network.from_dict(project).to_dict())
        controller = netdmpc.Controller(network)
        controller.set("a", Q=[0.01, 0.01])
        wanted = optimum(changed(project, "a", {"Q": [0.01, 0.01]}))[2]
        assert controller.step(network.x0).cost == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("address", "values", "told"),
    [
        ("a", {"Q": 2, "R": -1}, "a.R: has the negative weight"),
        ("a", {"B": [[1, 2]]}, "a.B: is 1×2, but must be 2×1"),
        ("a", {"A": None}, "a.A: null"),
        ("a", {"A": np.eye(2) * 2, "B": [0, 0], "Qf": "riccati"}, "a.Qf: the Riccati"),
        ("a", {"Qy": 1}, "a.Qy: needs outputs"),
        ("a", {"x_soft": {"liner": 1}}, "a.x_soft.liner: unknown key; did you mean 'linear'"),
        ("a", {"from": {"b": {"A": np.eye(2)}}}, "a.from.b: there is no link from 'b'"),
        ("a", {"horizon": 3}, "a.horizon: cannot be set"),
        ("constraints.suply", {"max": 1}, "did you mean 'constraints.supply'"),
        ("constraints.supply", {"max": -2}, "min: is above max in row 1"),
        ("constraints.supply", {"l1": 2}, "l1: cannot be set"),
        ("costs.fuel", {"peak": -2}, "peak: must not be negative"),
    ],
)
def test_a_refused_change_changes_nothing(address, values, told):
    network = netdmpc.Network.from_dict(pair())
    controller = netdmpc.Controller(network)
    with pytest.raises(netdmpc.InputError, match=told):
        controller.set(address, **values)
    assert controller.step(network.x0).cost == netdmpc.Controller(network).step(network.x0).cost


def test_changes_are_recorded_and_the_simulated_plant_stays_as_it_was():
    events = [
        {"step": 2, "subsystem": "a", "set": {"Q": [5, 0], "B": [[0.2], [1]], "u_safe": 0.1}},
        {"step": 3, "subsystem": "constraints.supply", "set": {"min": [[-1], [-0.5]]}},
    ]
    run = netdmpc.simulate(netdmpc.Network.from_dict(pair() | {"events": events}), 6)
    assert run.summary["solved_steps"] == 6
    assert next(event["values"] for event in run.events if event["event"] == "set") == {
        "B": [[0.2], [1]],
        "Q": [[5, 0], [0, 0]],
        "u_safe": [0.1],
    }
    assert run.setting("constraints.supply", "min")[:, 0].tolist() == [-1.6, -1.6, -1.6, -1, -0.5, -0.5]
    x, u = run.x["a"], run.u["a"]
    np.testing.assert_allclose(x[1:, 1], 0.9 * x[:-1, 1] + 0.5 * u[:-1, 0] + 0.1)
    weights = np.repeat([[1, 0.1], [5, 0]], [2, 4], axis=0)
    cost = (weights * x**2).sum() + (run.x["b"] ** 2 @ [1, 0.1]).sum() + (u**2 + run.u["b"] ** 2).sum() / 2
    assert run.summary["mean_cost"] == pytest.approx(cost / 6)


def test_a_change_outlasts_a_newcomer():
    project = pair()
    larger = project | {"subsystems": project["subsystems"] | {"c": project["subsystems"]["b"]}}
    controller = netdmpc.Controller(netdmpc.Network.from_dict(project))
    controller.set("a", R=7)
    controller.plug("c", network := netdmpc.Network.from_dict(larger))
    assert controller.step(network.x0).cost == pytest.approx(
        optimum(changed(larger, "a", {"R": 7}))[2], rel=1e-6
    )
