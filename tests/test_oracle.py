"""The oracle finds the known optima, and tells a wrong answer from a right one."""

from types import SimpleNamespace

import numpy as np
import pytest

from tests import oracle
from tests.hard_problems import hard_project
from tests.networks import case, expected, featured_project
from tests.reference import optimum, relative_error

SMALL = [
    *("aircraft", "power4", "tanks", "shared-supply", "unreachable", "rod6", "rod8", "rod30"),
    *("tiny-R", "huge-Qf", "large-penalty", "unstable", "unreachable-end", "unreachable-inputs"),
]


def answer(status, inputs=None):
    return SimpleNamespace(status=status, inputs=inputs)


def integrator(horizon=4, **keys):
    part = {"A": [[1]], "B": [[1]], "Q": 1, "R": 1, "u_min": -1, "u_max": 1} | keys
    return {"sample_time": 1, "horizon": horizon, "time": "discrete", "subsystems": {"p": part}}


@pytest.mark.parametrize("name", SMALL)
def test_the_cases_have_their_expected_answers(name):
    known, want = oracle.truth(case(name)), expected(name)
    assert known.status == {"solved": "optimal"}.get(want["status"], want["status"])
    if known.status == "optimal":
        assert known.unique
        # Clarabel made the expected plans, and is less exact at the extremes.
        slack = 2e-4 if name in ("huge-Qf", "large-penalty") else 1e-5
        assert relative_error(known.inputs, want["inputs"]) < slack
        assert known.cost == pytest.approx(want.get("cost", known.cost), rel=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_every_feature_is_read_as_the_reference_reads_it(seed):
    project = featured_project(seed)
    known, (status, inputs, cost) = oracle.truth(project), optimum(project)
    assert known.status == status.removesuffix("_inaccurate")
    if known.status == "optimal":
        assert relative_error(known.inputs, inputs) < 1e-5
        assert known.cost == pytest.approx(cost, rel=1e-6)


@pytest.mark.parametrize("seed", [1, 5, 8, 12, 15, 17])
def test_the_truth_does_not_depend_on_the_guess(seed, monkeypatch):
    project = hard_project(seed)
    known = oracle.truth(project)
    monkeypatch.setattr(
        oracle, "_guess", lambda problem, _: (np.zeros(problem.size), [0] * len(problem.hard))
    )
    blind = oracle.truth(project)
    assert blind.status == known.status != "unknown"
    assert (blind.cost or blind.violation) == pytest.approx(known.cost or known.violation, rel=1e-9)


def test_a_plan_is_right_within_the_tolerance_only():
    project, states, u_prev = integrator(R_du=1), {"p": [3.0]}, {"p": [0.5]}
    best = optimum(project, states, {"p": np.array(u_prev["p"])})[1]["p"]
    for result, outcome in [
        (answer("solved", {"p": best * 0.9995}), oracle.RIGHT),
        (answer("solved", {"p": best * 0.998}), oracle.WRONGLY_SOLVED),
        (answer("solved", {"p": best * np.nan}), oracle.WRONGLY_SOLVED),
        (answer("infeasible"), oracle.WRONGLY_INFEASIBLE),
        (answer("iteration_limit"), oracle.UNDECIDED),
    ]:
        assert oracle.judge(project, result, states, u_prev).outcome == outcome


@pytest.mark.parametrize(
    ("margin", "solved", "infeasible"),
    [
        (-1e-7, oracle.RIGHT, oracle.WRONGLY_INFEASIBLE),
        (-1e-12, oracle.RIGHT, oracle.RIGHT),
        (1e-12, oracle.RIGHT, oracle.RIGHT),
        (1e-7, oracle.WRONGLY_SOLVED, oracle.RIGHT),
    ],
)
def test_only_the_very_edge_of_feasibility_may_have_either_verdict(margin, solved, infeasible):
    project = integrator(xf_min=4 * (1 + margin))
    assert oracle.truth(project).status == ("infeasible" if margin > 0 else "optimal")
    assert oracle.judge(project, answer("solved", {"p": np.ones((4, 1))})).outcome == solved
    assert oracle.judge(project, answer("infeasible")).outcome == infeasible


def test_any_of_several_optima_is_right():
    project = integrator(Q=0, R=0, xf_min=2) | {"costs": {"price": {"u": {"p": [[1]]}, "l1": 1}}}
    known = oracle.truth(project)
    assert (known.unique, known.cost) == (False, pytest.approx(2))
    for plan, outcome in [
        ([1, 1, 0, 0], oracle.RIGHT),
        ([0, 0.5, 0.5, 1], oracle.RIGHT),
        ([1, 1, 0.1, 0], oracle.WRONGLY_SOLVED),
        ([2, 0, 0, 0], oracle.WRONGLY_SOLVED),
        ([1, 0.5, -0.5, 0], oracle.WRONGLY_SOLVED),
    ]:
        assert oracle.judge(project, answer("solved", {"p": plan}), known=known).outcome == outcome
