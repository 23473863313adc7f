"""A new run for a changed project, and who runs which version."""

import numpy as np
import pytest

import netdmpc
from netdmpc import examples
from netdmpc.broker._prometheus import _Collector
from netdmpc.broker._versions import Versions, version_lines
from netdmpc.net._messages import Member
from netdmpc.process._signature import signature_of
from netdmpc.project._loading import load_project, read_project
from netdmpc.project._writer import project_table
from netdmpc.runs._recorder import Recorder
from tests.processes import until, write
from tests.runs.records import PART, project, record, setting


def test_inputs_and_sets_carry_over_where_they_fit(tmp_path):
    recorder = Recorder(tmp_path, project())
    overrides = {"a": {key: (0, np.array([[4.0]])) for key in ("x_ref", "u_max")}}
    for step in range(5):
        recorder.add(record("ab", step, [setting("a", x_ref=[4], u_max=[4])] * (not step), overrides))
    recorder.close("interrupted")
    wider = PART | {"B": [[1, 1]], "u_prev": [7, 8]}
    changed = project(subsystems={"a": PART | {"x_ref": 2}, "b": wider, "c": PART})
    Recorder(tmp_path, changed, resume=True).close("interrupted")
    recorder = Recorder(tmp_path, changed, resume=True)
    last = recorder.checkpoint
    assert {name: u.tolist() for name, u in last.applied.items()} == {"a": [2], "b": [7, 8], "c": [0]}
    assert (last.step, last.absent, list(last.overrides["a"])) == (4, [], ["u_max"])
    recorder.add(record("a", 5))
    recorder.close("stopped")
    old, new = netdmpc.load_run(tmp_path / "earlier" / "1"), netdmpc.load_run(tmp_path)
    assert old.steps.tolist() == [0, 1, 2, 3, 4] and new.steps.tolist() == [5]
    assert (new.setting("a", "x_ref").item(), new.setting("a", "u_max").item()) == (2, 4)


def test_control_goes_on_through_a_changed_weight(system):
    data = {"sample_time": 0.05, "horizon": 3, "time": "discrete"}
    old, new = (
        write(system.folder / f"{Q}.toml", data | {"subsystems": {"a": PART | {"Q": Q, "x_ref": 1}}})
        for Q in (1, 2)
    )
    broker = system.broker(old)
    node, plant = system.node(old, "a"), system.plant(old, "--realtime")
    before = system.solving("a", after=2)
    assert version_lines(before) == ["all processes run the same version of each subsystem"]
    broker.terminate()
    broker.wait()
    broker = system.broker(new, bind=system.endpoint)
    status = system.solving("a", after=system.operator.status()["step"] + 2)
    held = status["versions"]["a"]
    assert held["gateway"] == held["node:a"] == before["versions"]["a"]["broker"] != held["broker"]
    assert "versions of a differ" in version_lines(status)[0] and "versions_differ" in system.log(broker)
    metrics = {family.name: family.samples for family in _Collector(lambda: status).collect()}
    assert metrics["netdmpc_versions_differ"][0].value == 1 and len(metrics["netdmpc_version_info"]) == 3
    until(lambda: system.events("versions_differ"))
    plant.terminate()
    plant.wait()
    plant = system.plant(new, "--realtime")
    status = system.solving("a", after=system.operator.status()["step"] + 2)
    assert status["versions"]["a"]["gateway"] == held["broker"]
    system.operator.stop()
    system.finishes(plant, broker, node)
    earlier, run = netdmpc.load_run(system.out / "earlier" / "1"), netdmpc.load_run(system.out)
    assert [*earlier.steps, *run.steps] == list(range(run.steps[-1] + 1)) and (run.status["a"] != "").all()


def test_a_broker_without_models_compares_nodes_with_the_gateway():
    notes, seated = [], []
    versions = Versions({}, lambda event, **details: notes.append(details["subsystem"]))
    for process, plan, names in (
        ("gateway", project("abc"), []),
        ("node:a", project("abc", {"R": 2}), ["a"]),
        ("node:b", project("abc", {"R": 2}), ["b"]),
        ("node:c", None, ["c"]),
    ):
        seated.append(process)
        member = Member(incarnation=1, subsystems=names, endpoint=None)
        versions.join(process, member, signature_of(plan).versions if plan else {}, seated)
    differs, unknown = version_lines({"versions": versions.table(seated)})
    assert notes == ["a"] and "node:a has" in differs and unknown.endswith("node:c")
    assert version_lines({}) == []


@pytest.mark.parametrize("name", ["power", "tanks", "column", "office", "platoon"])
def test_a_hosts_share_of_a_project_has_the_same_versions(name):
    whole = load_project(examples.path(name))
    for part, version in signature_of(whole).versions.items():
        share = read_project(project_table(whole, [part]), whole.source, whole.folder)
        assert signature_of(share).versions == {part: version}
