"""The column, and its plant."""

import runpy

import numpy as np
import pytest

import netdmpc
from netdmpc import examples
from netdmpc.net._codec import pack, unpack
from netdmpc.runs._assessment import assess
from tests.processes import example

Column = runpy.run_path(str(examples.path("column").with_name("column-plant.py")))["Column"]


def final_error(run):
    return max(abs(run.y[end][-1, 0] - target) for end, target in (("top", 96.8), ("bottom", 0.5)))


def test_the_column_ends_on_target_despite_wrong_gains_and_an_unknown_feed():
    run = netdmpc.simulate(netdmpc.load(examples.path("column")), 200)
    found = assess(run)
    assert run.summary["solved_steps"] == 200 and final_error(run) < 1e-3
    assert run.y["bottom"][45:].max() > 0.7, "the feed does upset it"
    assert not found.breaches and not any(bad.any() for bad in found.bad_input.values())


def test_without_offset_free_an_error_stays():
    project = example("column", control={})
    plant = Column(**project["plant"]["options"])
    assert final_error(netdmpc.simulate(netdmpc.Network.from_dict(project), 200, plant=plant)) > 0.05


@pytest.mark.parametrize("sample_time", [60, 120, 77])
def test_the_plant_gives_the_exact_step_responses_across_a_restart(sample_time):
    plant, seen = Column(sample_time, 1.2, 0.3, 0), []
    for step in range(20):
        if step == 3:
            snapshot, plant = unpack(pack(plant.snapshot())), Column(sample_time, 1.2, 0.3, 0)
            plant.restore(snapshot)
        seen.append(plant.measure()["top"] + plant.measure()["bottom"])
        plant.apply({"top": [1.95 + 0.1], "bottom": [1.71 - 0.2]}, {})

    def response(gain, time_constant, delay):
        minutes = np.arange(20) * sample_time / 60
        return 1.2 * gain * (1 - np.exp(-np.maximum(minutes - delay, 0) / time_constant))

    top = 0.1 * response(12.8, 16.7, 1) - 0.2 * response(-18.9, 21, 3) + 0.3 * response(3.8, 14.9, 8.1)
    bottom = 0.1 * response(6.6, 10.9, 7) - 0.2 * response(-19.4, 14.4, 3) + 0.3 * response(4.9, 13.2, 3.4)
    np.testing.assert_allclose(seen, np.column_stack([96 + top, 0.5 + bottom]), atol=1e-12)
