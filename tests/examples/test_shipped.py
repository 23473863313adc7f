"""The examples as users get them."""

from pathlib import Path

import pytest

import netdmpc
from netdmpc import examples
from netdmpc.cli._projects import check, init
from tests.processes import cli


@pytest.mark.parametrize("name", ["column", "office", "water"])
def test_init_copies_all_that_an_example_needs_and_check_has_no_warning(name, tmp_path, capsys):
    init(name, tmp_path)
    check(tmp_path / f"{name}.toml")
    assert "No problems found." in capsys.readouterr().out
    assert netdmpc.simulate(netdmpc.load(tmp_path / f"{name}.toml"), 3).summary["solved_steps"] == 3


def test_the_help_and_the_manual_name_every_example():
    told = cli("init", "--help").stdout
    page = (Path(__file__).parents[2] / "docs" / "examples.md").read_text(encoding="utf-8")
    assert all(name in told and f"| `{name}` |" in page for name in examples.NAMES)
