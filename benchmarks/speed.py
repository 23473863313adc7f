"""The figures on cold solves, size and exchanges. Run nothing else on the machine meanwhile."""

import argparse

from benchmarks import central, exchanges, scale


def main() -> None:
    parts = {
        # First, since its processes are forked from this one, and are measured whole.
        "scale": lambda: scale.scaling([500, 2000, 8000]),
        "central": lambda: central.random_networks(options.subsystems, options.patience),
        "kernels": lambda: scale.roofline(2000),
        "exchanges": exchanges.exchange_costs,
        "footprint": exchanges.footprint,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    parser.add_argument("--subsystems", type=int, default=500, help="for the comparison with central solvers")
    parser.add_argument("--patience", type=float, default=240.0, help="seconds for an interior-point solver")
    options = parser.parse_args()
    for name in options.only:
        parts[name]()


if __name__ == "__main__":
    main()
