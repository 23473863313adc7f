"""The paper's metrics, its bounds, and its random network."""

from itertools import islice

import cvxpy as cp
import numpy as np
import pytest
from scipy import linalg

import netdmpc
from netdmpc import examples, general
from netdmpc._graph import islands
from netdmpc._settings import SolverSettings
from netdmpc.general._parts import Lowered
from netdmpc.general._solve import shards_of
from netdmpc.general._terms import Compiled
from netdmpc.solver._communicator import run_alone
from netdmpc.solver.metrics import _sdp
from tests.networks import random_project
from tests.reference import optimum, relative_error
from tests.shards import dual_matrices, solve_in_shards

METHODS = [
    {"algorithm": "parallel"},
    {"metric": "trace"},
    {"metric": "trace", "restart": False},
    {"metric": "trace", "sdp": "scs"},
    {"metric": "condition"},
    {"metric": "norm2"},
    {"metric": "norm1"},
]


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(("seed", "shape"), [(1, "chain"), (2, "one-way"), (5, "complete")])
def test_each_method_bounds_the_dual_hessian_and_agrees_with_clarabel(method, seed, shape):
    project = random_project(seed, shape, count=3) | {
        "horizon": 4,
        "solver": method | {"max_iterations": 200_000},
    }
    for part in project["subsystems"].values():
        part |= {"u_min": -0.1, "u_max": 0.1} if "B" in part else {}
    network, inputs = netdmpc.Network.from_dict(project), optimum(project)[1]
    assert max(np.abs(u).max() for u in inputs.values()) == pytest.approx(0.1)
    controller = netdmpc.Controller(network)
    q, inverse = dual_matrices(controller._planner.islands[0].shard)
    assert np.linalg.eigvals(inverse @ q).real.max() <= 1 + 1e-7
    result = controller.step(network.x0)
    assert result.status == "solved" and relative_error(result.inputs, inputs) < 1e-3
    if method.get("restart", True):
        assert (
            relative_error(solve_in_shards(network, {name: name for name in network.names})[0], result.inputs)
            < 1e-9
        )


@pytest.mark.parametrize(("metric", "order"), [("norm2", 2), ("norm1", 1)])
def test_the_norm_metrics_are_those_norms(metric, order):
    controller = netdmpc.Controller(
        netdmpc.Network.from_dict(random_project(4, "chain", count=6) | {"horizon": 6}), metric=metric
    )
    q, inverse = dual_matrices(controller._planner.islands[0].shard)
    np.testing.assert_allclose(inverse, np.eye(len(q)) / np.linalg.norm(q, order), rtol=1e-5)


def test_a_large_diagonal_metric_is_the_same_at_every_iteration():
    # Large enough for NumPy to reuse an operand as the result, where it is allowed to.
    network = examples.power_grid(600)
    controller = netdmpc.Controller(network, metric="norm1", max_iterations=5)
    assert controller.step(network.x0).status == "iteration_limit"
    shard = controller._planner.islands[0].shard
    size = shard.method.metric.factors[0].diagonal[0, 0]
    np.testing.assert_allclose(size * shard.workspace.dual.step, shard.workspace.dual.residual)


def test_algorithm_4_uses_the_dual_hessian_itself():
    network = examples.random_network(24)
    result = netdmpc.Controller(network, algorithm="parallel").step(network.x0)
    assert (result.status, result.iterations) == ("solved", 2)
    assert relative_error(result.inputs, optimum(network.to_dict())[1]) < 1e-5


def node_blocks(seed):
    rng = np.random.default_rng(seed)
    return [
        rng.normal(size=(6, 9)),
        rng.normal(size=(5, 2)) @ rng.normal(size=(2, 9)),
        0.2 * rng.normal(size=(4, 9)),
    ]


@pytest.mark.parametrize("seed", range(4))
def test_the_fixed_point_trace_is_feasible_and_within_one_percent_of_scs(seed):
    blocks = node_blocks(seed)
    stacked, traces = np.vstack(blocks), []
    for method in (_sdp.least_trace, _sdp.least_trace_by_scs):
        metric = linalg.block_diag(*method(blocks))
        assert np.linalg.eigvalsh(metric - stacked @ stacked.T)[0] > -1e-9
        traces.append(np.trace(metric))
    assert traces[0] == pytest.approx(traces[1], rel=0.01)


def test_the_condition_metric_is_better_conditioned_than_the_trace_metric():
    blocks, ratios = node_blocks(0), []
    for method in (_sdp.least_condition, _sdp.least_trace):
        values = np.linalg.eigvalsh(
            sum(g.T @ np.linalg.solve(metric, g) for g, metric in zip(blocks, method(blocks), strict=True))
        )
        ratios.append(values[-1] / values[0])
    assert ratios[0] < ratios[1]


def test_costly_metrics_are_cached_by_their_data(tmp_path, monkeypatch):
    monkeypatch.setenv("NETDMPC_CACHE", str(tmp_path))
    calls, real = [], _sdp.least_trace
    monkeypatch.setattr(_sdp, "least_trace", lambda blocks: calls.append(1) or real(blocks))
    project = random_project(1, "chain", count=4)

    def computed():
        calls.clear()
        netdmpc.Controller(netdmpc.Network.from_dict(project), metric="trace")
        return len(calls)

    assert computed() == 4
    project["subsystems"]["n1"]["x0"] *= 2
    assert computed() == 0
    next(tmp_path.rglob("*.npz")).write_bytes(b"damaged")
    assert computed() == 1
    project["subsystems"]["n1"]["Q"] *= 2
    assert computed() == 1


class Dual:
    """A small problem with boxes and a 1-norm, and its dual function in closed form."""

    def __init__(self, seed):
        rng = np.random.default_rng(seed)
        self.h, self.q, self.a, self.b = (
            rng.uniform(0.5, 5, 8),
            rng.normal(size=8) * 3,
            rng.normal(size=(4, 8)),
            rng.normal(size=4) / 3,
        )
        self.c = rng.normal(size=(2, 8))
        halves = {"p": slice(0, 4), "r": slice(4, 8)}
        self.parts = {
            name: general.Part(
                general.Quadratic(self.h[own], self.q[own]),
                general.Box(-0.6, 0.6),
                A={other: self.a[2 * k : 2 * k + 2, span] for other, span in halves.items()},
                b=self.b[2 * k : 2 * k + 2],
                g=general.OneNorm(0.7),
                B={other: self.c[k : k + 1, span] for other, span in halves.items()},
            )
            for k, (name, own) in enumerate(halves.items())
        }
        # In the solver's order: each part's λ, then its μ.
        self.rows = np.vstack([self.a[:2], self.c[:1], self.a[2:], self.c[1:]])
        self.rhs = np.insert(self.b, [2, 4], 0)

    def __call__(self, nu):
        x = np.clip(-(self.q + self.rows.T @ nu) / self.h, -0.6, 0.6)
        gradient = self.rows @ x - self.rhs
        return self.h @ x**2 / 2 + self.q @ x + nu @ gradient, gradient

    def metric(self, **settings):
        (shard,) = shards_of(
            Lowered(self.parts, SolverSettings(**settings)), dict.fromkeys(self.parts, ""), ""
        )
        run_alone(shard.initialize({}))
        return np.linalg.inv(dual_matrices(shard)[1])


@pytest.mark.parametrize("metric", ["block", "trace", "norm2"])
def test_the_dual_quadratic_bound_and_the_rate_bound(metric):
    dual, rng = Dual(3), np.random.default_rng(0)
    big_l = dual.metric(metric=metric)
    for first, second in rng.normal(size=(200, 2, 6)) * rng.choice([0.1, 3], size=(200, 1, 1)):
        (value, gradient), step = dual(second), first - second
        assert dual(first)[0] >= value + gradient @ step - step @ big_l @ step / 2 - 1e-9

    x = cp.Variable(8)
    cost = dual.h @ cp.square(x) / 2 + dual.q @ x + 0.7 * cp.norm1(dual.c @ x)
    best = cp.Problem(cp.Minimize(cost), [dual.a @ x == dual.b, cp.abs(x) <= 0.6]).solve(solver="CLARABEL")
    iterates = []

    def keep(_, x, lam, mu):
        iterates.append(np.concatenate([lam["p"], mu["p"], lam["r"], mu["r"]]))

    general.solve(dual.parts, metric=metric, restart=False, tolerance=1e-7, callback=keep)
    assert dual(iterates[-1])[0] == pytest.approx(best, abs=1e-6)
    for count, nu in enumerate(iterates, 1):
        assert np.abs(nu[[2, 5]]).max() <= 0.7 + 1e-5, "μ lies where the conjugate of the 1-norm is zero"
        assert best - dual(nu)[0] <= 2 * iterates[-1] @ big_l @ iterates[-1] / (count + 1) ** 2 + 1e-5


@pytest.mark.parametrize(
    ("term", "conjugate", "uniform"),
    [
        (general.Box(-1, 2), lambda mu: (cp.sum(cp.maximum(-mu, 2 * mu)), []), False),
        (general.OneNorm(0.5), lambda mu: (0, [cp.abs(mu) <= 0.5]), False),
        (general.Ball(1.5), lambda mu: (1.5 * cp.norm2(mu), []), True),
    ],
)
def test_the_generalized_moreau_identity(term, conjugate, uniform):
    rng = np.random.default_rng(1)
    x, diagonal = 2 * rng.normal(size=5), np.full(5, 2.5) if uniform else rng.uniform(0.3, 4, 5)
    mu = cp.Variable(5)
    value, constraints = conjugate(mu)
    cp.Problem(cp.Minimize(value + diagonal @ cp.square(mu - x) / 2), constraints).solve(solver="CLARABEL")
    np.testing.assert_allclose(
        mu.value + Compiled(term, 5).prox(diagonal * x, diagonal) / diagonal, x, atol=1e-4
    )


def test_algorithm_1_keeps_its_rate_with_a_matrix_metric():
    rng = np.random.default_rng(0)
    root = rng.normal(size=(6, 6))
    hessian, best = root @ root.T, rng.normal(size=6)
    metric = hessian + np.diag(rng.uniform(0, 3, 6))
    for count, x in enumerate(
        islice(general.fast_gradient(lambda x: hessian @ (x - best), metric, np.zeros(6)), 300), 1
    ):
        assert (x - best) @ hessian @ (x - best) / 2 <= 2 * best @ metric @ best / (count + 1) ** 2


def test_the_random_network_follows_the_recipe():
    network = examples.random_network(40, seed=3)
    parts = network.to_dict()["subsystems"]
    assert network.horizon == 10 and parts == examples.random_network(40, seed=3).to_dict()["subsystems"]
    assert all(
        10 <= len(p["A"]) <= 20 and len(p["R"]) in (3, 4) and min(p["Q"]) >= 1 and max(p["Q"]) <= 1e6
        for p in parts.values()
    )
    assert all(
        min(p["u_min"]) >= -1 and max(p["x_min"]) <= -0.4 and min(p["x_max"]) >= 0.4 for p in parts.values()
    )
    assert np.mean([len(p["from"]) for p in parts.values()]) == pytest.approx(2.25, abs=0.03)
    assert len(islands({name: p["from"] for name, p in parts.items()})) == 1
    links = {name: p["from"] | {name: p} for name, p in parts.items()}
    a = np.block(
        [
            [
                np.array(links[i][j]["A"])
                if j in links[i]
                else np.zeros((len(parts[i]["A"]), len(parts[j]["A"])))
                for j in parts
            ]
            for i in parts
        ]
    )
    assert np.abs(np.linalg.eigvals(a)).max() == pytest.approx(1.15)

    tight = examples.random_network(40, seed=3, input_bounds=0.03)
    result = netdmpc.Controller(tight).step(examples.random_state(tight, seed=1))
    on_bound = [
        np.isclose(result.inputs[name], 0.03 * np.array(p["u_max"])).mean() for name, p in parts.items()
    ]
    assert result.status == "solved" and np.mean(on_bound) > 0.03
