"""A quick part of the campaign, and the exchanges on plants with active bounds."""

import numpy as np
import pytest

from benchmarks import campaign, rounds
from benchmarks.plants import LIKE
from tests.networks import case

# Each once stalled the exact metric in a way of its own.
STUBBORN = [179, 239, 398, 599, 658, 699, 856, 876, 1988, 2086, 2428, 3278, 13356]
# An operating point that dwarfs a violation, and a light input to an unstable plant.
DECEPTIVE = [10796, 11556]
PLANTS = [name for name in LIKE if name not in ("platoon100", "lattice225")]


@pytest.mark.parametrize("seeds", [range(60), STUBBORN, DECEPTIVE], ids=["first", "stubborn", "deceptive"])
def test_hard_problems_are_decided_rightly(seeds):
    records = [campaign.single(seed, cache=None) for seed in seeds]
    assert [str(record) for record in records if record.verdict.outcome != "right"] == []


def test_hard_closed_loops_are_decided_rightly():
    records = [record for seed in range(8) for record in campaign.loop(seed, steps=6)]
    # Inputs that rest on the kink of a price are nothing but rounding.
    records += [record for seed in (88, 108, 168) for record in campaign.loop(seed)]
    # No penalty has to be paid, so the multipliers vanish.
    records += campaign.loop(10048, steps=7)
    assert [str(record) for record in records if record.verdict.outcome != "right"] == []


@pytest.mark.parametrize("seed", [None, 11])
def test_a_step_takes_tens_of_exchanges(seed):
    cold, warm = np.transpose(
        [rounds.exchanges(LIKE[name](seed=seed) if seed else case(name)) for name in PLANTS]
    )
    assert cold.max() <= 800 and warm.max() <= 100 and np.exp(np.log(warm).mean()) <= 40


def test_a_long_platoon_takes_tens_with_shortcuts():
    assert rounds.exchanges(case("platoon100") | {"network": {"shortcuts": True}})[1] <= 60
