"""The general problem, in one process and in several."""

import json
import subprocess
import sys

import cvxpy as cp
import numpy as np
import pytest

import netdmpc
from netdmpc.general import (
    Ball,
    Box,
    Minimiser,
    OneNorm,
    Part,
    Polytope,
    Prox,
    Quadratic,
    SoftBox,
    Worker,
    solve,
)

KINDS = ["box", "soft box", "polytope", "ball", "1-norm", "own prox"]


def term(kind, size, rng):
    """The term, and how to write it for CVXPY as (cost, constraints). Zero is always inside."""
    c, d = rng.normal(size=(4, size)), rng.uniform(0.2, 0.6, 4)

    def shrink(v, step):
        return v * max(0.0, 1 - step / max(np.linalg.norm(v), 1e-300))

    def soft(s):
        excess = cp.pos(cp.abs(s) - 0.2)
        return 0.5 * cp.sum(excess) + 2 * cp.sum_squares(excess), []

    return {
        "box": (Box(-0.3, 0.4), lambda s: (0, [s >= -0.3, s <= 0.4])),
        "soft box": (SoftBox(-0.2, 0.2, 0.5, 4), soft),
        "polytope": (Polytope(c, d), lambda s: (0, [c @ s <= d])),
        "ball": (Ball(0.6, 0.1), lambda s: (0, [cp.norm2(s - 0.1) <= 0.6])),
        "1-norm": (OneNorm(0.8, 0.1), lambda s: (0.8 * cp.norm1(s - 0.1), [])),
        "own prox": (Prox(shrink, np.linalg.norm), lambda s: (cp.norm2(s), [])),
    }[kind]


def problem(seed, h_kind, g_kind, dense):
    rng, names = np.random.default_rng(seed), ["a", "b", "c"]
    x, parts, cost, constraints = {name: cp.Variable(4) for name in names}, {}, 0, []
    for name, near in zip(names, (["a", "b"], ["a", "b", "c"], ["b", "c"]), strict=True):
        root, q = rng.normal(size=(4, 4)), 3 * rng.normal(size=4)
        hessian = root @ root.T + np.eye(4) if dense else np.diag(rng.uniform(0.5, 4, 4))
        a, b = ({j: rng.normal(size=(rows, 4)) for j in near} for rows in (1, 2))
        (h, write_h), (g, write_g) = term(h_kind, 4, rng), term(g_kind, 2, rng)
        parts[name] = Part(Quadratic(hessian, q), h, a, 0.05, g, b)
        for value, rules in (write_h(x[name]), write_g(sum(b[j] @ x[j] for j in near))):
            cost, constraints = cost + value, constraints + rules
        cost += cp.quad_form(x[name], hessian) / 2 + q @ x[name]
        constraints.append(sum(a[j] @ x[j] for j in near) == 0.05)
    best = cp.Problem(cp.Minimize(cost), constraints).solve(
        solver="CLARABEL", tol_gap_abs=1e-9, tol_gap_rel=1e-9
    )
    return parts, {name: variable.value for name, variable in x.items()}, best


def assert_optimal(solution, x, cost):
    assert solution.status == "solved"
    for name in x:
        np.testing.assert_allclose(solution.x[name], x[name], atol=2e-4)
    assert solution.cost == pytest.approx(cost, abs=1e-4)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize("g_kind", KINDS)
@pytest.mark.parametrize("h_kind", KINDS)
def test_each_kind_of_h_and_g_agrees_with_clarabel(h_kind, g_kind, dense):
    parts, x, cost = problem(KINDS.index(h_kind) + 7 * KINDS.index(g_kind), h_kind, g_kind, dense)
    assert_optimal(solve(parts, tolerance=1e-6), x, cost)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "method",
    [{"algorithm": "parallel"}, *({"metric": m} for m in ("block", "trace", "condition", "norm2", "norm1"))],
    ids=str,
)
def test_each_method_takes_each_kind(method, kind):
    parts, x, cost = problem(50, kind, kind, dense=False)
    assert_optimal(solve(parts, tolerance=1e-6, **method), x, cost)


def test_an_own_minimiser_may_be_any_strongly_convex_function():
    def minimise(p):  # of ½x² + x⁴/4 + px, entry by entry
        return [
            next(root.real for root in np.roots([1, 0, 1, slope]) if abs(root.imag) < 1e-9) for slope in p
        ]

    part = Part(Minimiser([1, 1], minimise, lambda x: (x**2 / 2 + x**4 / 4).sum()), A={"p": [1, 2]}, b=3)
    x = cp.Variable(2)
    cost = cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + cp.sum(x**4) / 4), [x[0] + 2 * x[1] == 3]).solve(
        solver="CLARABEL"
    )
    assert_optimal(solve({"p": part}, tolerance=1e-7), {"p": x.value}, cost)


@pytest.mark.parametrize(
    "method", [{}, {"algorithm": "parallel"}, {"metric": "block"}, {"metric": "trace"}], ids=str
)
def test_redundant_rows_do_no_harm_and_contradictory_ones_are_infeasible(method):
    def parts(second):
        rows = {"p": [[1, 1], [2, 2], [0, 0]], "r": [[1], [2], [0]]}
        return {
            "p": Part(Quadratic([1, 1]), A=rows, b=[3, second, 0]),
            "r": Part(Quadratic(1), A={"p": [1, 1], "r": 1}, b=3),
        }

    assert_optimal(solve(parts(6), **method), {"p": [1, 1], "r": [1]}, 1.5)
    assert solve(parts(7), **method).status == "infeasible"


@pytest.mark.parametrize(
    ("part", "told"),
    [
        (Part(Quadratic([1, 0])), "p.f: H must be positive definite"),
        (Part(Quadratic([1, 1]), A={"pp": [1, 1]}), "did you mean 'p'"),
        (Part(Quadratic([1, 1]), A={"p": [[1, 1, 1]]}), "is 1×3, but must be any×2"),
        (Part(Quadratic([1, 1]), g=Box(0, 1)), "g and B go together"),
        (Part(Quadratic(1), Polytope([[1], [-1]], [-1, -1])), "p.h: the polytope is empty"),
    ],
)
def test_bad_problems_are_named(part, told):
    with pytest.raises(netdmpc.InputError, match=told):
        solve({"p": part})


def serve(name):
    parts = problem(9, "ball", "polytope", dense=True)[0]
    with Worker(name) as worker:
        print(worker.endpoint, flush=True)
        endpoints = json.loads(input())
        for method in ({}, {"metric": "trace"}, {"algorithm": "parallel"}):
            solution = worker.solve(parts, {part: part for part in parts}, endpoints, **method)
            print(
                json.dumps([solution.status, solution.x[name].tolist(), solution.mu[name].tolist()]),
                flush=True,
            )


def test_workers_in_three_processes_give_the_iterates_of_one(system):
    workers = {
        name: system.spawn([sys.executable, "-m", __name__, name], stdin=subprocess.PIPE) for name in "abc"
    }
    endpoints = json.dumps({name: worker.stdout.readline().strip() for name, worker in workers.items()})
    for worker in workers.values():
        print(endpoints, file=worker.stdin, flush=True)
    system.finishes(*workers.values())
    for method in ({}, {"metric": "trace"}, {"algorithm": "parallel"}):
        whole = solve(problem(9, "ball", "polytope", dense=True)[0], **method)
        for name, worker in workers.items():
            status, x, mu = json.loads(worker.stdout.readline())
            assert status == "solved"
            np.testing.assert_allclose([*x, *mu], [*whole.x[name], *whole.mu[name]], atol=1e-9)


if __name__ == "__main__":
    serve(sys.argv[1])
