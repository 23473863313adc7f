"""Constraints, slack and the bill, on runs whose signals are dictated."""

import numpy as np
import pytest

import netdmpc
from netdmpc.drill._judge import judge
from netdmpc.drill._script import load_drill
from netdmpc.runs._assessment import anywhere, assess
from tests.processes import write


class Playback:
    def __init__(self, **states):
        self.states, self.step = states, 0

    def measure(self):
        return {name: [values[self.step]] for name, values in self.states.items()}

    def apply(self, inputs, disturbances):
        self.step += 1


def part(inputs=(0,), **keys):
    """A subsystem whose bounds leave it only these inputs."""
    series = [[u] for u in inputs]
    return {"A": 0.5, "B": 1, "Q": 1, "R": 1, "u_min": series, "u_max": series} | keys


def project(subsystems, **tables):
    return {"sample_time": 1, "horizon": 2, "time": "discrete", "subsystems": subsystems} | tables


def simulate(steps, subsystems, plant_object=None, **tables):
    network = netdmpc.Network.from_dict(project(subsystems, **tables))
    return netdmpc.simulate(network, steps, plant=plant_object)


def broken(run):
    return {(b.address, b.signal): np.flatnonzero(b.excess).tolist() for b in assess(run).breaches}


@pytest.mark.parametrize("soft", [{}, {"soft": {"linear": 1}}])
def test_a_gap_below_zero_is_a_breach_and_rounding_is_not(soft):
    run = simulate(
        5,
        {"a": part(), "b": part()},
        Playback(a=[10, 10, 3.5, 10, np.nan], b=[0, 10.0001, 10, 5, 50]),
        constraints={"gap": {"x": {"a": 1, "b": -1}, "min": 0} | soft},
    )
    (breach,) = assess(run).breaches
    assert breach.excess[:4].tolist() == [0, 0, 6.5, 0] and breach.soft == bool(soft)


def test_input_rows_hold_at_their_own_step_with_the_members_and_bounds_of_the_day():
    events = [
        {"step": 2, "subsystem": "b", "action": "unplug"},
        {"step": 3, "subsystem": "constraints.sum", "set": {"max": 1}},
        {"step": 4, "subsystem": "constraints.sum", "set": {"u": {"a": 0.25}}},
        {"step": 5, "subsystem": "a", "action": "unplug"},
    ]
    rows = {"u": {"a": 1, "b": 1}, "min": 0.5, "max": 3, "soft": {"linear": 1}}
    run = simulate(
        6, {"a": part([1, 2]), "b": part([2]), "c": part()}, constraints={"sum": rows}, events=events
    )
    values = assess(run).rows["constraints.sum"].values[:, 0]
    np.testing.assert_allclose(values, [3, 4, 2, 2, 0.5, np.nan])
    assert broken(run) == {("constraints.sum", "sum"): [1, 3]}


def test_a_state_bound_of_zero_has_slack():
    run = simulate(3, {"a": part(x_min=0, x_soft={"linear": 1})}, Playback(a=[5, -1e-5, -0.1]))
    assert broken(run) == {("a", "x1"): [2]}


@pytest.mark.parametrize(("level", "outside"), [(1, False), (1.2, True)])
def test_noise_on_a_bound_is_no_breach(level, outside):
    held = part([level / 2], x0=level, x_max=1, x_soft={"linear": 1})
    rows = {"x": {"a": 2}, "max": 2, "soft": {"linear": 1}}
    run = simulate(40, {"a": held}, plant={"measurement_noise": 0.02}, constraints={"twice": rows})
    assert run.x["a"].max() > 1.02
    found = assess(run)
    assert (anywhere(found.state_outside) == outside).all()
    assert (anywhere(found.constraint_broken) == outside).all()


@pytest.mark.parametrize(("most", "passed"), [(2, True), (1.5, False)])
def test_a_drill_minds_the_constraints(most, passed, tmp_path):
    rows = {"u": {"a": 1, "b": 1}, "max": most, "soft": {"linear": 1}}
    file = write(tmp_path / "two.toml", project({"a": part([1]), "b": part([1])}, constraints={"sum": rows}))
    drill = tmp_path / "drill.toml"
    drill.write_text('project = "two.toml"\nsteps = 3\nexpect = { states_within_bounds = true }\n')
    verdicts = judge(load_drill(str(drill)), netdmpc.simulate(netdmpc.load(file), 3), [])
    assert [verdict.passed for verdict in verdicts] == [True, passed]


def test_the_bill_adds_prices_and_the_highest_excess():
    meter = {"u": {"a": 1, "b": 1}, "price": [[1], [2], [3]], "peak": 10, "target": 4}
    run = simulate(
        4,
        {"a": part([4, 5, 0, 1]), "b": part([1], u_price=-0.5)},
        costs={"meter": meter},
        events=[{"step": 3, "subsystem": "costs.meter", "set": {"price": 6}}],
    )
    energy = 5 * 1 + 6 * 2 + 1 * 3 + 2 * 6 - 4 * 0.5
    assert run.bill == pytest.approx(
        {
            "energy": energy,
            "demand_charge": 20,
            "total": energy + 20,
            "mean_price_paid": energy / (14 + 4),
            "mean_price_offered": (14 * 3 - 4 * 0.5) / (14 + 4),
        }
    )


def test_a_late_input_is_billed_when_it_acts():
    late = part([0, 0, 7, 0], u_price=[[1], [1], [5], [1]])
    run = simulate(4, {"a": late}, control={"delay_compensation": True}, plant={"delay": True})
    assert run.u["a"][1] == 7 and run.bill["total"] == pytest.approx(35)


def test_with_no_prices_the_bill_is_zero():
    bill = simulate(2, {"a": part([1])}).bill
    assert bill["total"] == 0 and np.isnan(bill["mean_price_paid"])
