"""Wild, stuck and missing measurements."""

import numpy as np
import pytest

import netdmpc
from netdmpc import examples
from netdmpc.gateway._plants import build_plant
from netdmpc.model._scenario import Scenario

FAULT_CODES = (32767, -999.9, 3.4e38)


def tank(sensors=None, **keys):
    part = {"states": ["level"], "A": 0.9, "B": 1, "Q": 1, "R_du": 1, "x0": 5, "x_ref": 5, "u_prev": 0.5}
    part |= {"x_min": 0, "x_max": 10, "u_min": 0, "u_max": 2, "du_min": -0.1, "du_max": 0.1, "u_safe": 0.2}
    part |= keys | ({"sensors": sensors} if sensors else {})
    project = {"sample_time": 1, "horizon": 4, "time": "discrete", "subsystems": {"tank": part}}
    return netdmpc.Network.from_dict(project)


class Replay:
    def __init__(self, samples):
        self.samples, self.inputs = iter(samples), []

    def measure(self):
        return {"tank": next(self.samples)}

    def apply(self, inputs, _disturbances):
        self.inputs.append(inputs["tank"][0])


def statuses(network, samples):
    """In a closed loop and from a `Controller`, which must agree."""
    controller, run = (
        netdmpc.Controller(network),
        netdmpc.simulate(network, len(samples), plant=Replay(samples)),
    )
    results = [controller.step({"tank": sample}) for sample in samples]
    assert [result.status for result in results] == list(run.status["tank"])
    np.testing.assert_allclose([result.u["tank"] for result in results], run.u["tank"])
    return "".join({"solved": ".", "safe_input": "S"}.get(s, s[0]) for s in run.status["tank"]), run


@pytest.mark.parametrize(
    ("sensors", "samples", "wanted"),
    [
        (None, [5, 32767, 5, -999.9, 3.4e38, 5], ".e.ee."),
        (None, [5, 9.9, 0.1, 30, 5], "...i."),
        (None, [5, 300, 300, 300, 300, 5, 300], ".eeii.e"),
        (None, [5, *[3.4e38] * 6, 5], ".eeeeSS."),
        (None, [32767, 5], "u."),
        (None, [None] * 6 + [5, None], "uuuuSS.e"),
        ({"min": 1, "max": 8}, [5, 8.1, 0.9, 8], ".ee."),
        ({"max": 1000}, [5, 900], ".i"),
        ({"max_jump": 1}, [5, 7.5, 5.5, 8, 8, 8], ".e.ee."),
        ({"stuck_steps": 2}, [5, 5, 5, 5, 5.01], "..ee."),
        ({"missing_steps": {"level": 0}}, [5, None, 5], ".S."),
        ({"missing_steps": np.inf}, [None] * 7, "eeeeeee"),
    ],
)
def test_which_samples_are_believed(sensors, samples, wanted):
    assert statuses(tank(sensors), samples)[0] == wanted


def test_an_unmeasured_plant_is_left_alone_and_then_ramped_to_its_safe_input():
    _, run = statuses(tank(x0=0), [None] * 8)
    np.testing.assert_allclose(run.u["tank"][:, 0], [0.5] * 4 + [0.4, 0.3, 0.2, 0.2])
    lost = [(event["step"], event["detail"]) for event in run.events if event["event"] == "measurement_lost"]
    assert lost == [(4, "tank: 'level' is missing")]


def test_a_large_move_that_the_model_foresaw_is_no_fault():
    part = {"A": 0.5, "B": 1e6, "Q": 1, "R": 1, "u_min": 1}
    network = netdmpc.Network.from_dict(
        {"sample_time": 1, "horizon": 3, "time": "discrete", "subsystems": {"p": part}}
    )
    assert netdmpc.simulate(network, 4).summary["solved_steps"] == 4


class Spoiled:
    """The project's own plant, with one sample replaced."""

    def __init__(self, network, step=None, name=None, index=0, value=0.0):
        self.plant, self.seen = build_plant(Scenario(network._project)), []
        self.apply, self._fault = self.plant.apply, (step, name, index, value)

    def measure(self):
        measured = {name: np.array(values, float) for name, values in self.plant.measure().items()}
        self.seen.append(np.concatenate(list(getattr(self.plant, "state", measured).values())))
        step, name, index, value = self._fault
        if len(self.seen) - 1 == step:
            measured[name][index] = value
        return measured


def harm(name, steps, faults):
    """For each fault, the largest move of a state beside its range: that of its bounds, or of its run."""
    network = netdmpc.load(examples.path(name))
    parts = network._project.subsystems.values()

    def states(*fault):
        netdmpc.simulate(network, steps, plant=(plant := Spoiled(network, *fault)))
        return np.array(plant.seen)

    clean = states()
    kind = "y" if any(part.transfer for part in parts) else "x"
    widths = np.concatenate([p.signals[f"{kind}_max"].at(0) - p.signals[f"{kind}_min"].at(0) for p in parts])
    ranges = np.where(np.isfinite(widths), widths, np.ptp(clean, axis=0))
    return [(np.abs(states(*fault) - clean).max(axis=0) / np.maximum(ranges, 1e-9)).max() for fault in faults]


def sensors_of(name):
    parts = netdmpc.load(examples.path(name))._project.subsystems
    return [(part.name, index) for part in parts.values() for index in range(len(part.measured))]


@pytest.mark.parametrize("name", examples.NAMES)
def test_one_absurd_sample_does_an_example_no_harm(name):
    rng, sensors = np.random.default_rng(1), sensors_of(name)
    faults = [
        (step, *sensors[rng.integers(len(sensors))], code)
        for step, code in zip(rng.permutation([0, 5, 11]), FAULT_CODES, strict=True)
    ]
    assert max(harm(name, 30, faults)) < 0.02


@pytest.mark.parametrize("value", [300, 32767])
def test_offset_free_tracking_recovers_from_a_wrong_value_that_was_believed(value):
    network = netdmpc.load(examples.path("tanks"))
    plant = Spoiled(network)
    sound = plant.measure
    plant.measure = lambda: sound() | ({"left": [value, 5]} if 20 < len(plant.seen) <= 25 else {})
    run = netdmpc.simulate(network, 250, plant=plant)
    assert set(run.status["left"][60:]) == {"solved"} and run.x["left"][-1, 0] == pytest.approx(
        15.5, abs=0.05
    )
