"""The office against the same controller, blind to the tariff. `pytest -s` prints the figures."""

import numpy as np
import pytest
from scipy.linalg import expm

import netdmpc
from netdmpc import examples
from netdmpc.runs._assessment import assess
from tests.processes import example

STEPS = 168
ZONES = ("north", "east", "south", "west")
# From the comments in office.toml: kJ/K of the air and the walls, and heat for each kW of power.
CAPACITIES, COP = np.array([4000, 40000]), 3
WEEK = np.genfromtxt(examples.path("office").with_name("office-week.csv"), delimiter=",", names=True)[:STEPS]


def true_temperatures(run):
    """By step, zone and (air, wall): the run's inputs replayed through the heat balances, with no noise."""
    slopes = np.zeros((16, 16))
    for k in range(4):
        air, wall = 2 * k, 2 * k + 1
        for one, other, conductance in ((air, wall, 1.2), (air, (air + 2) % 8, 0.08)):
            slopes[np.ix_([one, other], [one, other])] += conductance * np.array([[-1, 1], [1, -1]])
        slopes[[air, wall], [air, wall]] -= 0.12, 0.06
    slopes[:8, 8:] = np.eye(8)
    slopes[:8] /= np.tile(CAPACITIES, 4)[:, None]
    hour = expm(3600 * slopes)[:8]
    states = [np.concatenate([run.network.x0[zone] for zone in ZONES])]
    for step, now in enumerate(WEEK):
        heat = np.tile([0.12 * now["outside"] + 0.8 * now["people"], 0.06 * now["outside"]], 4)
        heat[::2] += [COP * run.u[zone][step, 0] for zone in ZONES] + now["sun"] * np.array(
            [0.4, 1.2, 2, 1.2]
        )
        states.append(hour @ np.concatenate([states[-1], heat]))
    return np.reshape(states, (-1, 4, 2))


def outcome(run, meter):
    power, true = sum(run.u.values())[:, 0], true_temperatures(run)
    air = true[:STEPS, :, 0]
    outside = np.maximum(WEEK["least_air"][:, None] - air, air - WEEK["most_air"][:, None])
    figures = {
        "kWh": power.sum(),
        "peak": power.max(),
        "energy": WEEK["tariff"] @ power,
        "demand_charge": np.squeeze(meter["peak"] * np.maximum(power.max() - meter["target"], 0)),
        "kelvin hours": outside.clip(min=0).sum(),
        "worst": outside.max(),
        "stored": ((true[-1] - true[0]) @ CAPACITIES).sum() / 3600,
    }
    return {key: float(value) for key, value in figures.items()}


@pytest.fixture(scope="module")
def run():
    return netdmpc.simulate(netdmpc.load(examples.path("office")), STEPS)


def test_the_office_pays_less_than_one_blind_to_the_tariff_at_equal_comfort(run):
    project = example("office")
    meter = {key: np.array(project["costs"]["meter"][key]) for key in ("peak", "target")}
    project["costs"]["meter"] = {"u": project["costs"]["meter"]["u"], "price": WEEK["tariff"].mean()}
    blind_run = netdmpc.simulate(netdmpc.Network.from_dict(project), STEPS)
    aware, blind = outcome(run, meter), outcome(blind_run, meter)
    print(f"\naware {aware}\nblind {blind}")
    assert run.summary["solved_steps"] == blind_run.summary["solved_steps"] == STEPS
    assert run.bill["total"] == pytest.approx(aware["energy"] + aware["demand_charge"])
    assert aware["kelvin hours"] <= blind["kelvin hours"] and aware["worst"] < 0.2
    # Heat that it leaves short costs the dearest price, and heat that it leaves over earns nothing.
    shortfall = max(blind["stored"] - aware["stored"], 0) / COP * WEEK["tariff"].max()
    assert aware["energy"] + shortfall < 0.9 * blind["energy"]
    assert aware["demand_charge"] < blind["demand_charge"]


def test_the_walls_are_estimated_from_noisy_air_sensors(run):
    true = true_temperatures(run)[:STEPS]
    for k, zone in enumerate(ZONES):
        assert run.measured[zone].shape == (STEPS, 1)
        assert np.std(run.measured[zone][:, 0] - true[:, k, 0]) == pytest.approx(0.05, rel=0.2)
        assert np.abs(run.x[zone][:, 1] - true[:, k, 1]).max() < 0.15
    assert not assess(run).breaches
