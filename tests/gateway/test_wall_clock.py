"""Real plants keep to the wall clock. The clocks here are made up, so nothing waits."""

from datetime import datetime
from types import SimpleNamespace

import pytest

import netdmpc
from netdmpc.gateway import _clock
from netdmpc.gateway._plant_side import PlantSide
from tests.gateway.test_actuators import Valve
from tests.gateway.test_sensors import tank


class Site:
    def __init__(self, monkeypatch, now, sample_time=900, **keys):
        self.wall, self.monotonic = datetime.fromisoformat(now).timestamp(), 5000.0
        monkeypatch.setattr(
            _clock, "time", SimpleNamespace(time=lambda: self.wall, monotonic=lambda: self.monotonic)
        )
        self.project = netdmpc.Network.from_dict(
            tank().to_dict() | {"sample_time": sample_time} | keys
        )._project
        self.record = None
        self.restart()

    def restart(self):
        self.side, self.clock = PlantSide(self.project, Valve()), _clock.clock_for(self.project, True, False)
        if self.record:
            self.side.resume(self.record.checkpoint)

    def wait(self, seconds):
        self.wall, self.monotonic = self.wall + seconds, self.monotonic + seconds

    def step(self):
        """Its number, and the time of day at which it is done and with which it is stamped, in UTC."""
        while rest := self.side.keep_time(self.clock):
            self.wait(min(rest + 1e-4, 60))
        self.clock.begin()
        self.side.begin()
        self.record = self.side.finish([], None)
        done, stamp = (f"{t // 3600 % 24:02.0f}:{t // 60 % 60:02.0f}" for t in (self.wall, self.record.stamp))
        self.wait(1)
        return self.record.step, done, stamp


def test_steps_fall_on_whole_periods_and_the_first_does_not_wait(monkeypatch):
    site = Site(monkeypatch, "2027-01-14T10:07:00Z")
    assert [site.step(), site.step()] == [(0, "10:07", "10:00"), (1, "10:15", "10:15")]
    late = Site(monkeypatch, "2027-01-14T10:14:55Z")
    assert late.step() == (0, "10:15", "10:15")
    assert Site(monkeypatch, "2027-01-14T10:07:00Z", 3600, timezone="Asia/Kolkata").step()[2] == "09:30"


@pytest.mark.parametrize(("away", "after"), [(60, (1, "10:15", "10:15")), (7200, (8, "12:07", "12:00"))])
def test_a_restart_does_not_shift_the_schedule(monkeypatch, away, after):
    site = Site(monkeypatch, "2027-01-14T10:07:00Z")
    site.step()
    site.wait(away)
    site.restart()
    assert site.step() == after and site.record.previous == (0 if away > 900 else None)


@pytest.mark.parametrize("restart", [False, True])
def test_control_goes_on_when_the_clock_is_set_back(monkeypatch, restart):
    site = Site(monkeypatch, "2027-01-14T10:00:00Z")
    site.step()
    site.wall -= 3600 - 600
    if restart:
        site.restart()
    began = site.monotonic
    step, done, stamp = site.step()
    assert step == 1 and site.monotonic - began <= 1.5 * 900 and stamp[:2] == done[:2] == "09"
    assert "clock" in [event["event"] for event in site.record.events] and site.step()[0] == 2


def test_no_step_is_skipped_when_the_clock_is_set_forward(monkeypatch):
    site = Site(monkeypatch, "2027-01-14T10:00:00Z")
    site.step()
    site.wall += 86400 * 365 + 3600
    assert site.step() == (1, "11:15", "11:15")
