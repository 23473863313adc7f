"""The filter, dead time and collocation with a process for each subsystem."""

import numpy as np
import pytest
import tomlkit

import netdmpc
from tests import column
from tests.filters import estimates_of, noisy_masses
from tests.processes import assert_same_trajectory, cli, write


def test_the_column_ends_with_no_offset_though_its_gains_are_off(tmp_path):
    plant = {
        "type": "python",
        "source": f"{column.__file__}:Column",
        "options": {"gains": 1.2, "feed_at": 40},
    }
    file = write(tmp_path / "column.toml", column.column(control={"offset_free": True}, plant=plant))
    cli("run", file, "--steps", 240, "--out", tmp_path / "run")
    run = netdmpc.load_run(tmp_path / "run")
    assert run.summary["solved_steps"] == 240 and np.abs(run.y["bottom"][45:80]).max() > 0.1
    assert [run.y[name][-1, 0] for name in ("top", "bottom")] == pytest.approx([1, 0], abs=1e-3)
    assert_same_trajectory(run, netdmpc.simulate(netdmpc.load(file), 60), steps=60)


@pytest.mark.parametrize("arguments", [[], ["--processes", 2]], ids=str)
def test_processes_give_the_estimates_of_one_process(arguments, tmp_path):
    project = noisy_masses(5, every=2, discretisation="collocation", control={"delay_compensation": True})
    first, second, *_ = project["subsystems"].values()
    first["input_delay"] = 0.3
    second |= {"outputs": ["pull"], "C": [[-1, 0]], "measured": ["pull"], "Qy": 2}
    second["from"]["m00"] |= {"C": [[1, 0]], "B": [0, 0.2]}
    project["events"] = [
        {"step": 3, "subsystem": "m04", "action": "unplug"},
        {"step": 5, "subsystem": "m01", "set": {"Qy": 9, "C": [[-1, 0.1]]}},
        {"step": 7, "subsystem": "m04", "action": "plug"},
    ]
    file = write(tmp_path / "masses.toml", project)
    cli("run", file, "--steps", 12, "--out", tmp_path / "run", *arguments)
    run, alone = netdmpc.load_run(tmp_path / "run"), netdmpc.simulate(netdmpc.load(file), 12)
    assert run.summary["solved_steps"] == 12
    assert_same_trajectory(run, alone)
    np.testing.assert_allclose(estimates_of(run), estimates_of(alone), atol=1e-9)


@pytest.mark.parametrize(
    "fault",
    [
        {"kind": "kill", "subsystem": "m01"},
        {"kind": "cut", "subsystems": ["m01", "m02"]},
        {"kind": "kill", "process": "gateway"},
    ],
    ids=lambda fault: "-".join(map(str, fault.values())),
)
def test_an_estimate_goes_on_through_a_fault_with_no_bump(fault, tmp_path):
    """Without noise the estimate is the true state. Falling back on x0 or a stale one would miss by 0.5."""
    project = noisy_masses(3, process=0, measurement=0, tuned=False, control={"offset_free": True})
    project["discretisation"] = "collocation"
    for k, part in enumerate(project["subsystems"].values()):
        part |= {"x0": [(-1) ** k, 0], "u_min": -0.1, "u_max": 0.1, "input_delay": 0.5}
    write(tmp_path / "masses.toml", project)
    drill = {"project": "masses.toml", "steps": 30, "realtime": False, "timeout": 1.0}
    (tmp_path / "drill.toml").write_text(tomlkit.dumps(drill | {"faults": [fault | {"step": 3, "until": 9}]}))
    cli("drill", tmp_path / "drill.toml", "--out", tmp_path / "run")
    run = netdmpc.load_run(tmp_path / "run")
    for name, estimate in run.x_estimate.items():
        positions = run.measured[name][:, 0]
        assert np.abs(estimate[:, 0] - positions).max() < 0.02
        assert np.abs(estimate[1:-1, 1] - (positions[2:] - positions[:-2]) / 0.4).max() < 0.08
