"""What engineers bring: awkward weights, bounds, units and measurements."""

import copy

import numpy as np
import pytest

import netdmpc
from netdmpc import examples
from tests.mpc.test_cases import solve
from tests.networks import case, expected, featured_project
from tests.processes import example
from tests.reference import optimum, relative_error, weight


def cart(horizon=8, **keys):
    part = {"A": [[1, 0.5], [0, 1]], "B": [[0.125], [0.5]], "Q": 1, "R": 0.1, "x0": [2, 0]} | keys
    return {"sample_time": 0.5, "horizon": horizon, "time": "discrete", "subsystems": {"cart": part}}


def controller_of(project, **settings):
    return netdmpc.Controller(netdmpc.Network.from_dict(project), **settings)


TURN = np.array([[0.6, -0.8], [0.8, 0.6]])
AWKWARD = {
    "an eigenvalue of -1e-16": cart(Q=TURN @ np.diag([1, -1e-16]) @ TURN.T),
    "a diagonal weight of -1e-16": cart(Q=[1, -1e-16]),
    "an input range without zero": cart(u_min=0.2, u_max=0.9),
    "a state just past its bound": cart(x0=[1.01, -0.1], x_max=[1, 9], x_ref=[3, 0], u_min=-1, u_max=1),
    "only a rate weight": cart(R=0, R_du=0.3),
    "no input weight at all": cart(R=0, u_min=-1, u_max=1),
    "rate limits on several inputs": cart(
        B=[[0.1, 0], [0.5, 0.2]], du_min=[-0.1, -0.3], du_max=[0.2, 0.05], u_prev=[0.4, -0.2]
    ),
    "horizon 1": cart(horizon=1, R_du=1, Qf=[[3, 1], [1, 2]], du_min=-0.2),
    "a terminal equality": cart(xf_min=0, xf_max=0, u_min=-1, u_max=1),
    "a pinned input": cart(B=[[0.1, 0], [0.5, 0.2]], u_min=[0.1, -5], u_max=[0.1, 5]),
    "a tiny weight with an active bound": cart(Q=[1, 1e-10], x_min=[-9, -0.3]),
    "previews": cart(
        x_ref=[[0, 0], [0, 0], [1, 0], [2, 0]],
        u_max=[[1], [0.1], [0.5]],
        E=[[0], [1]],
        disturbance=[[0], [0.2]],
    ),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_problems_agree_with_clarabel(name):
    result = solve(AWKWARD[name])
    assert result.status == "solved"
    assert relative_error(result.inputs, optimum(AWKWARD[name])[1]) < 1e-3


def test_the_applied_input_obeys_its_rate_limit_exactly():
    controller, last = controller_of(cart(du_min=-0.1, du_max=0.1), tolerance=1e-2), 0.0
    for position in (2, -2, 5, 5, -7):
        u = controller.step({"cart": [position, 0]}).u["cart"][0]
        assert last - 0.1 <= u <= last + 0.1
        last = u


def test_a_plant_at_rest_stays_there_cold_or_warm():
    controller, rest = controller_of(cart()), {"cart": [0, 0]}
    cold = controller.step(rest)
    assert (cold.status, cold.iterations, cold.u["cart"]) == ("solved", 2, 0)
    controller.step({"cart": [1, 1]})
    warm = controller.step(rest)
    assert warm.status == "solved" and abs(warm.u["cart"]) < 1e-9


def test_a_plant_at_its_operating_point_stays_there():
    project = example("tanks", events=[])
    np.testing.assert_allclose(solve(project).inputs["left"], 3.15, atol=1e-9)


def test_a_feasible_step_after_an_infeasible_one_solves_as_if_nothing_had_happened():
    network = netdmpc.Network.from_dict(case("unreachable"))
    calm = {name: x / 10 for name, x in network.x0.items()}
    controller = netdmpc.Controller(network)
    failed = controller.step(network.x0)
    assert failed.status == "infeasible" and failed.iterations < 500
    assert all(abs(u) <= 0.5 for u in failed.u.values())
    after, fresh = controller.step(calm), netdmpc.Controller(network).step(calm)
    assert (after.status, after.iterations) == ("solved", fresh.iterations)
    assert relative_error(after.inputs, fresh.inputs) < 1e-13


@pytest.mark.parametrize(
    ("project", "blamed", "miss", "advice"),
    [
        (
            cart(horizon=2, xf_max=[0, 9], u_min=-0.1),
            "cart: the state 'x1' cannot stay below xf_max = 0",
            1.95,
            "lengthen the horizon",
        ),
        (
            cart(x_min=[-9, 1], u_max=0.5),
            "cart: the state 'x2' cannot stay above x_min = 1 at t = 1",
            0.75,
            "x_soft",
        ),
        (
            cart(u_max=1) | {"constraints": {"push": {"u": {"cart": 1}, "min": 2}}},
            "constraint 'push'",
            1,
            "widen the input bounds",
        ),
        (cart(u_min=1, du_max=0.1), "cart: the input 'u1'", 0.9, "u_prev"),
    ],
)
def test_infeasibility_names_the_bound_to_blame(project, blamed, miss, advice):
    result = solve(project)
    assert result.status == "infeasible" and blamed in result.message
    assert f"misses it by up to {miss:g};" in result.message and advice in result.message
    assert ("x_soft" in result.message) == (advice == "x_soft")
    part = project["subsystems"]["cart"]
    assert part.get("u_min", -np.inf) <= result.u["cart"] <= part.get("u_max", np.inf)


@pytest.mark.parametrize("missing", [[np.nan, 0.3], [np.inf, np.nan], None])
def test_a_missing_measurement_is_predicted_and_never_called_solved(missing):
    controller = controller_of(cart(u_min=-1, u_max=1))
    first = controller.step({"cart": [2, 0]})
    result = controller.step({"cart": missing})
    assert result.status == "estimated" and "cart" in result.message
    assert result.states["cart"][0, 0] == first.states["cart"][1, 0]
    assert -1 <= result.u["cart"] <= 1
    assert controller.step({"cart": [1, 0]}).status == "solved"


def test_an_absurd_measurement_gives_a_safe_input_and_does_no_lasting_harm():
    controller = controller_of(cart(u_min=-1, u_max=1, u_safe=0.25))
    result = controller.step({"cart": [1e300, -1e300]})
    assert (result.status, result.u["cart"]) == ("numerical_error", 0.25)
    assert controller.step({"cart": [1, 0]}).status == "solved"


@pytest.mark.parametrize("project", [cart(), cart(R=0, R_du=1, u_min=-1, u_max=1, x_max=5)])
def test_states_of_any_size_give_a_finite_input(project):
    controller = controller_of(project, max_iterations=300)
    for exponent in range(-320, 308, 7):
        result = controller.step({"cart": [10.0**exponent, 0]})
        assert np.isfinite(result.u["cart"]).all()
        assert result.status == "solved" or exponent > 0


def test_a_measurement_may_be_a_column_or_a_row():
    plans = [
        controller_of(cart()).step({"cart": x}).inputs["cart"]
        for x in ([2, 1], [[2], [1]], np.array([[2, 1]]))
    ]
    np.testing.assert_array_equal(plans[0], plans[1])
    np.testing.assert_array_equal(plans[0], plans[2])


@pytest.mark.parametrize(
    ("measurements", "told"),
    [
        ({"cart": [1, 2, 3]}, "2 entries"),
        ({}, "left out"),
        ({"cart": [1, 2], "kart": 1}, "did you mean"),
        ({"cart": "ab"}, "numbers"),
    ],
)
def test_a_wrong_measurement_is_refused(measurements, told):
    with pytest.raises(ValueError, match=told):
        controller_of(cart()).step(measurements)


def test_an_iteration_limit_is_told_and_the_input_is_in_bounds():
    result = solve(case("masses20"), max_iterations=3)
    assert (result.status, result.iterations) == ("iteration_limit", 3)
    assert all(abs(u) <= 0.5 for u in result.u.values())


def in_other_units(project, index, factor):
    """The same problem with one state of every subsystem multiplied by `factor`."""
    project = copy.deepcopy(project)
    parts = project["subsystems"]
    scale = {name: np.where(np.arange(len(p["A"])) == index, factor, 1.0) for name, p in parts.items()}
    for name, part in parts.items():
        own = scale[name]
        for other, link in {name: part, **part.get("from", {})}.items():
            for key, right in (("A", scale[other]), ("A_self", own), ("B", 1), ("E", 1)):
                if key in link:
                    link[key] = own[:, None] * np.array(link[key]) / right
        for key in part.keys() & {"x0", "x_ref", "x_op", "x_min", "x_max", "xf_min", "xf_max"}:
            part[key] = own * np.array(part[key])
        for key in part.keys() & {"Q", "Qf"}:
            if not isinstance(part[key], str):
                part[key] = weight(part[key], len(own)) / np.outer(own, own)
        if "x_soft" in part:
            part["x_soft"] = {
                key: value / own ** (1 if key == "linear" else 2) for key, value in part["x_soft"].items()
            }
    for rows in (*project.get("constraints", {}).values(), *project.get("costs", {}).values()):
        rows["x"] = {name: np.array(matrix) / scale[name] for name, matrix in rows.get("x", {}).items()}
    return project


PROJECTS = {
    name: case(name)
    for name in ("grid30", "grid30-frequency-limit", "tanks", "aircraft", "shared-supply", "unreachable")
}
PROJECTS |= {f"mixed {seed}": featured_project(seed) for seed in range(300, 306)}


@pytest.mark.parametrize("name", PROJECTS)
def test_the_units_of_a_state_change_nothing(name):
    plain = solve(PROJECTS[name])
    for index, factor in ((0, 1e3), (0, 1e-3), (1, 1e3), (1, 1e-3)):
        scaled = solve(in_other_units(PROJECTS[name], index, factor))
        assert scaled.status == plain.status
        assert scaled.iterations == pytest.approx(plain.iterations, rel=0.2)
        assert plain.status != "solved" or relative_error(scaled.inputs, plain.inputs) < 2e-4


def test_a_bound_of_1e20_is_none():
    free, huge = solve(cart()), solve(cart(x_min=-1e20, x_max=1e20, u_min=-1e20, u_max=1e20))
    assert huge.iterations == free.iterations
    np.testing.assert_array_equal(huge.inputs["cart"], free.inputs["cart"])


@pytest.mark.parametrize("far", [1e4, 1e7, 1e12, 1e18])
@pytest.mark.parametrize("name", ["platoon12", "water14", "zones14"])
def test_a_bound_that_stands_for_none_changes_nothing(name, far):
    project = case(name)
    for part in project["subsystems"].values():
        for key, side in (("x_min", -far), ("x_max", far), ("du_min", -far), ("du_max", far)):
            given = part.get(key, side)
            part[key] = [side if value is None else value for value in given] if np.ndim(given) else given
    result = solve(project)
    assert result.status == "solved" and relative_error(result.inputs, expected(name)["inputs"]) < 1e-4


def test_set_changes_targets_and_bounds_without_a_new_metric():
    controller = controller_of(cart())
    metric = controller._planner.islands[0].shard.method.metric
    changes = {"x_ref": [[2, 0], [2, 0], [3, 0]], "u_max": 0.3, "x_min": [-9, -0.1]}
    controller.set("cart", **changes)
    assert relative_error(controller.step({"cart": [2, 0]}).inputs, optimum(cart(**changes))[1]) < 1e-3
    later = cart(**changes | {"x_ref": changes["x_ref"][1:]})
    assert relative_error(controller.step({"cart": [2, 0]}).inputs, optimum(later)[1]) < 1e-3
    assert controller._planner.islands[0].shard.method.metric is metric


@pytest.mark.parametrize(
    ("values", "told"),
    [
        ({"u_min": 2}, "above u_max"),
        ({"x_op": 2}, "cannot be set"),
        ({"x_ref": np.nan}, "NaN"),
        ({"du_max": 1}, "rate bound"),
    ],
)
def test_a_refused_set_changes_nothing(values, told):
    controller = controller_of(cart(u_max=1))
    with pytest.raises(netdmpc.InputError, match=told):
        controller.set("cart", u_ref=5, **values)
    assert relative_error(controller.step({"cart": [2, 0]}).inputs, solve(cart(u_max=1)).inputs) == 0


@pytest.mark.parametrize("input_weight", [0, 0.05])
def test_offset_free_tracking_removes_the_error_on_the_nonlinear_tanks(input_weight):
    project = example("tanks")
    for part in project["subsystems"].values():
        part["R"] = input_weight
    network = netdmpc.Network.from_dict(project)
    errors = [
        abs(netdmpc.simulate(network, 500, offset_free=on).x["left"][-1, 0] - 15.5) for on in (True, False)
    ]
    assert errors[0] < 2e-3 < 0.05 < errors[1]


def test_delay_compensation_gives_the_undelayed_law_one_step_ahead():
    project = cart(u_min=-1, u_max=1, u_prev=0.3, R_du=0.2, du_min=-0.5)
    delayed = netdmpc.simulate(
        netdmpc.Network.from_dict(project | {"plant": {"delay": True}}), 12, delay_compensation=True
    )
    ahead = copy.deepcopy(project)
    ahead["subsystems"]["cart"]["x0"] = delayed.x["cart"][1]
    np.testing.assert_allclose(delayed.x["cart"][1], [2 + 0.125 * 0.3, 0.15])
    np.testing.assert_allclose(
        delayed.u["cart"], netdmpc.simulate(netdmpc.Network.from_dict(ahead), 12).u["cart"], atol=1e-3
    )


@pytest.mark.parametrize("name", examples.NAMES)
def test_each_example_runs_solved(name):
    run = netdmpc.simulate(netdmpc.load(examples.path(name)), 70)
    assert run.summary["solved_steps"] == 70
    if name == "platoon":
        gaps = [20 + run.x[f"car{k}"][:, 0] - run.x[f"car{k + 1}"][:, 0] for k in range(1, 5)]
        assert np.min(gaps[0][30:]) == pytest.approx(12, abs=0.02)
    if name == "building":
        assert sum(run.u.values()).max() == pytest.approx(11, abs=1e-2)
        assert run.x["north"][20, 0] > run.x["north"][4, 0] + 1, "it heats ahead of the morning"
