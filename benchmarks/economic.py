"""Judge the solver on seeded problems with prices, outputs, dead time and move blocks, against Clarabel."""

import argparse
import sys
from collections import Counter, defaultdict

import numpy as np

from tests.priced_judge import OUTCOMES, RIGHT, WRONG, judged_steps
from tests.priced_networks import KINDS, kind_of


def summary(title, records):
    """Counts and exchanges by kind, then every record that is not right."""
    counts, exchanges = defaultdict(Counter), defaultdict(list)
    for record in records:
        for kind in (kind_of(record.seed), "all"):
            counts[kind][record.outcome] += 1
            exchanges[kind] += [record.exchanges] * (record.status == "solved")
    rows = [(title, [*OUTCOMES, "exchanges", "9 in 10"])]
    for kind in (kind for kind in (*KINDS, "all") if kind in counts):
        spent = np.percentile(exchanges[kind] or [0], [50, 90]).round().astype(int).tolist()
        rows.append((kind, [*(counts[kind][key] for key in OUTCOMES), *spent]))
    table = [f"{name:24}" + "".join(f"{cell:>11}" for cell in cells) for name, cells in rows]
    return "\n".join([*table, *(str(record) for record in records if record.outcome != RIGHT), ""])


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", type=int, default=3000, help="single solves")
    parser.add_argument("--loops", type=int, default=200, help="closed loops of 6 steps")
    parser.add_argument("--first", type=int, default=0, help="the first seed of both")
    parser.add_argument("--metric", default="auto")
    parser.add_argument("--max-iterations", type=int, default=2000)
    options = parser.parse_args(arguments)
    settings, wrong = {"metric": options.metric, "max_iterations": options.max_iterations}, False
    for title, count, steps in (("single solves", options.problems, 1), ("warm steps", options.loops, 6)):
        seeds = range(options.first, options.first + count)
        records = [r for seed in seeds for r in judged_steps(seed, steps, **settings)[steps > 1 :]]
        if records:
            print(summary(title, records), flush=True)
        wrong |= any(record.outcome == WRONG for record in records)
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
