"""What every link to a real plant does, each against a real server."""

import asyncio
import sys
from contextlib import suppress
from functools import cache

import numpy as np
import pytest
from typer.testing import CliRunner

import netdmpc
from netdmpc.cli._app import app
from netdmpc.drill._script import load_drill
from plant_sim import QuadrupleTank, WriteError
from tests.plant_sim.servers import LEVELS, PUMPS
from tests.processes import assert_same_trajectory, example, until, write

SIDES = "left", "right"
TANKS = netdmpc.load(netdmpc.examples.path("tanks"))
# The server is down while the tanks are on their way to new targets.
STEPS, OUTAGE = 30, range(20, 23)
INPUTS = {"left": np.array([2.5]), "right": np.array([3.5])}


def show(server, plant, levels):
    """Put these on the server, and wait until the link is up and has them."""

    def there():
        with suppress(ConnectionError):
            return np.concatenate(list(plant.measure().values())).tolist() == list(levels)

    def connected():
        with suppress(ConnectionError):
            return plant.measure()

    until(connected)
    for name, level in zip(LEVELS, levels, strict=True):
        server.set(name, level)
    until(there)


class Rig:
    """The tanks behind a server. They wait for each step, and the server is down for those of `outage`."""

    def __init__(self, server, plant, outage=()):
        self.server, self.link, self.outage = server, plant, outage
        self.tanks, self.pumps = QuadrupleTank(TANKS.x0, TANKS.sample_time), []
        self.applied, self.missing_reasons = plant.applied, plant.missing_reasons
        for name in PUMPS:
            server.set(name, 3.15)

    def measure(self):
        if self.tanks.step in self.outage:
            self.server.stop()
            until(self._is_down)
        else:
            if self.tanks.step - 1 in self.outage:
                self.server.start()
            show(self.server, self.link, np.concatenate(list(self.tanks.state.values())).tolist())
        return self.link.measure()

    def apply(self, inputs, disturbances):
        try:
            self.link.apply(inputs, disturbances)
            self.server.settle()
        finally:
            self.pumps.append([self.server.values[name] for name in PUMPS])
            self.tanks.apply(dict(zip(SIDES, np.array(self.pumps[-1])[:, None], strict=True)), {})

    def _is_down(self):
        try:
            self.link.measure()
        except ConnectionError:
            return True


def details(run, kind):
    return [event["detail"] for event in run.events if event["event"] == kind]


class Unreachable(QuadrupleTank):
    """The same outage with no link at all. Unless it is `blind`, only the pumps are cut off."""

    def __init__(self, blind):
        super().__init__(TANKS.x0, TANKS.sample_time)
        self.blind, self.pumps = blind, None

    def measure(self):
        return {} if self.blind and self.step in OUTAGE else super().measure()

    def apply(self, inputs, disturbances):
        down = self.step in OUTAGE
        self.pumps = self.pumps if down else inputs
        super().apply(self.pumps, disturbances)
        if down:
            raise ConnectionError


@cache
def simulated(outage, blind=True):
    return netdmpc.simulate(TANKS, STEPS, plant=Unreachable(blind) if outage else None)


def pumps_of(run):
    return np.hstack([run.u[side] for side in SIDES])


def test_the_tanks_match_the_simulation_and_ride_out_a_restart(server, link):
    rig = Rig(server, link(server.table(heartbeat=server.id("beat"))), OUTAGE)
    run = netdmpc.simulate(TANKS, STEPS, plant=rig)
    assert_same_trajectory(run, simulated(outage=False), OUTAGE.start)
    assert_same_trajectory(run, simulated(outage=True))
    # The pumps rest, and the controller knows that, so it goes on from there.
    pumps = np.array(rig.pumps)
    np.testing.assert_array_equal(pumps_of(run), pumps)
    assert (pumps[OUTAGE] == pumps[OUTAGE.start - 1]).all()
    # No bump: they catch up as under a controller that never lost sight of the levels.
    np.testing.assert_allclose(pumps, pumps_of(simulated(outage=True, blind=False)), rtol=0, atol=0.01)
    assert list(run.status["left"][OUTAGE.start :][:4]) == [*["write_failed"] * 3, "solved"]
    assert server.values["beat"] == STEPS - len(OUTAGE)
    assert "connect" in details(run, "measurement_missing")[0] and not details(run, "input_moved")


def test_a_bad_value_is_missing_and_the_event_says_why(server, link):
    plant = link(server.table())
    show(server, plant, [12.0, 4.0, 13.0, 5.0])
    server.spoil("left.upper")
    until(lambda: np.isnan(plant.measure()["left"][1]))
    run = netdmpc.simulate(TANKS, 2, plant=plant)
    assert details(run, "measurement_missing") == [f"left; {server.id('left.upper')}: {server.bad_quality}"]
    assert run.x["left"][0, 0] == 12 and run.x["right"][0].tolist() == [13, 5]


def test_a_refused_write_fails_only_its_subsystem(server, link):
    table = server.table()
    table["signals"]["left"]["inputs"] = [server.read_only()]
    with pytest.raises(WriteError, match=server.refusal) as refused:
        link(table).apply(INPUTS, {})
    server.settle()
    assert refused.value.subsystems == {"left"}
    assert server.written == ["right.pump"] and server.values["right.pump"] == 3.5


def test_inputs_are_read_back_from_their_own_ids(server, link):
    table = server.table()
    table["signals"]["left"]["read_back"] = [server.id("left.speed")]
    plant = link(table)
    plant.apply(INPUTS, {})
    server.set("left.speed", 2.25)
    until(lambda: plant.measure() and plant.applied()["left"].tolist() == [2.25])
    # The echo of a command is no proof that it was carried out.
    assert list(plant.applied().get("right", ())) == ([] if server.type == "mqtt" else [3.5])


def test_the_heartbeat_follows_the_steps_and_shadow_writes_nothing(server, link):
    table = server.table(heartbeat=server.id("beat"))
    plant = link(table)
    show(server, plant, [12.0, 4.0, 13.0, 5.0])
    netdmpc.simulate(netdmpc.Network.from_dict(example("tanks", plant=table | {"shadow": True})), 3)
    server.settle()
    assert server.written == []
    for inputs in (INPUTS, {}, {"left": INPUTS["left"]}):
        plant.apply(inputs, {})
    server.settle()
    assert server.written == [*PUMPS, "beat", "beat", "left.pump", "beat"] and server.values["beat"] == 3

    table["signals"]["left"]["inputs"] = [server.read_only()]
    with pytest.raises(WriteError):
        link(table).apply({"left": INPUTS["left"]}, {})
    server.settle()
    assert server.written.count("beat") == 3


def test_check_reads_each_signal_names_the_bad_and_writes_nothing(server, tmp_path, monkeypatch):
    table = server.table(heartbeat=server.id("beat"))
    if server.type == "mqtt":
        table["trust_retained"] = True
    for name in LEVELS:
        server.set(name, 7.25, *[True] * (server.type == "mqtt"))

    def check():
        file = write(tmp_path / "p.toml", example("tanks", plant=table))
        return CliRunner().invoke(app, ["check", str(file), "--connect"])

    good = check()
    assert good.exit_code == 0 and good.output.count("7.25") == 4, good.output
    monkeypatch.setattr("netdmpc.gateway._survey.LISTEN_SECONDS", 0)
    table["signals"]["right"]["measured"][0] = server.unknown
    bad = check()
    assert bad.exit_code == 1 and f"{server.unknown}: {server.not_found}" in bad.output
    server.settle()
    assert server.written == []


@pytest.mark.parametrize("server", ["opcua", "modbus"], indirect=True)
def test_a_slow_answer_costs_its_own_step_and_not_the_connection(server, link, monkeypatch):
    plant, answer = link(server.table()), asyncio.Event()
    server.before_read = answer.wait
    with monkeypatch.context() as patch:
        patch.setattr(plant, "_timeout", 0.05)
        assert np.isnan(plant.measure()["left"]).all()
    assert "no answer within 0.05 s" in plant.missing_reasons()["left"]
    server.loop.call_soon_threadsafe(answer.set)
    plant.apply(INPUTS, {})
    assert plant.measure()["left"].tolist() == [1, 1] and plant.applied()["left"] == 2.5
    assert server.type != "opcua" or len(server.logins) == 1


@pytest.mark.parametrize("server", ["opcua", "modbus"], indirect=True)
def test_a_silent_server_is_given_up_between_steps(server, link, monkeypatch):
    monkeypatch.setattr("plant_sim._link.PROBE_SECONDS", 0.01)
    plant, answer = link(server.table()), asyncio.Event()
    with monkeypatch.context() as patch:
        patch.setattr("plant_sim._link.SILENCE_SECONDS", 0.05)
        patch.setattr(plant, "_timeout", 0.01)
        server.before_read = answer.wait
        until(lambda: plant._trouble)
    server.loop.call_soon_threadsafe(answer.set)
    show(server, plant, [1.0, 2.0, 3.0, 4.0])


@pytest.mark.parametrize(
    ("extra", "module", "endpoint", "ids"),
    [
        ("opcua", "asyncua", "opc.tcp://127.0.0.1:1", "i={}"),
        ("modbus", "pymodbus.client", "modbus://127.0.0.1:1", "holding {}"),
        ("mqtt", "paho.mqtt.client", "mqtt://127.0.0.1:1", "t/{}"),
    ],
)
def test_a_link_needs_its_extra_and_takes_no_drill(extra, module, endpoint, ids, link, tmp_path, monkeypatch):
    signals = {
        side: {"measured": [ids.format(9)] * 2, "inputs": [ids.format(k)]} for k, side in enumerate(SIDES)
    }
    table = {"type": extra, "endpoint": endpoint, "signals": signals}
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(netdmpc.InputError, match=rf"plant\.type: .* install netdmpc with its {extra} extra"):
        link(table)
    project = netdmpc.load(write(tmp_path / "p.toml", example("tanks", plant=table)))
    assert project.to_dict()["format"] == (1 if extra == "opcua" else 2)
    (tmp_path / "drill.toml").write_text('project = "p.toml"\nsteps = 5\n')
    with pytest.raises(netdmpc.InputError, match="drives a real plant"):
        load_drill(tmp_path / "drill.toml")
