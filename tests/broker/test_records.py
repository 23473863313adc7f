"""Records on their way from the gateway's backlog to the folder."""

import json
from types import SimpleNamespace

import numpy as np

import netdmpc
from netdmpc.broker._broker import Broker
from netdmpc.gateway._backlog import Backlog
from netdmpc.net._endpoints import Endpoint
from netdmpc.net._messages import Ack
from netdmpc.report._page import contents
from tests.runs.records import project, record, setting


def test_steps_that_the_clock_skipped_are_no_lost_records(tmp_path):
    far, sent = 50_000_000, []
    steps = [0, 1, 2, far, far + 1]
    backlog = Backlog(SimpleNamespace(send=lambda _, body: sent.append(body)), 1.0, lambda *_: None)
    for step in steps:
        events, previous = [setting("a", x_ref=[[1], [2], [3]])] * (step == 1), 2 if step == far else None
        backlog.add(record("ab", step, events, stamp=900.0 * step, previous=previous), 0.0)
    broker = Broker(project(), Endpoint("127.0.0.1"), tmp_path)
    with broker._cleanup:
        for body in sent[:2] + sent[3:]:
            broker._record(body)
        assert broker.recorder.recorded == 1
        for body in sent:
            broker._record(body)
        backlog.acknowledge(Ack(incarnation=1, recorded=broker.recorder.recorded), 0.0)
        broker.recorder.close("stopped")
    run = netdmpc.load_run(tmp_path)
    assert not backlog and run.steps.tolist() == [0, 1, 2, 3, far, far + 1]
    np.testing.assert_array_equal(run.u["a"][:, 0], [0, 0.5, 1, np.nan, far / 2, far / 2 + 0.5])
    assert run.setting("a", "x_ref")[:, 0].tolist() == [0, 1, 2, 3, 3, 3]
    assert "5 of 5" in contents(run)["verdict"] and '"type":"date"' in contents(run)["data"]
    assert json.loads((tmp_path / "run.json").read_text())["format"] == 2
