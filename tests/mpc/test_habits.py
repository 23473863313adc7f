"""What Python users expect: labels, masks, copies and worker processes."""

import copy
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest

import netdmpc
from netdmpc.project._labels import sendable
from tests import column
from tests.networks import case

NAMES = ["pos", "vel"]


def cart(**keys):
    part = {
        "states": NAMES,
        "inputs": ["push"],
        "A": [[1, 0.5], [0, 1]],
        "B": [0.1, 0.5],
        "Q": [2, 0.1],
        "R": 1,
    }
    project = {"sample_time": 1, "horizon": 6, "time": "discrete", "subsystems": {"cart": part | keys}}
    return netdmpc.Network.from_dict(project)


@pytest.mark.parametrize(
    "measurements",
    [
        {"cart": pd.Series({"vel": 0, "pos": 3})},
        {"cart": {"vel": 0, "pos": 3}},
        {"cart": pd.Series({"when": "noon", "vel": 0, "pos": 3})},
        {"cart": pd.DataFrame({"vel": [0], "pos": [3]})},
        {"cart": pd.DataFrame({"value": [0, 3]}, index=["vel", "pos"])},
        {"cart": pd.Series([3, 0])},
        {"cart": pd.Series({"height": 3, "speed": 0})},
        pd.DataFrame({"cart": {"vel": 0, "pos": 3}}),
        pd.DataFrame({"cart": {"vel": 0, "pos": 3}}).T,
        pd.Series({("cart", "vel"): 0, ("cart", "push"): 1, ("cart", "pos"): 3}),
    ],
)
def test_measurements_are_read_by_name(measurements):
    result = netdmpc.Controller(cart()).step(measurements)
    assert result.status == "solved" and result.estimate["cart"].tolist() == [3, 0]


@pytest.mark.parametrize(
    "value",
    [
        np.ma.array([3, 99], mask=[0, 1]),
        [3, np.ma.masked],
        {"pos": 3},
        {"vel": None, "pos": 3},
        pd.Series({"vel": pd.NA, "pos": 3}, dtype="Float64"),
        pd.Series([3, pd.NA]),
    ],
)
def test_what_is_masked_or_left_out_is_missing(value):
    controller = netdmpc.Controller(cart(u_min=0, u_max=0))
    controller.step({"cart": [0, 1]})
    result = controller.step({"cart": value})
    assert result.status == "estimated" and result.estimate["cart"].tolist() == [3, 1]


@pytest.mark.parametrize("value", [{"pos": 3, "vell": 0}, pd.Series({"pos": 3, "vell": 0})])
def test_a_mistyped_name_is_refused(value):
    with pytest.raises(netdmpc.InputError, match=r"'cart' names 'vell'.*did you mean 'vel'"):
        netdmpc.Controller(cart()).step({"cart": value})


LABELLED = [
    ("x_ref", pd.Series({"vel": 0, "pos": 3}), [3, 0]),
    ("x_ref", pd.DataFrame({"vel": [0, 0], "pos": [3, 4]}), [[3, 0], [4, 0]]),
    ("x_ref", {"pos": [3, 4]}, [[3, 0], [4, 0]]),
    ("x_max", {"vel": 0.1}, [np.inf, 0.1]),
    ("x_max", np.ma.array([0, 0.1], mask=[1, 0]), [np.inf, 0.1]),
    ("u_price", pd.Series([1.0, -2.0], index=[7, 8]), [[1], [-2]]),
    ("u_price", [1, -2], [[1], [-2]]),
    ("Q", pd.Series({"vel": 5, "pos": 1}), [1, 5]),
    ("Q", pd.DataFrame([[5, 1], [1, 2]], NAMES[::-1], NAMES[::-1]), [[2, 1], [1, 5]]),
    ("A", pd.DataFrame([[0.9, 0], [0.4, 1]], NAMES[::-1], NAMES[::-1]), [[1, 0.4], [0, 0.9]]),
    ("B", pd.DataFrame({"push": {"vel": 2, "pos": 1}}), [1, 2]),
    ("B", {"vel": {"push": 2}}, [0, 2]),
    ("B", pd.Series({"vel": 2, "pos": 1}), [1, 2]),
    ("x_soft", {"linear": pd.Series({"vel": 2, "pos": 1})}, {"linear": [1, 2]}),
]


@pytest.mark.parametrize(("key", "labelled", "plain"), LABELLED)
def test_projects_and_changes_are_read_by_name(key, labelled, plain):
    assert cart(**{key: labelled}).to_dict() == cart(**{key: plain}).to_dict()
    wanted = netdmpc.Controller(cart(**{key: plain})).step({"cart": [-1, 0]}).cost
    for value in (labelled, sendable(labelled)):
        controller = netdmpc.Controller(cart())
        controller.set("cart", **{key: value})
        assert controller.step({"cart": [-1, 0]}).cost == pytest.approx(wanted)


def test_a_change_by_name_leaves_the_other_signals_as_they_are():
    controller = netdmpc.Controller(cart(x_ref=[[1, 0], [2, 0], [3, 0]]))
    controller.step({"cart": [0, 0]})
    controller.set("cart", x_ref={"vel": 1}, Q={"vel": 4})
    wanted = netdmpc.Controller(cart(x_ref=[[2, 1], [3, 1]], Q=[2, 4])).step({"cart": [0, 0]})
    assert controller.step({"cart": [0, 0]}).cost == pytest.approx(wanted.cost)


def test_a_copy_goes_on_with_the_warm_start_and_leaves_the_original_alone():
    network = netdmpc.Network.from_dict(case("platoon12"))
    controller = netdmpc.Controller(network)
    cold = controller.step(network.x0)
    states, twin = {name: x[1] for name, x in cold.states.items()}, copy.deepcopy(controller)
    copy.copy(controller).set(network.names[0], R=50)
    copied, original = twin.step(states), controller.step(states)
    assert copied.exchanges < cold.exchanges / 4
    assert copied.cost == pytest.approx(original.cost, rel=1e-9)


def test_a_worker_process_goes_on_with_the_estimates_the_dead_time_and_the_changes():
    network = netdmpc.Network.from_dict(column.column(control={"offset_free": True}))
    controller, plant = netdmpc.Controller(network), column.Column(gains=1.2)
    for _ in range(9):
        plant.apply(controller.step(plant.measure()).u, {"top": [0]})
    controller.set("top", Qy=3)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        there = pool.submit(controller.step, plant.measure()).result()
    np.testing.assert_allclose(there.inputs["top"], controller.step(plant.measure()).inputs["top"], atol=1e-9)
