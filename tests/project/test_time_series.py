"""Dated series and schedules, against values worked out with the standard library."""

import datetime as dt
import json
import pickle
import tomllib
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pandas as pd
import pytest

import netdmpc
from netdmpc import examples
from netdmpc.cli._operating import _assignment
from netdmpc.gateway._plant_side import PlantSide
from netdmpc.gateway._saved_series import overrides
from netdmpc.model._review import overview, warnings
from netdmpc.model._scenario import Scenario
from netdmpc.net._codec import pack, unpack
from netdmpc.net._messages import Checkpoint, Command
from netdmpc.project._changes import read_change
from netdmpc.project._loading import keeping, read_project

CASES = Path(__file__).parents[1] / "cases" / "series"
ROOM = tomllib.loads((CASES / "room.toml").read_text())
BERLIN = {"timezone": "Europe/Berlin"}
NIGHT = dt.datetime(2027, 1, 14, 23, tzinfo=dt.UTC)
DAILY = {"times": ["06:30", "22:00"], "rows": [1, 0], "repeat": "24h"}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def room(disturbance=0, own=None, **top):
    table = ROOM["subsystems"]["room"] | {"disturbance": disturbance} | (own or {})
    return netdmpc.Network.from_dict(ROOM | {"subsystems": {"room": table}} | top)


def from_text(text, form=None, **top):
    Path("s.csv").write_text(text, encoding="utf-8")
    return room({"file": "s.csv", **form} if form else "s.csv", **top)


def series_of(network, key="disturbance"):
    return network._project.subsystems["room"].signals[key]


def hourly(network, hours=3):
    return series_of(network).window(0, 4 * hours)[::4, 0].tolist()


def test_every_spelling_of_a_forecast_gives_the_same_plan():
    plans = [
        netdmpc.Controller(room(str(file))).step({"room": [20]}).u["room"] for file in CASES.glob("*.csv")
    ]
    rows = np.repeat([3.5, 1, -2.5, 0, 4, 6.5, 5], 4)[:, None]
    assert len(plans) == 7
    assert np.array_equal(plans, [netdmpc.Controller(room(rows)).step({"room": [20]}).u["room"]] * 7)
    for file in CASES.glob("*.csv"):
        assert np.array_equal(series_of(room(str(file))).window(0, 28), rows), file.name


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("when,outside", "%Y-%m-%dT%H:%M:%S.000Z,{}"),
        (",0", "%Y-%m-%d %H:%M:%S+00:00,{}"),
        ("time,0", "%Y/%m/%d %H:%M UTC,{}"),
        ("", "%Y%m%dT%H%M%SZ,{}"),
        ("Datum;Uhrzeit;T\n;;°C", "%d.%m.%y;%H:%M;{},0"),
        ("date\toutside", "%d/%m/%Y %H:%M\t{}"),
        ("Exported,2027-01-20\nDate,outside", '"%a, %b %d, %Y %I:%M %p",{}'),
        ("Date,outside", "%d-%b-%Y %I %p,{}"),
        ("time outside", "%Y-%m-%d %H:%M {}"),
        ("date,outside", "%Y%m%d%H,{}"),
        ("year,month,day,hour,outside", "%Y,%m,%d,%H,{}"),
        ("unix time,outside", "{1:.0f},{0}"),
        ("epoch_ms,outside", "{1:.0f}000,{0}"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_stamps_as_people_save_them(header, form, order):
    times = [NIGHT + dt.timedelta(hours=k) for k in range(3)]
    lines = [time.strftime(form).format(k + 1, time.timestamp()) for k, time in enumerate(times)]
    network = from_text("\n".join([header, *lines[:: order if "{1" not in form else 1]]))
    assert (network._project.start, hourly(network)) == (NIGHT.timestamp(), [1, 2, 3])


@pytest.mark.parametrize(
    ("title", "stamps", "start"),
    [
        ("date", ["02/03/2027", "13/03/2027"], "2027-03-02T00"),
        ("date", ["02/03/2027", "02/04/2027", "02/05/2027"], "2027-02-03T00"),
        ("date", ["02/03/2027 23:00", "03/03/2027 00:00", "03/03/2027 01:00"], "2027-03-02T23"),
        ("date (mm/dd/yyyy)", ["02/03/2027"], "2027-02-03T00"),
        ("Datum", ["2. März 2027 24:00"], "2027-03-03T00"),
    ],
)
def test_what_settles_day_and_month(title, stamps, start):
    network = from_text(f"{title},outside\n" + "".join(f"{stamp},1\n" for stamp in stamps))
    assert network.to_dict()["start"] == f"{start}:00:00Z"


@pytest.mark.parametrize(
    ("text", "told"),
    [
        ("date,outside\n02/03/2027 00:00,1\n02/03/2027 01:00,2", "line 2.*2027-03-02 or 2027-02-03"),
        ("date,outside\n01/01/2027,1\n01/02/2027,2\n01/03/2027,2", "could be"),
        ("date,outside\n2027-03-28 01:00,1\n2027-03-28 02:00,2", "line 3.*does not exist in Europe/Berlin"),
        ("date,outside\n2027-02-30,1", "no date of the calendar"),
        ("date,outside\n2027-01-14,\n2027-01-15,1", "line 2: a value is missing"),
        ("date,outside\n2027-01-1x,1\n2027-01-15,1", "line 2.*no date or time"),
        ("date,outside\n2027-01-14,1\n2027-01-14,1", "line 3.*must increase"),
        ("date,outside\n2027-01-14 00:00 IST,1", "write an offset"),
        ("timestamp,outside\n0,1\n900,2", "no Unix times"),
        ("date,outside\n46401,1", "no date or time"),
        ("outside\n1\n\n2\n3", "line 3: a value is missing"),
        ('outside\n""\n2\n3', "line 2: a value is missing"),
        ("time,outside\nh,K\n0,\n1,", "line 3: a value is missing"),
        ("outside\nNaN\n2", "line 2"),
        ("0\n3.5\n1.0", "header that pandas writes"),
    ],
)
def test_what_is_doubtful_is_refused(text, told):
    with pytest.raises(netdmpc.InputError, match=f"room.disturbance: s.csv: .*{told}"):
        from_text(text, **BERLIN)


@pytest.mark.parametrize("text", ["0\n0.5\n1\n\n", "0.0\n0.5\n1.0", "d\r\r\n0\r\r\n0.5\r\r\n1\r\r\n"])
def test_a_real_zero_is_data(text):
    assert series_of(from_text(text)).rows[:, 0].tolist() == [0, 0.5, 1]


def test_times_of_day_beside_a_count_of_time_are_notes():
    text = "time (h),clock,outside\n0,23:00,1\n1,00:00,2\n2,01:00,3"
    assert hourly(from_text(text)) == [1, 2, 3]


def test_the_hour_that_comes_twice_goes_by_the_order_of_the_rows():
    text = "t,other,outside\n" + "".join(f"31.10.2027 0{h}:00,9,{k}\n" for k, h in enumerate([1, 2, 2, 3]))
    assert hourly(from_text(text, {"columns": ["outside"]}, **BERLIN), 4) == [0, 1, 2, 3]


def test_sheets_and_python_values():
    index = pd.date_range(NIGHT, periods=3, freq="h")
    frame = pd.DataFrame({"outside": [1.0, 2, 3]}, index.tz_convert("Asia/Tokyo"))
    frame.tz_convert(None).to_excel("a.xlsx")
    book = openpyxl.Workbook()
    for row in [["Date", "Time", "outside"], *([t.date(), t.time(), k + 1] for k, t in enumerate(index))]:
        book.active.append(row)
    book.save("b.xlsx")
    pairs = list(zip(index.to_pydatetime(), [1, 2, 3], strict=True))
    column = frame["outside"]
    for value in (
        "a.xlsx",
        "b.xlsx",
        frame,
        column,
        frame.reset_index(),
        {"outside": column},
        pairs,
        dict(pairs),
    ):
        assert (room(value)._project.start, hourly(room(value))) == (NIGHT.timestamp(), [1, 2, 3])
    assert hourly(room(pd.Series([1, 2, 3], index - index[0]))) == [1, 2, 3]


def test_the_building_keeps_its_local_schedule_for_a_year():
    start = dt.datetime(2027, 1, 1, 5, tzinfo=dt.UTC)
    file = examples.path("building")
    project = read_project(tomllib.loads(file.read_text()) | BERLIN | {"start": start}, folder=file.parent)
    steps, zone = 365 * 96, ZoneInfo("Europe/Berlin")
    hours = [(start + dt.timedelta(minutes=15 * k)).astimezone(zone).hour for k in range(steps)]
    least = keeping(project, ["north"]).subsystems["north"].signals["x_min"]
    assert least.window(0, steps)[:, 0].tolist() == [20 if 7 <= hour < 18 else 16 for hour in hours]
    assert len(least.rows) == 24
    assert least.window(10**9, 96)[:, 0].tolist().count(20) == 44


def test_where_schedules_begin():
    assert series_of(room(DAILY)).window(0, 96)[:, 0].tolist() == [0] * 26 + [1] * 62 + [0] * 8
    week = {"times": ["Mon 06:00", "Fri 18:00"], "rows": [1, 0], "repeat": "7d"}
    assert hourly(room(week, start="2027-01-15 17:00", **BERLIN)) == [1, 0, 0]
    assert hourly(room({"times": ["06:00", "07:00"], "rows": [1, 2]}, start="2027-01-15 05:00")) == [1, 1, 2]
    odd = series_of(room({"rows": [1, 2, 3], "repeat": "45min"}, start="2027-01-15 17:15"))
    assert odd.window(0, 5)[:, 0].tolist() == [1, 2, 3, 1, 2]
    assert odd.since(4).given_at(4).window(4, 3)[:, 0].tolist() == [2, 3, 1]


@pytest.mark.parametrize(
    ("given", "told"),
    [
        ({"timezone": "Europe/Berlim"}, "timezone: .*Europe/Berlin"),
        ({"start": "02/03/2027"}, "start: .*could be"),
        ({"start": "06:00"}, "start: needs a date"),
        ({"disturbance": DAILY | {"repeat": "often"}}, "must be a duration"),
        ({"disturbance": DAILY | {"repeat": "12h"}}, "outside the 12h"),
        ({"disturbance": {"rows": [1] * 24, "repeat": "24h"}}, "24 rows.*96 steps"),
        ({"disturbance": DAILY | {"rows": [1]}}, "one time for each"),
        ({"own": {"u_min": DAILY, "u_max": [[5]] * 200 + [[0.5]]}}, "above u_max .* at step 218"),
    ],
)
def test_bad_keys(given, told):
    with pytest.raises(netdmpc.InputError, match=told):
        room(**given)


def mixed():
    forecast = {"times": ["2027-01-14 06:00", "2027-01-14 08:00"], "rows": [3, 4]}
    own = {"disturbances": ["outside", "sun"], "E": [[1e-4, 1e-4]], "u_min": DAILY}
    supply = {"u": {"room": 1}, "max": DAILY | {"rows": [4, None]}}
    events = [{"step": 3, "subsystem": "room", "set": {"disturbance": {"sun": [[7], [8]]}}}]
    signals = {"outside": forecast, "sun": DAILY}
    return room(signals, own, constraints={"supply": supply}, events=events, **BERLIN)


def test_all_kinds_survive_saving_and_recording():
    network = mixed()
    for name in ("p.toml", "p.json"):
        network.save(name)
        assert netdmpc.load(name).to_dict() == network.to_dict()
    assert pickle.loads(pickle.dumps(network)).to_dict() == json.loads(json.dumps(network.to_dict()))
    assert (network.to_dict()["start"], room(DAILY).to_dict()["format"]) == ("2027-01-14T05:00:00Z", 2)
    run = netdmpc.simulate(network, 9)
    assert run.setting("room", "disturbance").T.tolist() == [[3] * 8 + [4], [0, 0, 1, 7] + [8] * 5]
    assert run.setting("constraints.supply", "max")[:, 0].tolist() == [np.inf] * 2 + [4] * 7


@pytest.mark.parametrize("delay", [False, True])
def test_an_anchor_moves_a_running_controller(delay):
    def controller(**top):
        return netdmpc.Controller(
            room(str(CASES / "iso.csv"), **top), delay_compensation=delay, tolerance=1e-8
        )

    moved = controller(start="2027-02-01")
    rows = netdmpc.Controller(room(str(CASES / "seconds.csv")), delay_compensation=delay, tolerance=1e-8)
    for each in (moved, rows):
        each.set("room", R=0.2, u_max=DAILY | {"rows": [5, 3]})
        each.step({"room": [20]})
    moved._scenario.anchor(controller()._scenario.project.start)
    ours, theirs = (each.step({"room": [20.9]}, {"room": [1]}).u["room"] for each in (moved, rows))
    assert ours == pytest.approx(theirs, abs=1e-5)


def test_dates_in_an_event_alone_give_the_start():
    events = [{"step": 4, "subsystem": "room", "set": {"disturbance": str(CASES / "iso.csv")}}]
    assert room(events=events).to_dict()["start"] == "2027-01-13T23:00:00Z"


def test_check_tells_of_the_start_and_of_short_forecasts():
    early, late = (
        room(str(CASES / "iso.csv"), start=f"2027-01-14 0{h}:00", **BERLIN)._project for h in (0, 3)
    )
    assert "start: 2027-01-14 00:00:00+01:00, time zone: Europe/Berlin" in overview(early)
    assert "room.disturbance: begins at 2027-01-14 01:00" in "".join(warnings(early))
    assert "within the first horizon" in "".join(warnings(late))
    assert [early.subsystems["room"].signals["disturbance"].stale(step) for step in (31, 32)] == [False, True]


def command_of(assignment, monkeypatch):
    sent = []
    monkeypatch.setattr(netdmpc.Operator, "_ask", lambda _, **fields: sent.append(fields) or {"step": 0})
    values = _assignment(assignment) if isinstance(assignment, str) else assignment
    object.__new__(netdmpc.Operator).set("room", **values)
    return Command.read(unpack(pack({"id": 1, **sent[0]})))


@pytest.mark.parametrize(
    "assignment",
    [
        "disturbance.outside=w.csv",
        'disturbance={file="w.csv", columns=["outside", "sun"], repeat="24h"}',
        {
            "disturbance": pd.DataFrame(
                {"outside": [1, 2]}, pd.to_datetime(["2027-01-14 06:00", "2027-01-15 05:00"])
            )
        },
    ],
)
def test_a_fresh_forecast_needs_no_file_at_the_gateway_and_survives_a_restart(assignment, monkeypatch):
    Path("w.csv").write_bytes(b"Au\xdfen\nt;outside;sun\n14.01.2027 06:00;1;0\n15.01.2027 05:00;2;0\n")
    command, project = command_of(assignment, monkeypatch), mixed()._project
    Path("w.csv").unlink()
    first, second = PlantSide(project), PlantSide(project)
    first.agenda.submit(command, 0)
    first.begin()
    second.resume(Checkpoint.read(unpack(pack(first.finish([], None).checkpoint))))
    before, after = (side.scenario.signal("room", "disturbance").window(1, 200) for side in (first, second))
    assert np.array_equal(before, after)
    assert after[90:92, 0].tolist() == [1, 2]
    second.begin()
    start, rows = overrides(second.scenario, ["room"], 25)["room"]["disturbance"]
    assert (start, rows.tolist()) == (1, after[:25].tolist())


def test_what_a_set_refuses(monkeypatch):
    scenario = Scenario(room()._project)
    values = command_of(f"disturbance={CASES / 'iso.csv'}", monkeypatch).values
    for given, told in (
        (values, "give the project a `start`"),
        ({"disturbance": str(CASES / "iso.csv")}, "a file cannot be named here"),
        ({"disturbance": {"file": {"name": "a.csv", "cells": 1}}}, "name of a file"),
    ):
        with pytest.raises(netdmpc.InputError, match=told):
            read_change(scenario, "room", given)
    with pytest.raises(netdmpc.InputError, match=r"room\.disturbance: no\.csv: no such file"):
        command_of("disturbance=no.csv", monkeypatch)
    scenario.anchor(NIGHT.timestamp() - 22 * 3600)
    scenario.set("room", read_change(scenario, "room", values))
    assert scenario.signal("room", "disturbance").at(0) == [1]
