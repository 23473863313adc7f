"""What users stored with a release opens whole in every later one."""

import json
import shutil
from pathlib import Path

import pytest

import netdmpc
from netdmpc.net._keys import load_credentials
from netdmpc.project._loading import load_project
from netdmpc.runs._recorder import Recorder

STORED = Path(__file__).parents[1] / "stored"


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
