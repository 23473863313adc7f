"""Problems whose optimum is known."""

import json
import weakref

import numpy as np
import pytest
from scipy import linalg

import netdmpc
from netdmpc.solver.metrics._factors import SparseFactor
from tests.networks import ALL_CASES, CASES, case, expected
from tests.processes import cli
from tests.reference import optimum, relative_error

FEASIBLE = sorted(file.stem for file in CASES.glob("*.toml") if file.stem != "unreachable")


def solve(project, **settings):
    network = netdmpc.Network.from_dict(project)
    return netdmpc.Controller(network, **settings).step(network.x0)


@pytest.mark.parametrize("name", ALL_CASES)
def test_default_settings_give_the_expected_result(name):
    result, want = solve(case(name)), expected(name)
    assert result.status == want["status"]
    if "inputs" in want and want.get("unique", True):
        # For this penalty Clarabel's own plan is off by 1.4e-4, as the oracle shows.
        assert relative_error(result.inputs, want["inputs"]) < (2e-4 if name == "large-penalty" else 1e-4)
    if "cost" in want:
        assert result.cost == pytest.approx(want["cost"], rel=1e-4)


@pytest.mark.parametrize("name", FEASIBLE)
def test_overlap_gives_the_expected_inputs(name):
    result = solve(case(name), metric="overlap")
    assert result.status == "solved" and relative_error(result.inputs, expected(name)["inputs"]) < 1e-4
    assert result.exchanges <= (200 if name == "grid30" else 2500)


@pytest.mark.parametrize("name", ["power4", "tanks", "shared-supply"])
def test_the_reference_used_by_other_tests_gives_them_too(name):
    assert relative_error(optimum(case(name))[1], expected(name)["inputs"]) < 1e-5


@pytest.mark.parametrize("tolerance", [1e-2, 1e-7])
@pytest.mark.parametrize("name", FEASIBLE)
@pytest.mark.parametrize("metric", ["tree", "overlap"])
def test_the_tolerance_is_kept(metric, name, tolerance):
    result = solve(case(name), metric=metric, tolerance=tolerance)
    assert result.status == "solved"
    assert relative_error(result.inputs, expected(name)["inputs"]) < 10 * tolerance


def test_a_riccati_terminal_weight_gives_the_lqr_law():
    a, b, q, r = np.array([[1.1, 0.3], [0, 0.9]]), np.array([[0.1], [1.0]]), np.diag([2.0, 1.0]), np.eye(1)
    cost_to_go, x0 = linalg.solve_discrete_are(a, b, q, r), np.array([1.0, -2.0])
    gain = np.linalg.solve(r + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)
    part = {"A": a, "B": b, "Q": q, "R": r, "Qf": "riccati", "x0": x0}
    result = solve(
        {"sample_time": 1, "horizon": 3, "time": "discrete", "subsystems": {"only": part}}, tolerance=1e-8
    )
    np.testing.assert_allclose(result.u["only"], -gain @ x0, rtol=1e-7)
    assert result.cost == pytest.approx(x0 @ cost_to_go @ x0 / 2, rel=1e-7)


def test_solve_prints_one_json_object():
    answer = json.loads(cli("solve", CASES / "power4.toml", "--json").stdout)
    assert set(answer) == {"status", "iterations", "exchanges", "cost", "inputs", "states"}
    assert np.shape(answer["states"]["area1"]) == (16, 4)
    assert relative_error(answer["inputs"], expected("power4")["inputs"]) < 1e-4


def test_solve_tells_of_infeasibility_and_exits_1():
    answer = json.loads(cli("solve", CASES / "unreachable.toml", "--json", expect=1).stdout)
    assert answer["status"] == "infeasible"
    assert answer["exchanges"] <= 2500
    assert all(word in answer["message"] for word in ("m3", "'x1'", "x_max = 4", "x_soft"))
    assert answer["inputs"]["m3"][0] == [-0.5]


def test_reweighting_lets_go_of_a_sparse_factor_before_it_makes_the_next(monkeypatch):
    monkeypatch.setattr("netdmpc.solver.metrics._factors.MAX_DENSE_ROWS", 4)
    network = netdmpc.Network.from_dict(case("platoon12"))
    controller, made, of = netdmpc.Controller(network, algorithm="parallel"), [], SparseFactor.of

    def watched(strip):
        assert not any(earlier() for earlier in made)
        made.append(weakref.ref(factor := of(strip)))
        return factor

    monkeypatch.setattr(SparseFactor, "of", watched)
    result = controller.step(network.x0)
    assert len(made) > 2 and relative_error(result.inputs, expected("platoon12")["inputs"]) < 1e-4


@pytest.mark.parametrize("metric", ["tree", "overlap"])
@pytest.mark.parametrize("target", [-1.0, 0.0, 0.5, 2.0, 3.0])
@pytest.mark.parametrize("sign", [1, -1])
def test_an_l1_cost_is_the_same_wherever_its_kink_lies(metric, target, sign):
    """Beside, on and between the ends of the row's range, 0 to 2."""
    part = {"A": [[0.9]], "B": [[1, 0.5]], "Q": 1, "R": 0.1, "x_ref": 4, "x0": [1]}
    part |= {"u_min": [0, -1], "u_max": [1, 0]}
    cost = {"u": {"a": [[sign, -sign]]}, "l1": 1.5, "target": sign * target}
    project = {
        "sample_time": 1,
        "horizon": 8,
        "time": "discrete",
        "subsystems": {"a": part},
        "costs": {"c": cost},
    }
    result = solve(project, metric=metric)
    assert result.status == "solved" and relative_error(result.inputs, optimum(project)[1]) < 1e-4
