"""What users stored with a release opens whole in every later one."""

import json
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pytest

import netdmpc
from netdmpc.drill._script import load_drill
from netdmpc.net import _messages
from netdmpc.net._codec import decode, encode, pack, unpack
from netdmpc.net._keys import load_credentials
from netdmpc.process._signature import mismatch, signature_of
from netdmpc.project._loading import load_project
from netdmpc.runs._recorder import Recorder
from tests.processes import cli, until

STORED = Path(__file__).parents[1] / "stored"
PROJECTS, SITE, FRAMES = (STORED / "format-1" / name for name in ("projects", "site", "frames"))
SECOND = STORED / "format-2"
RELEASED = (Path(__file__).parent / "released" / "0.1.0.txt").read_text().splitlines()


def test_what_format_1_stored_still_opens(tmp_path):
    folder = shutil.copytree(STORED / "format-1", tmp_path / "stored")
    run = netdmpc.load_run(folder / "run")
    assert run.state == "interrupted" and run.x["second"][:, 0].tolist() == pytest.approx(
        json.loads((folder / "second.json").read_text())
    )
    recorder = Recorder(folder / "run", load_project(folder / "project.toml"), resume=True)
    recorder.close("stopped")
    assert recorder.recorded == 3 and netdmpc.load_run(folder / "run").summary == run.summary
    (folder / "keys" / "operator.secret").chmod(0o600)
    assert (
        load_credentials(folder / "keys", "operator").public.decode()
        == json.loads((folder / "keys" / "operator.key").read_text())["public"]
    )


def read(path):
    return (tomllib if path.suffix == ".toml" else json).loads(path.read_text("utf-8"))


def assert_holds(found, stored, where=""):
    """Every stored value is there, unchanged. A later release may add keys."""
    found = found.tolist() if isinstance(found, np.ndarray) else found
    if isinstance(stored, dict):
        assert stored.keys() <= found.keys(), where
        for key, value in stored.items():
            assert_holds(found[key], value, f"{where}/{key}")
    elif isinstance(stored, list):
        assert len(found) == len(stored), where
        for index, value in enumerate(stored):
            assert_holds(found[index], value, f"{where}/{index}")
    else:
        np.testing.assert_equal(found, stored, where)


def keys_in(data, path):
    """The paths of the released keys that `data` uses. The names that users choose are passed over."""
    if isinstance(data, list):
        for item in data:
            yield from keys_in(item, path)
    elif isinstance(data, dict):
        for key, value in data.items():
            known = any(line.startswith(f"{path} {key}:") for line in RELEASED)
            yield from [f"{path} {key}"] * known
            yield from keys_in(value, f"{path} {key}" if known else path)


def released(prefix):
    return {line.partition(":")[0] for line in RELEASED if line.startswith(f"{prefix} ")}


@pytest.fixture
def site(system):
    """A copy of the stored site, as the system's own folder."""
    shutil.copytree(SITE, system.folder, dirs_exist_ok=True)
    system.keys = system.folder / "keys"
    system.common = ["--keys", system.keys]
    for secret in system.keys.glob("*.secret"):
        secret.chmod(0o600)  # git does not keep this mode.
    return system


def test_the_samples_use_every_key_and_every_fault():
    projects = [read(PROJECTS / f"every-key.{suffix}") for suffix in ("toml", "json")]
    # `system` takes a Python object, which no file can hold.
    assert released("project") - set(keys_in(projects, "project")) == {"project subsystems system"}
    drill = read(SITE / "drill.toml")
    assert released("drill") == set(keys_in(drill, "drill"))
    assert {path.split()[1] for path in released("fault")} == {fault["kind"] for fault in drill["faults"]}


@pytest.mark.parametrize(
    ("name", "original"),
    [("every-key.toml", "toml"), ("every-key.json", "json"), ("saved.toml", "toml"), ("saved.json", "toml")],
)
def test_a_project_opens_whole(name, original):
    stored = read(PROJECTS / f"every-key.{original}.expected.json")
    del stored["format"]  # A later release writes its own.
    network = netdmpc.load(PROJECTS / name)
    assert network.names == tuple(stored["subsystems"])
    assert_holds(network.to_dict(), stored)


def test_a_drill_opens_whole():
    script = load_drill(str(SITE / "drill.toml"))
    assert_holds(script.table.model_dump(), read(SITE / "drill.expected.json"))
    network = script.project.network
    assert (network.route, network.timeout, network.speed) == ("broker", 1.5, 4.0)


def test_a_run_opens_whole():
    run, stored = netdmpc.load_run(SITE / "run"), read(SITE / "run.expected.json")
    assert_holds({key: getattr(run, key) for key in stored}, stored)
    assert {"set", "plug", "unplug", "added"} <= {event["event"] for event in run.events}
    assert run.setting("a", "u_max")[:, 0].tolist() == [1] * 4 + [0.25] * 3
    newcomer = read(SITE / "with-newcomer.toml")["subsystems"]["new"]
    assert_holds(run.network.to_dict()["subsystems"]["new"], newcomer)


def test_a_run_is_continued_from_its_saved_state_with_its_keys(site):
    file, stored = site.folder / "project.toml", read(SITE / "run.expected.json")
    before = len(stored["time"])
    processes = [site.broker(file), site.node(site.folder / "with-newcomer.toml", "new")]
    processes += [site.node(file, name) for name in "abc"]
    # A resumed gateway waits only briefly for its nodes.
    until(lambda: len(site.events("joined")) == sum(e["event"] == "joined" for e in stored["events"]) + 4)
    site.finishes(site.plant(file, "--steps", before + 3), *processes)

    run = netdmpc.load_run(site.out)
    assert (run.state, len(run.time), run.summary["steps"]) == ("finished", before + 3, before + 3)
    for key in ("x", "u", "status"):
        assert_holds({name: rows[:before] for name, rows in getattr(run, key).items()}, stored[key])
    assert_holds(run.events[: len(stored["events"])], stored["events"])
    # The plant goes on from where it stood, under the inputs that were last applied.
    x, u = ({name: rows[-1][0] for name, rows in stored[key].items()} for key in "xu")
    for name, pull in (("a", 0), ("b", x["a"]), ("new", x["b"])):
        assert run.x[name][before, 0] == pytest.approx(0.9 * x[name] + 0.5 * u[name] + 0.05 * pull)
        assert (run.status[name][before:] == "solved").all()
    # The operator's target still drives `a` into the operator's bound, and `c` is still unplugged.
    assert run.u["a"][before:, 0] == pytest.approx(0.25, abs=1e-2)
    assert np.isnan(run.u["c"][before:]).all()


def test_the_keys_of_shards_and_of_the_operator_connect(site):
    file = site.folder / "project.toml"
    broker = site.broker(file, "--overwrite")
    assert site.operator.status()["subsystems"].keys() == set("abc")
    with (
        netdmpc.Operator(site.endpoint, timeout=0.5) as keyless,
        pytest.raises((netdmpc.InputError, netdmpc.RunError)),
    ):
        keyless.status()
    shards = [
        site.start("node", file, "--shard", f"{k}/2", "--broker", site.endpoint, *site.common) for k in (0, 1)
    ]
    site.finishes(site.plant(file, "--steps", 3), broker, *shards)
    assert {event["process"] for event in site.events("joined")} == {"gateway", "shard:0/2", "shard:1/2"}
    assert netdmpc.load_run(site.out).summary["solved_steps"] == 3


def test_stored_keys_are_kept_and_a_revoked_one_stays_revoked(site):
    cli("keys", site.folder / "with-newcomer.toml", "--out", site.keys, "--shards", 1)
    now, stored = (
        {file.name: file.read_bytes() for file in keys.iterdir()} for keys in (site.keys, SITE / "keys")
    )
    assert now == stored and any(name.endswith(".revoked") for name in now)


@pytest.mark.parametrize("kind", read(FRAMES / "expected.json"))
def test_a_frame_of_protocol_1_is_read_and_written_whole(kind):
    receiver, sender, version, _, body = decode((FRAMES / f"{kind}.msgpack").read_bytes())
    # Through the body's model and back, so that a field that is no longer understood goes missing.
    if kind == "record":
        body = [body[0], unpack(pack(_messages.Record.read(unpack(body[1]))))]
    elif isinstance(body, dict):
        body = getattr(_messages, kind.title()).read(body)
    assert version == 1
    assert_holds(decode(encode(receiver, sender, kind, body)), read(FRAMES / "expected.json")[kind])


def test_a_run_is_continued_whose_project_named_the_default_metric_of_its_time(tmp_path):
    folder = shutil.copytree(STORED / "format-1", tmp_path / "stored")
    project = load_project(folder / "project.toml").with_settings("solver", metric="overlap")
    recorder = Recorder(folder / "run", project, resume=True)
    recorder.close("stopped")
    assert recorder.recorded == 3


def test_a_process_of_the_first_release_may_join_unless_it_lacks_a_setting():
    project = load_project(STORED / "format-1" / "project.toml")
    settings = {"sample_time": project.sample_time, "horizon": project.horizon, "time": project.time}
    settings |= {"network.route": "direct", "network.timeout": 2.0, "control.delay_compensation": False}
    solver = {"algorithm": "distributed", "metric": "overlap", "restart": True, "tolerance": 1e-4}
    solver |= {"max_iterations": 20_000, "sdp": "fixed_point"}
    settings |= {f"solver.{key}": value for key, value in solver.items()}
    theirs = signature_of(project).model_copy(update={"settings": settings})
    assert mismatch(theirs, signature_of(project), set()) is None
    for table, change in (("solver", {"max_exchanges": 24}), ("network", {"shortcuts": True})):
        assert next(iter(change)) in mismatch(
            theirs, signature_of(project.with_settings(table, **change)), set()
        )
    overlap = signature_of(project.with_settings("solver", metric="overlap"))
    assert "is 'overlap' in its project and 'auto' in" in mismatch(overlap, signature_of(project), set())


def test_what_format_2_stored_opens_whole():
    project = read(SECOND / "project.expected.json")
    del project["format"]
    assert_holds(netdmpc.load(SECOND / "project.toml").to_dict(), project)
    drill = load_drill(str(SECOND / "drill.toml"))
    assert_holds(drill.table.model_dump(), read(SECOND / "drill.expected.json"))
    run, stored = netdmpc.load_run(SECOND / "run"), read(SECOND / "run.expected.json")
    # These two are computed as the run is read, so their last digits may differ.
    for key in ("bill", "summary"):
        numbers = {name: value for name, value in stored.pop(key).items() if isinstance(value, int | float)}
        assert {name: getattr(run, key)[name] for name in numbers} == pytest.approx(numbers)
    assert_holds({key: getattr(run, key) for key in stored}, stored)
    assert (run.stamps == np.datetime64("2026-03-02T05:00") + run.steps * np.timedelta64(1, "m")).all()


def test_the_sites_of_a_run_of_format_2_go_on_from_their_saved_state(system):
    shutil.copytree(SECOND, system.folder, dirs_exist_ok=True)
    file, stored = system.folder / "project.toml", read(SECOND / "run.expected.json")
    before, joined = len(stored["time"]), len(system.events("joined"))
    simulator = system.start("simulator", file, "--bind", "tcp://127.0.0.1:*")
    processes = [system.broker(file), system.node(file, "hall"), system.node(file, "store")]
    until(lambda: len(system.events("joined")) == joined + 2)
    flags = "--simulator", simulator.stdout.readline().split()[-1], "--steps", before + 3
    system.finishes(*[system.plant(file, "--site", site, *flags) for site in ("north", "south")], *processes)

    run = netdmpc.load_run(system.out)
    assert (run.state, len(run.time)) == ("finished", before + 3)
    for key in ("y", "u", "status"):
        assert_holds({name: rows[:before] for name, rows in getattr(run, key).items()}, stored[key])
    # The operator's bound still holds the hall back, and the store is still in manual.
    assert run.u["hall"][before:, 0] == pytest.approx(0.5) and (run.status["hall"][before:] == "solved").all()
    assert (run.u["store"][before:] == 0.75).all() and (run.status["store"][before:] == "manual").all()
