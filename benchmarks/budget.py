"""Closed-loop cost against a fixed budget of exchanges a step, beside ADMM at its best ρ for each budget."""

import argparse
from collections.abc import Callable
from itertools import islice
from pathlib import Path

import numpy as np

import netdmpc
from benchmarks.baselines import Admm
from benchmarks.harness import print_table, svg
from benchmarks.stacked import Stacked
from tests.networks import case

PLANTS = ("masses20b", "lattice25", "grid30-false-solved")
BUDGETS = (8, 16, 24, 48, 96, 192)
STEPS = 40
# Beside each state's largest size at the start or at its target.
NOISE = 0.01
PLOT = Path(__file__).parents[1] / "docs" / "budget.svg"

Signals = dict[str, np.ndarray]


def loop_cost(
    network: netdmpc.Network, control: Callable[[Signals, Signals, int], Signals], steps: int = STEPS
) -> float:
    """On the controller's own model, with the same process noise for every controller."""
    project, rng, x, total = network._project, np.random.default_rng(0), network.x0, 0.0
    parts = project.subsystems
    models, u = (
        {name: project.discrete(name, parts) for name in parts},
        {name: p.u_prev for name, p in parts.items()},
    )
    at = {
        key: {name: p.signals[key].at(0) for name, p in parts.items()}
        for key in next(iter(parts.values())).signals
    }
    size = np.abs([*x.values(), *at["x_ref"].values()]).max(axis=0)
    for step in range(steps):
        wanted = control(x, u, step)
        for name, part in parts.items():
            paced = np.clip(wanted[name], u[name] + at["du_min"][name], u[name] + at["du_max"][name])
            u = u | {name: np.clip(paced, at["u_min"][name], at["u_max"][name])}
            errors = (x[name] - at["x_ref"][name], part.Q), (u[name] - at["u_ref"][name], part.R)
            total += sum(error @ weight @ error for error, weight in errors)
        x = {
            name: sum(m.A[j] @ x[j] + m.B[j] @ u[j] + m.E[j] @ at["disturbance"][j] for j in m.A)
            + NOISE * size * rng.normal(size=len(size))
            for name, m in models.items()
        }
    return total


def our_cost(network: netdmpc.Network, budget: int | None, steps: int = STEPS) -> float:
    controller = netdmpc.Controller(network, max_exchanges=budget)

    def control(x: Signals, u: Signals, _: int) -> Signals:
        result = controller.step(x, u)
        assert result.exchanges <= (budget or result.exchanges)
        return result.u

    return loop_cost(network, control, steps)


def admm_cost(network: netdmpc.Network, budget: int) -> float:
    """An iteration takes two exchanges, and a fixed number of them needs no agreement."""
    admm = Admm(qp := Stacked(network))

    def control(x: Signals, u: Signals, step: int) -> Signals:
        *_, last = islice(admm.iterates(qp.b(x, u), warm=step > 0), budget // 2)
        return qp.first_inputs(last[0])

    costs = []
    for admm.rho in 2.0 ** np.arange(-5, 8):
        costs.append(loop_cost(network, control))
    return min(costs)


def main() -> None:
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--without-admm", action="store_true", help="quicker, and leaves the plot as it is")
    methods = {"netdmpc": our_cost} | ({} if parser.parse_args().without_admm else {"ADMM": admm_cost})
    figure, rows = Figure(figsize=(9, 3.2), layout="constrained"), []
    for name, axes in zip(PLANTS, figure.subplots(1, len(PLANTS), sharey=True), strict=True):
        network = netdmpc.Network.from_dict(case(name))
        best = our_cost(network, None)
        for label, cost in methods.items():
            excess = [100 * (cost(network, budget) / best - 1) for budget in BUDGETS]
            rows.append([f"`{name}`", label, *(f"{value:.2f}" for value in excess)])
            axes.semilogx(BUDGETS, excess, "o-", label=label)
        axes.set(title=name, xlabel="exchanges a step", xticks=BUDGETS, xticklabels=BUDGETS)
        axes.set_yscale("symlog", linthresh=0.1)
        axes.xaxis.minorticks_off()
    figure.axes[0].set_ylabel("cost above the optimal loop's (%)")
    figure.axes[0].legend()
    print_table("Cost above the optimal loop's, in per cent", ("Plant", "", *map(str, BUDGETS)), rows)
    if len(methods) > 1:
        PLOT.write_text(svg(figure), encoding="utf-8")


if __name__ == "__main__":
    main()
