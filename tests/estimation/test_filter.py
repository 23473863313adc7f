"""The distributed filter, against a central one and against the true states."""

import numpy as np
import pytest

import netdmpc
from netdmpc.estimation._detectability import undetectable_states
from tests import column
from tests.filters import Whole, estimates_of, noisy_masses
from tests.model.test_collocation import stiff_grid
from tests.processes import cli, write


def simulate(project, steps, plant=None, **settings):
    plant = plant or Whole(project)
    return netdmpc.simulate(netdmpc.Network.from_dict(project), steps, plant=plant, **settings), plant


@pytest.mark.parametrize(
    ("keys", "most"),
    [
        ({}, 1.03),
        ({"every": 2}, 1.05),
        ({"process": 0.002, "measurement": 0.2}, 1.1),
        ({"damping": 0.02}, 1.03),
        ({"tuned": False}, 1.25),
    ],
    ids=str,
)
def test_the_error_is_near_that_of_a_central_filter(keys, most):
    run, plant = simulate(noisy_masses(**keys), 200)
    assert run.summary["solved_steps"] == 200
    assert plant.error(estimates_of(run), 20) < most * plant.error(plant.central_estimates(), 20)


def test_an_untuned_filter_is_stable_on_a_stiff_grid():
    project = stiff_grid(14, seed=1) | {"plant": {"measurement_noise": 1e-3}}
    for part in project["subsystems"].values():
        part["measured"] = ["x1"]
    run, plant = simulate(project, 80)
    assert plant.error(estimates_of(run), 60) < 0.05


def test_a_wrong_first_guess_dies_out_whatever_the_units():
    found = []
    for unit in (np.ones(2), np.array([1e3, 1e-4])):
        project = noisy_masses(4, process=0, measurement=0, tuned=False)
        for part in project["subsystems"].values():
            part |= {"A": part["A"] * unit[:, None] / unit, "B": part["B"] * unit, "Q": part["Q"] / unit**2}
            for link in part["from"].values():
                link["A"] = link["A"] * unit[:, None] / unit
        run, plant = simulate(project, 60, Whole(project, x0=np.tile(unit * [0.2, -0.3], 4)))
        found.append(estimates_of(run) / np.tile(unit, 4))
        assert np.abs(found[-1] - plant.states / np.tile(unit, 4))[-1].max() < 1e-3
    np.testing.assert_allclose(*found, atol=1e-6)


class Patchy(Whole):
    """One sensor fails for good, and the others now and then."""

    def measure(self):
        return {
            name: np.where((name == "m02") | (self.rng.random(len(values)) < 0.2), np.nan, values)
            for name, values in super().measure().items()
        }


def test_each_sensor_may_be_missing_by_itself():
    project = noisy_masses(6)
    for part in project["subsystems"].values():
        part["sensors"] = {"missing_steps": np.inf}
    run, plant = simulate(project, 150, Patchy(project))
    assert set(run.status["m02"]) == {"estimated"} and set(run.status["m03"]) == {"estimated", "solved"}
    assert plant.error(estimates_of(run), 20) < 1.4 * plant.error(plant.central_estimates(), 20)


def test_a_sensor_on_a_tie_line_and_a_neighbour_that_is_measured_whole():
    project = noisy_masses(3, process=0, measurement=0, tuned=False)
    first, middle, last = project["subsystems"].values()
    first |= {"measured": ["vel", "pos"], "x0": [0.3, 0]}
    middle |= {"outputs": ["pull"], "C": [[-1, 0]], "measured": ["pull"]}
    middle["from"]["m00"]["C"] = [[1, 0]]
    last["measured"] = []
    network = netdmpc.Network.from_dict(project | {"discretisation": "collocation"})
    controller, states = netdmpc.Controller(network), {"m00": [0.3, 0], "m01": [0.2, 0.1], "m02": [-0.2, 0]}
    assert network.measure(states)["m01"] == pytest.approx([0.1]) and network.measure()["m00"].tolist() == [
        0,
        0.3,
    ]
    plant = Whole(noisy_masses(3, process=0, measurement=0), x0=np.concatenate(list(states.values())))
    for _ in range(120):
        states = dict(zip(states, np.split(plant.x, 3), strict=True))
        result = controller.step(network.measure(states))
        assert result.estimate["m00"].tolist() == states["m00"].tolist()
        plant.apply(result.u, {})
    np.testing.assert_allclose(
        np.concatenate(list(result.estimate.values())), np.hstack(list(states.values())), atol=1e-4
    )


MIXED = {"top": {"reflux": 0.8, "steam": 1.2, "feed": 1}, "bottom": {"reflux": 0.8, "steam": 1.2, "feed": 1}}


@pytest.mark.parametrize("gains", [0.8, 1.2, MIXED], ids=["low", "high", "mixed"])
def test_the_column_ends_with_no_offset(gains):
    project = column.column(control={"offset_free": True})
    run, _ = simulate(project, 400, column.Column(gains=gains, feed_at=100))
    assert run.summary["solved_steps"] == 400
    assert [run.y[name][-1, 0] for name in ("top", "bottom")] == pytest.approx([1, 0], abs=1e-3)


def test_an_integrator_with_a_weighted_input_ends_with_no_offset():
    part = {"A": [[0, 1], [0, -1]], "B": [0, 1], "C": [[1, 0]], "Qy": 1, "R": 0.5, "y_ref": 2}
    project = {"sample_time": 0.5, "horizon": 15, "time": "continuous", "subsystems": {"p": part}}
    plant = Whole(project | {"subsystems": {"p": part | {"E": [0, 1], "measured": ["x1"]}}})
    pushed, plant.apply = plant.apply, lambda inputs, _: pushed(inputs, {"p": [0.3]})
    assert simulate(project, 250, plant, offset_free=True)[0].y["p"][-1] == pytest.approx(2, abs=1e-4)
    assert abs(simulate(project, 100, plant)[0].y["p"][-1] - 2) > 0.1


def test_check_names_what_cannot_be_detected(tmp_path):
    project = stiff_grid()
    assert not list(undetectable_states(netdmpc.Network.from_dict(noisy_masses(every=3))._project))
    for part in project["subsystems"].values():
        part |= {"states": ["angle", "speed"], "measured": ["speed"]}
    told = cli("check", write(tmp_path / "grid.toml", project)).stdout
    assert told.count("measured: 'angle' cannot be detected") == told.count("be detected") == 8
    assert simulate(project, 30)[0].summary["solved_steps"] == 30


def test_the_budget_counts_the_filters_exchanges():
    run, _ = simulate(noisy_masses(4), 20, max_exchanges=13)
    assert run.exchanges["m00"].max() <= 13


def test_a_subsystem_that_returns_goes_on_from_its_last_estimate():
    events = [{"step": step, "subsystem": "m03", "action": a} for step, a in ((10, "unplug"), (20, "plug"))]
    project = noisy_masses(
        4, process=0, measurement=0, tuned=False, events=events, discretisation="collocation"
    )
    project["subsystems"]["m03"]["x0"] = [1, 0]
    network = netdmpc.Network.from_dict(project)
    run = netdmpc.simulate(network, 40)
    assert run.summary["solved_steps"] == 40 and np.isnan(run.x["m03"][10:20]).all()
    assert np.nanmax(np.abs(run.x_estimate["m03"][:, 0] - run.measured["m03"][:, 0])) < 0.01
