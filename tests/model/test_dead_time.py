"""Transfer functions and delayed inputs, against their step responses."""

import control
import numpy as np
import pytest
from scipy import signal

import netdmpc
from tests import column


def single(entry, sample_time=1.0, horizon=12, **keys):
    part = {"inputs": ["u"], "outputs": ["y"], "transfer": [{"output": "y", "input": "u"} | e for e in entry]}
    parts = {"p": part | {"Qy": 1, "R": 1, "y_ref": 1} | keys}
    return {"sample_time": sample_time, "horizon": horizon, "time": "continuous", "subsystems": parts}


def stepped(num, den, seconds):
    """The unit step response at these times. A sample comes just before that instant's input."""
    return np.array([signal.step((num, den), T=[0, t])[1][-1] if t > 0 else 0.0 for t in seconds])


@pytest.mark.parametrize("sample_time", [60, 47, 150])
@pytest.mark.parametrize("ahead", [False, True])
def test_the_columns_predictions_match_a_simulation_with_exact_delays(sample_time, ahead):
    project = column.column(sample_time, control={"delay_compensation": ahead})
    feed = np.repeat([0, 0.2, -0.1, 0.1], [3, 6, 9, 60])
    project["subsystems"]["top"]["disturbance"] = feed[:, None]
    controller, plant = netdmpc.Controller(netdmpc.Network.from_dict(project)), column.Column(sample_time)
    acting = {"top": [0.0], "bottom": [0.0]}
    for step in range(15):
        result = controller.step(plant.measure())
        assert result.status == "solved"
        planned = {
            own: [*plant.signals[own], *acting[name][:ahead], *result.inputs[name][:, 0]]
            for name, own in (("top", "reflux"), ("bottom", "steam"))
        }
        for name, outputs in result.outputs.items():
            later = step + ahead + 1 + np.arange(40)
            true = [column.response(name, planned | {"feed": feed}, k, sample_time) for k in later]
            np.testing.assert_allclose(outputs[:, 0], true, atol=1e-9)
        plant.apply(acting if ahead else result.u, {"top": feed[step:]})
        acting = result.u


@pytest.mark.parametrize("delay", [0, 0.3, 2.5, 30.2])
@pytest.mark.parametrize(
    "polynomials",
    [
        [([2], [1, 0])],
        [([-3, 1], [4, 5, 1])],
        [([1, 2], [3, 1, 0, 0])],
        [([1], [5, 1, 0]), ([-2], [2, 1, 0])],
        [([1], [1, 0.2, 4]), ([3, 0], [1, 0.2, 4])],
        [([3, 1], [2, 1])],
        [([0.7], [1])],
        [([1], [4, -1])],
    ],
    ids=[
        "integrator",
        "inverse",
        "double-integrator",
        "two-integrators",
        "shared",
        "lead-lag",
        "gain",
        "unstable",
    ],
)
def test_any_transfer_function_is_exact_in_the_plan_and_in_the_simulator(polynomials, delay):
    entries = [{"num": num, "den": den, "delay": delay / 2} for num, den in polynomials]
    project = single(entries, horizon=8, input_delay=delay / 2, u_min=1, u_max=1)
    network = netdmpc.Network.from_dict(netdmpc.Network.from_dict(project).to_dict())
    true = sum(stepped(num, den, np.arange(45) - delay) for num, den in polynomials)
    controller = netdmpc.Controller(network)
    for step in range(36):
        planned = controller.step({"p": true[step]}).outputs["p"][:, 0]
        np.testing.assert_allclose(planned, true[step + 1 : step + 9], rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(netdmpc.simulate(network, 36).y["p"][:, 0], true[:36], rtol=1e-8, atol=1e-9)


def test_a_long_delay_adds_no_state():
    network = netdmpc.Network.from_dict(single([{"gain": 2, "time_constant": 5, "delay": 500.5}]))
    assert len(network.x0["p"]) == 1


@pytest.mark.parametrize("plant", [{}, {"type": "ode", "source": "tests.model.test_dead_time:slopes"}])
def test_an_input_delay_holds_wherever_the_input_acts(plant):
    parts = {
        "a": {
            "A": -0.5,
            "B": [[1, 0]],
            "u_op": 2,
            "input_delay": [1.3, 0.4],
            "u_min": [3, 1],
            "u_max": [3, 1],
        },
        "b": {"A": -0.2, "from": {"a": {"B": [[2, 1]]}}},
    }
    parts = {name: part | {"Q": 1, "R": 1} for name, part in parts.items()}
    project = {"sample_time": 1, "horizon": 6, "time": "continuous", "subsystems": parts, "plant": plant}
    network, times = netdmpc.Network.from_dict(project), np.arange(7)
    true = stepped([2], [1, 0.2], times - 1.3) - stepped([1], [1, 0.2], times - 0.4)
    np.testing.assert_allclose(
        netdmpc.Controller(network).step(network.x0).states["b"][:, 0], true, atol=1e-9
    )
    run = netdmpc.simulate(network, 7)
    np.testing.assert_allclose(run.x["b"][:, 0], true, atol=1e-7)
    np.testing.assert_allclose(run.x["a"][:, 0], stepped([1], [1, 0.5], times - 1.3), atol=1e-7)


def slopes(_t, x, u, _d):
    return {"a": -0.5 * x["a"] + u["a"][0] - 2, "b": -0.2 * x["b"] + (u["a"] - 2) @ [2, 1]}


@pytest.mark.parametrize(
    ("system", "time"),
    [
        (control.tf([-3, 1], [4, 5, 1]), "continuous"),
        (signal.TransferFunction([-3, 1], [4, 5, 1]), "continuous"),
        (signal.TransferFunction([-3, 1], [4, 5, 1]).to_zpk(), "continuous"),
        (control.ss(control.tf([-3, 1], [4, 5, 1])), "continuous"),
        (control.c2d(control.tf([-3, 1], [4, 5, 1]), 1.0), "discrete"),
    ],
)
def test_objects_give_the_plan_of_the_table(system, time):
    project = single([{"num": [-3, 1], "den": [4, 5, 1]}])
    other = project | {"time": time, "subsystems": {"p": {"system": system, "Qy": 1, "R": 1, "y_ref": 1}}}
    one, two = (netdmpc.Controller(netdmpc.Network.from_dict(p)).step({"p": 0}) for p in (project, other))
    np.testing.assert_allclose(two.inputs["p"], one.inputs["p"], atol=1e-8)


def test_an_object_with_several_inputs_and_outputs_keeps_them_apart():
    system = control.tf([[[1], [2]], [[0], [3]]], [[[1, 1], [2, 1]], [[1], [3, 1]]])
    part = {"system": system, "Qy": 1, "R": 1, "u_min": [1, -1], "u_max": [1, -1]}
    network = netdmpc.Network.from_dict(single([]) | {"subsystems": {"p": part}})
    times = np.arange(1, 13)
    true = [stepped([1], [1, 1], times) - stepped([2], [2, 1], times), -stepped([3], [3, 1], times)]
    np.testing.assert_allclose(
        netdmpc.Controller(network).step({"p": [0, 0]}).outputs["p"].T, true, atol=1e-9
    )
