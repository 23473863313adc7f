"""Exchanges a step, cold and warm, on the cases and on other seeds of their plants."""

import argparse

import numpy as np

import netdmpc
from benchmarks.harness import print_table
from benchmarks.plants import LIKE
from tests.networks import case

WARM_STEPS = 11
# Beside each step's move.
NOISE = 0.01


def disturbed(result: netdmpc.Result, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """The next state, as planned but for some noise."""
    return {
        n: x[1] + NOISE * np.abs(x[1] - x[0]) * rng.normal(size=len(x[1])) for n, x in result.states.items()
    }


def exchanges(project: dict, **settings) -> tuple[int, float]:
    """The first step's, and the median of the next. Noise that makes the problem infeasible ends them."""
    network, rng, warm = netdmpc.Network.from_dict(project), np.random.default_rng(0), []
    controller = netdmpc.Controller(network, **settings)
    result = cold = controller.step(network.x0)
    while len(warm) < WARM_STEPS and result.status == "solved":
        result = controller.step(disturbed(result, rng))
        warm.append(result.exchanges)
    assert cold.status == "solved" and result.status in ("solved", "infeasible"), result.message
    return cold.exchanges, float(np.median(warm))


def row(name: str, seeds: int, shortcuts: bool = False) -> list:
    extra = {"network": {"shortcuts": shortcuts}}
    own, *others = (
        exchanges(project | extra) for project in (case(name), *(LIKE[name](seed=k) for k in range(seeds)))
    )
    return [
        f"`{name}`{', shortcuts' * shortcuts}",
        *own,
        *np.max([own, *others], axis=0).round().astype(int).tolist(),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    seeds = parser.parse_args().seeds
    small = [name for name in LIKE if name not in ("platoon100", "lattice225")]
    rows = [row(name, seeds) for name in small]
    means = np.exp(np.log([line[1:] for line in rows]).mean(axis=0)).round().astype(int).tolist()
    large = [row("platoon100", 2), row("platoon100", 2, shortcuts=True), row("lattice225", 2)]
    header = ("Plant", "Cold", "Warm", "Cold, worst seed", "Warm, worst seed")
    print_table("Exchanges a step", header, [*rows, ["geometric mean", *means], *large])


if __name__ == "__main__":
    main()
