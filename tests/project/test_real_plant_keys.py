"""Outputs, sensors, transfer functions and prices in a project file: bad values, saving, and versions."""

import json

import control
import numpy as np
import pytest

import netdmpc
from netdmpc.process._signature import mismatch, signature_of
from netdmpc.project._loading import keeping
from tests import column
from tests.processes import example, write


def plant(top=None, **keys):
    part = {"states": ["level", "flow"], "inputs": ["valve"], "A": [[0, 1], [0, -1]], "B": [0, 1], "R": 1}
    part |= {"outputs": ["y"], "C": [[1, 0]], "Qy": 1} | keys
    part = {key: value for key, value in part.items() if value is not None}
    return {"sample_time": 1, "horizon": 5, "time": "continuous", "subsystems": {"p": part}} | (top or {})


def transfer(keys=None, **entry):
    project = column.column()
    top = project["subsystems"]["top"]
    top |= keys or {}
    top["transfer"][1] = {
        key: value for key, value in (top["transfer"][1] | entry).items() if value is not None
    }
    return project


def cost(**keys):
    return plant({"costs": {"c": {"u": {"p": [[1]]}} | keys}})


NO_LAG = {"gain": None, "time_constant": None}
BAD = [
    (plant(C=[[1, 0, 0]]), "p.C: is 1×3, but must be any×2"),
    (plant(outputs=["y", "z"]), "p.outputs: has 2 names, but the matrices have 1"),
    (plant(C=None), "p.outputs: has 1 names, but the matrices have 0"),
    (plant(outputs=["level"]), "p: the signal name 'level' is used twice"),
    (plant(C=None, outputs=None, Q=1, Qy=2), "p.Qy: needs outputs"),
    (plant(C=None, outputs=None, Q=1, Qy=None, y_max=2), "p.y_max: needs outputs"),
    (plant(y_op=[1, 2]), "p.y_op: is a list of 2"),
    (plant(Qy=-1), "p.Qy: has the negative weight"),
    (plant(y_ref="high"), "p.y_ref: 'high' is neither a number nor"),
    (plant(y_min=2, y_max=1), "p.y_min: is above y_max for 'y'"),
    (plant(y_soft={}), "p.y_soft: needs linear, quadratic or both"),
    (plant(measured=["levl"]), "p.measured: there is no state or output 'levl'; did you mean 'level'"),
    (plant(measured=["y", "y"]), "p.measured: names 'y' twice"),
    (plant(measured="y"), "p.measured: must be a valid list"),
    (plant(estimator={"process_nois": 1}), "p.estimator.process_nois: unknown key; did you mean"),
    (plant(estimator={"process_noise": -1}), "p.estimator.process_noise: must not be negative"),
    (plant(estimator={"measurement_noise": [1, 2]}), "p.estimator.measurement_noise: is a list of 2"),
    (plant(input_delay=-1), "p.input_delay: must not be negative"),
    (plant(input_delay=1e9), "p.input_delay: is past the limit"),
    (plant({"time": "discrete"}, input_delay=0.5), "p.input_delay: is not a whole number of steps"),
    (plant(move_blocks=[1, 0]), r"p.move_blocks\[1\]: must be greater than or equal to 1"),
    (plant(move_blocks=[1.5]), r"p.move_blocks\[0\]: must be a valid integer"),
    (plant(move_blocks=[2, 3, 1]), "p.move_blocks: the last block would begin beyond the horizon"),
    (plant(u_price=float("inf")), "p.u_price: must be finite"),
    (plant(u_price="prices.csv"), "p.u_price: prices.csv: "),
    (plant(x0={"levl": 1}), "p.x0: names 'levl', which is none of level, flow; did you mean 'level'"),
    (plant({"discretisation": "tustin"}), "discretisation: must be 'held' or 'collocation'"),
    (plant({"discretisation": "held", "time": "discrete"}), "discretisation: is for continuous models"),
    (plant({"plant": {"measurement_noise": {"p": [1, 2]}}}), "plant.measurement_noise: is a list of 2"),
    (cost(target=1), "costs.c: needs l1, l2, price or peak"),
    (cost(l2=-1), "costs.c.l2: must not be negative"),
    (cost(peak=[1, 2]), "costs.c.peak: is a list of 2"),
    (cost(price=[[1, 2]]), "costs.c.price: is 1×2"),
    (
        plant({"constraints": {"c": {"u": {"p": 1}, "min": [[0], [2]], "max": 1}}}),
        "c.min: is above max in row 1 at step 1",
    ),
    (
        plant({"events": [{"step": 1, "subsystem": "costs.c", "set": {"l1": 1}}]}),
        r"events\[0\].subsystem: there is no table",
    ),
    (
        plant({"events": [{"step": 1, "subsystem": "p", "set": {"peak": 1}}]}),
        r"events\[0\].set.peak: cannot be set",
    ),
    (
        plant({"events": [{"step": 1, "subsystem": "p", "set": {"A": [[1e3, 0], [0, 0]]}}]}),
        r"set.A: grows past",
    ),
    (transfer(output="purty"), r"top.transfer\[1\].output: there is no output 'purty'; did you mean"),
    (transfer(input="reflux"), r"top.transfer\[1\].input: there is no input or disturbance of 'bottom'"),
    (transfer(**{"from": "botom"}), r"top.transfer\[1\].from: there is no subsystem 'botom'"),
    (transfer(gian=1), r"top.transfer\[1\].gian: unknown key; did you mean 'gain'"),
    (transfer(gain="big"), r"top.transfer\[1\].gain: must be a valid number"),
    (transfer(output=None), r"top.transfer\[1\].output: is required"),
    (transfer(delay=-1), r"top.transfer\[1\].delay: must be greater than or equal to 0"),
    (transfer(delay=1e12), r"top.transfer\[1\].delay: is past the limit"),
    (transfer(time_constant=-5), r"top.transfer\[1\].time_constant: must be greater"),
    (transfer(time_constant=1e-320), "top.transfer: has time constants that are out of all proportion"),
    (transfer(num=[1]), r"top.transfer\[1\]: needs either gain and time_constant, or num and den"),
    (transfer(**NO_LAG, num=[1]), r"top.transfer\[1\]: needs either"),
    (transfer(**NO_LAG, num=[1, 0, 0], den=[1, 1]), r"top.transfer\[1\]: has a numerator of higher degree"),
    (transfer(**NO_LAG, num=1, den=[0]), r"top.transfer\[1\]: has a denominator of zero"),
    (transfer(**NO_LAG, num=[], den=[1, 1]), r"top.transfer\[1\].num: must be a list of 1 to"),
    (transfer(**NO_LAG, num=1, den=[1, -100]), "top.transfer: grows past all numbers"),
    (transfer({"A": 1}), "top.A: does not go with transfer functions"),
    (transfer({"x_max": 1}), "top.x_max: does not go with transfer functions"),
    (transfer({"outputs": []}), "top.outputs: is required with transfer functions"),
    (transfer({"from": {"bottom": {"B": 1}}}), "top.from.bottom.B: 'top' has transfer functions"),
    (
        transfer() | {"constraints": {"c": {"x": {"top": 1}, "max": 1}}},
        "c.x.top: 'top' has transfer functions",
    ),
    (transfer() | {"plant": {"type": "ode", "source": "a.py:b"}}, "plant.type: gives states"),
]


@pytest.mark.parametrize(("project", "told"), BAD, ids=[told for _, told in BAD])
def test_a_bad_value_is_refused_by_file_key_and_cause(project, told, tmp_path):
    (tmp_path / "p.json").write_text(json.dumps(project))
    with pytest.raises(netdmpc.InputError, match=rf"p\.json: \S*{told}"):
        netdmpc.load(tmp_path / "p.json")


def everything():
    project = column.column(horizon=8, discretisation="collocation")
    tank = plant(
        y_op=3, y_ref=[[3], [4]], y_max=5, y_soft={"linear": 2}, measured=["flow", "y"], input_delay=90.0,
        estimator={"measurement_noise": 0.1}, move_blocks=[1, 2], u_price=[1, -1], u_min=-1, u_max=1,
        x_op=[1, 0],
    )["subsystems"]["p"]  # fmt: skip
    project["subsystems"] |= {
        "tank": tank | {"from": {"top": {"B": [0, 1]}}},
        "drum": {"A": -0.1, "Q": 1, "outputs": ["gap"], "from": {"tank": {"C": [[1, 0]], "C_self": -1}}},
    }
    rows = {"u": {"top": 1, "tank": 1}}
    project["costs"] = {"c": rows | {"l2": 1, "price": [1, 2], "peak": 3, "target": [[0], [0.1]]}}
    project["constraints"] = {"k": rows | {"max": [[2], [1]]}}
    project["events"] = [
        {"step": 1, "subsystem": "costs.c", "set": {"peak": 1, "price": 0.5, "u": {"top": 2}}},
        {
            "step": 2,
            "subsystem": "tank",
            "set": {"Qf": "riccati", "y_soft": {"quadratic": 1}, "y_ref": {"y": 2}},
        },
    ]
    return project


@pytest.mark.parametrize("suffix", ["toml", "json"])
def test_every_new_key_is_saved_whole(suffix, tmp_path):
    network = netdmpc.Network.from_dict(everything())
    again = netdmpc.load(write(tmp_path / f"p.{suffix}", everything()))
    assert again.to_dict() == network.to_dict() and again.to_dict()["format"] == 2
    one, other = netdmpc.simulate(network, 5), netdmpc.simulate(again, 5)
    assert one.summary["solved_steps"] == 5 and one.to_dataframe().equals(other.to_dataframe())
    assert list(one.to_dataframe()["top"]) == ["purity", "reflux"]


def test_a_host_with_one_model_agrees_with_the_broker_unless_its_sensors_differ():
    project = netdmpc.Network.from_dict(everything())._project
    for name in project.subsystems:
        assert mismatch(signature_of(keeping(project, [name])), signature_of(project), set()) is None
    other = everything()
    other["subsystems"]["tank"]["measured"].reverse()
    theirs = signature_of(netdmpc.Network.from_dict(other)._project)
    assert "tank.measured differs" in mismatch(theirs, signature_of(project), set())


@pytest.mark.parametrize("name", ["power5", "tanks", "masses", "platoon"])
def test_a_project_without_new_keys_is_still_format_1(name):
    assert example(name)["format"] == 1


def test_a_state_space_object_brings_its_c_once_outputs_are_spoken_of():
    system = control.ss([[0, 1], [0, -1]], [[0], [1]], [[1, 0]], 0)
    bare = {"A": None, "B": None, "C": None, "outputs": None, "system": system}
    assert netdmpc.Network.from_dict(plant(**bare)).to_dict()["subsystems"]["p"]["C"] == [[1, 0]]
    released = netdmpc.Network.from_dict(plant(**bare, Qy=None, Q=1))
    assert netdmpc.Controller(released).step({"p": np.ones(2)}).status == "solved"
    with pytest.raises(netdmpc.InputError, match="system: has a D that is not zero"):
        netdmpc.Network.from_dict(plant(**bare | {"system": control.ss(system.A, system.B, system.C, 1)}))
