"""The physical side, against closed forms and published figures."""

import numpy as np
import pytest

import netdmpc
from plant_sim import LinearPart, LinearPlant, Noise, OdePlant, QuadrupleTank
from tests.processes import example

ONE, NONE = np.ones((1, 1)), np.zeros(0)


def oscillator(**options):
    """x' = y and y' = -x, as two subsystems."""
    parts = {"x": LinearPart({"y": ONE}), "y": LinearPart({"x": -ONE})}
    return LinearPlant(parts, {"x": [1], "y": [0]}, 0.7, continuous=True, **options)


@pytest.mark.parametrize("most_dense", [1000, 0])
def test_coupled_parts_are_integrated_exactly_as_one_system(most_dense, monkeypatch):
    monkeypatch.setattr("plant_sim._linear.MAX_DENSE", most_dense)
    plant = oscillator()
    for _ in range(10):
        plant.apply({"x": NONE, "y": NONE}, {})
    np.testing.assert_allclose([plant.state["x"], plant.state["y"]], [[np.cos(7)], [-np.sin(7)]], atol=1e-12)


def test_unplugging_removes_the_link_and_its_own_term():
    parts = {
        "a": LinearPart({"a": ONE / 2, "b": ONE}, A_self={"b": -ONE / 4}),
        "b": LinearPart({"b": ONE / 2}),
    }
    plant = LinearPlant(parts, {"a": [4], "b": [2]}, 1, continuous=False)
    plant.apply({"a": NONE, "b": NONE}, {})
    assert (plant.state["a"], plant.state["b"]) == (3, 1)
    plant.apply({"a": NONE}, {})
    assert (plant.state["a"], plant.state["b"]) == (1.5, 1)


def test_noise_is_seeded_and_has_its_size():
    def readings(seed, process=0.0, measurement=0.0):
        plant = LinearPlant(
            {"x": LinearPart({"x": 0 * ONE})},
            {"x": [0]},
            1,
            continuous=False,
            noise=Noise(process, measurement, seed),
        )
        return np.array([plant.apply({"x": NONE}, {}) or plant.measure()["x"] for _ in range(1500)])

    np.testing.assert_array_equal(readings(1, 0.3), readings(1, 0.3))
    assert (readings(1, 0.3) != readings(2, 0.3)).all()
    assert readings(1, 0.3, {"x": [0.4]}).std() == pytest.approx(0.5, rel=0.06)


def test_an_ode_plant_follows_its_closed_form():
    plant = OdePlant(lambda t, x, u, d: {"p": -(x["p"] ** 2)}, {"p": [1]}, 0.5)
    for _ in range(6):
        plant.apply({"p": NONE}, {})
    assert plant.measure()["p"] == pytest.approx(1 / 4, rel=1e-7)


def test_the_tanks_rest_near_the_published_levels():
    plant = QuadrupleTank({"a": [5, 5], "b": [5, 5]}, 200)
    for _ in range(10):
        plant.apply({"a": np.array([3.15]), "b": np.array([3.15])}, {})
    np.testing.assert_allclose([plant.state["a"], plant.state["b"]], [[12.6, 4.8], [13.0, 4.9]], atol=0.2)


PLANT_CODE = """
import numpy as np

def slopes(t, x, u, d, drag):
    return {"cart": u["cart"] - drag * x["cart"] * np.abs(x["cart"])}

class Integrator:
    def __init__(self, start):
        self.x = start

    def measure(self):
        if 0.6 < self.x < 0.7:
            raise TimeoutError("the sensor is out")
        return {"cart": [self.x]}

    def apply(self, inputs, disturbances):
        self.x += inputs["cart"][0]
"""


def own_plant(tmp_path, **plant):
    (tmp_path / "mine.py").write_text(PLANT_CODE)
    cart = {"A": 0, "B": 1, "Q": 1, "R": 0.01, "x_ref": 1, "u_max": 0.22}
    project = {
        "sample_time": 1,
        "horizon": 5,
        "time": "continuous",
        "subsystems": {"cart": cart},
        "plant": plant,
    }
    netdmpc.Network.from_dict(project).save(tmp_path / "project.toml")
    return netdmpc.load(tmp_path / "project.toml")


def test_a_project_can_name_its_own_equations(tmp_path):
    run = netdmpc.simulate(
        own_plant(tmp_path, type="ode", source="mine.py:slopes", options={"drag": 0.1}), 80, offset_free=True
    )
    assert (run.x["cart"][-1], run.u["cart"][-1]) == (
        pytest.approx(1, abs=1e-4),
        pytest.approx(0.1, abs=1e-4),
    )


def test_a_project_can_name_its_own_class_and_a_failed_reading_is_a_missing_one(tmp_path):
    run = netdmpc.simulate(
        own_plant(tmp_path, type="python", source="mine.py:Integrator", options={"start": 0.0}), 12
    )
    assert list(run.status["cart"][2:5]) == ["solved", "estimated", "solved"]
    assert run.x["cart"][-1] == pytest.approx(1, abs=1e-4)
    assert any("the sensor is out" in event.get("detail", "") for event in run.events)


def test_plant_code_that_fails_to_load_is_bad_input(tmp_path):
    with pytest.raises(netdmpc.InputError, match=r"project.toml: plant.source: .*nothing"):
        netdmpc.simulate(own_plant(tmp_path, type="python", source="mine.py:nothing"), 1)


def test_a_project_with_noise_repeats_by_its_seed():
    def final(seed):
        plant = {"seed": seed, "process_noise": 1e-4, "measurement_noise": {"area1": [1e-4, 0, 0, 0]}}
        return (
            netdmpc.simulate(netdmpc.Network.from_dict(example("power", plant=plant)), 5)
            .x["area1"][-1]
            .tolist()
        )

    assert final(1) == final(1) != final(2)
