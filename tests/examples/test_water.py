"""The water network."""

import numpy as np

import netdmpc
from netdmpc import examples
from netdmpc.runs._assessment import assess


def test_it_pumps_by_night_and_keeps_its_reserve():
    run = netdmpc.simulate(netdmpc.load(examples.path("water")), 168)
    flow, hour = sum(run.u.values())[:, 0], np.arange(168) % 24
    night = flow[(hour < 6) | (hour >= 22)].sum() / flow.sum()
    print(f"\n{night=} {run.bill}")
    assert run.summary["solved_steps"] == 168 and night > 0.85
    assert not assess(run).breaches and min(level.min() for level in run.x.values()) > 0.999
    assert run.bill["mean_price_paid"] < 0.6 * run.bill["mean_price_offered"]
