"""Stiff couplings, against the exactly discretised network."""

import numpy as np
import pytest

import netdmpc
from netdmpc.model._review import warnings
from tests.filters import Whole, noisy_masses
from tests.processes import cli, write


def stiff_grid(count=8, seed=0):
    """Buses on a ring, whose lines swing several times within a step. Every other has a generator."""
    rng = np.random.default_rng(seed)
    lines, inertia, parts = rng.uniform(20, 60, count), rng.uniform(0.03, 0.3, count), {}
    for k in range(count):
        sides = {(k - 1) % count: lines[k - 1] / inertia[k], (k + 1) % count: lines[k] / inertia[k]}
        parts[f"b{k:03}"] = {
            "A": [[0, 1], [-sum(sides.values()), -2.5]],
            "E": [[0], [1 / inertia[k]]],
            "disturbance": -0.5 * (k == 3),
            "Q": [0, 1],
            "from": {f"b{j:03}": {"A": [[0, 0], [pull, 0]]} for j, pull in sides.items()},
        } | ({"B": [[0], [1 / inertia[k]]], "R": 0.1, "u_min": -0.4, "u_max": 0.4} if k % 2 == 0 else {})
    return {"sample_time": 0.1, "horizon": 15, "time": "continuous", "subsystems": parts}


def exact_loop_cost(project, steps):
    """Of one controller that has the exact model of the whole."""
    whole, parts = Whole(project), project["subsystems"].values()
    m = sum("B" in part for part in parts)
    central = {
        key: np.hstack([p[key] for p in parts if key in p])
        for key in ("Q", "R", "u_min", "u_max", "disturbance")
    }
    central |= {"A": whole.a, "B": whole.b[:, :m], "E": whole.b[:, m:]}
    network = netdmpc.Network.from_dict(project | {"time": "discrete", "subsystems": {"all": central}})
    return netdmpc.simulate(network, steps).summary["mean_cost"]


def test_a_stiff_grid_costs_nearly_what_the_exact_model_does():
    project = stiff_grid(seed=1)
    collocated, held = (
        netdmpc.simulate(netdmpc.Network.from_dict(project | keys), 60).summary["mean_cost"]
        for keys in ({}, {"discretisation": "held"})
    )
    assert collocated < 1.1 * exact_loop_cost(project, 60) < held / 2


def test_the_error_of_a_step_falls_with_the_fifth_power():
    errors = []
    for sample_time in (0.2, 0.1):
        project = noisy_masses(
            3, process=0, measurement=0, sample_time=sample_time, discretisation="collocation"
        )
        for k, part in enumerate(project["subsystems"].values()):
            part |= {"x0": [k, 1 - k], "u_min": 0.5}
        network, whole = netdmpc.Network.from_dict(project), Whole(project)
        result = netdmpc.Controller(network).step(network.measure())
        whole.apply(result.u, {})
        errors.append(np.abs(np.concatenate([x[1] for x in result.states.values()]) - whole.x).max())
    assert errors[0] < 1e-4 and 24 < errors[0] / errors[1] < 40


@pytest.mark.parametrize("count", [8, 210])
@pytest.mark.parametrize(
    ("damping", "chosen", "warned"),
    [(0.6, None, False), (0.1, "collocation", False), (0, None, True), (-0.1, None, False)],
)
def test_held_gives_way_only_where_it_makes_a_damped_plant_unstable(count, damping, chosen, warned):
    project = noisy_masses(count, damping=damping)
    for part in project["subsystems"].values():
        del part["measured"], part["estimator"]
    network = netdmpc.Network.from_dict(project)
    assert network.to_dict().get("discretisation") == chosen
    assert network.to_dict()["format"] == 1 + bool(chosen)
    assert any("unstable" in line for line in warnings(network._project)) == warned


def test_an_unstable_held_model_is_never_used_in_silence(tmp_path, caplog):
    file = write(tmp_path / "grid.toml", stiff_grid() | {"discretisation": "held"})
    assert "makes the model unstable" in cli("solve", file, expect=None).stderr
    run = netdmpc.simulate(netdmpc.load(file), 2)
    assert [event["step"] for event in run.events if event["event"] == "unstable_model"] == [0]

    controller = netdmpc.Controller(netdmpc.Network.from_dict(noisy_masses(3)))
    caplog.clear()
    for name in controller.connected:
        controller.set(name, A=[[0, 1], [-2, -0.01]])
    controller.step(dict.fromkeys(controller.connected, 0))
    assert "makes the model unstable" in caplog.text
