"""The manual's commands and code run, and it describes all that is public."""

import inspect
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

import netdmpc
import plant_sim
from netdmpc import examples, general
from netdmpc.cli._app import app
from netdmpc.drill._script import KEYS, DrillTable, shipped
from netdmpc.project._schema import ProjectTable
from tests.processes import cli

TOP = Path(__file__).parents[1]


def page(name):
    return (TOP / "docs" / f"{name}.md").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    "name", [pytest.param("tutorial", marks=pytest.mark.realtime), "python", "modelling"]
)
def test_a_page_runs_from_top_to_bottom(name, tmp_path):
    """A block that follows a file name in backticks and a colon is added to that file."""
    blocks = re.findall(r"(?:`([\w.]+)`:\n\n)?```(\w+)\n(.*?)```", page(name), re.DOTALL)
    assert blocks
    for file, language, text in blocks:
        if file:
            with (tmp_path / file).open("a", encoding="utf-8") as opened:
                opened.write(text)
        elif language == "python":
            subprocess.run([sys.executable, "-c", text], cwd=tmp_path, check=True, timeout=60)
        elif language == "sh":
            for line in text.splitlines():
                command, *arguments = shlex.split(line, comments=True)[1:]
                cli(command, *arguments, *["--patient"] * (command == "drill"), cwd=tmp_path, timeout=170)


def keys_of(table):
    schema = table.model_json_schema()
    return {key for part in (schema, *schema["$defs"].values()) for key in part["properties"]}


def unmentioned(words, name):
    return {word for word in words if not re.search(rf"(?<![\w-]){re.escape(word)}(?![\w-])", page(name))}


def test_everything_public_is_described():
    assert not unmentioned(
        [*netdmpc.__all__, *general.__all__, *examples.__all__, *plant_sim.__all__], "python"
    )
    for kind in (netdmpc.Network, netdmpc.Controller, netdmpc.Result, netdmpc.Run, netdmpc.Operator):
        assert not unmentioned([name for name in vars(kind) if not name.startswith("_")], "python")
    assert not unmentioned(unmentioned(keys_of(ProjectTable), "project-file"), "plant-links")
    assert not unmentioned([*keys_of(DrillTable), *KEYS, *shipped()], "drills")
    assert not unmentioned(netdmpc.Status, "run-folder")
    for command in app.registered_commands:
        helped = CliRunner().invoke(app, [command.name, "--help"]).stdout
        options = re.findall(r"^  (--[\w-]+)", helped, re.MULTILINE)
        assert "--help" in options
        assert not unmentioned({command.name, *options} - {"--help"}, "commands")


def test_arguments_have_the_names_that_the_manual_gives_them():
    owners = [netdmpc, examples, general, general.Worker]
    owners += [netdmpc.Network, netdmpc.Controller, netdmpc.Run, netdmpc.Operator]
    checked = 0
    for name, arguments in re.findall(r"`(?:\w+\.)*(\w+)\(([^`()]+)\)`", page("python")):
        found = [getattr(owner, name) for owner in owners if hasattr(owner, name)]
        given = set(re.findall(r"(?:^|, )\**(\w+)", arguments))
        assert not found or any(given <= inspect.signature(one).parameters.keys() for one in found), name
        checked += bool(found)
    assert checked > 20


def test_links_lead_somewhere():
    for file in [TOP / "README.md", *(TOP / "docs").glob("*.md")]:
        for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", file.read_text(encoding="utf-8")):
            target = file.parent / path if path else file
            assert target.exists(), f"{file.name}: {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                anchors = {re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings}
                assert anchor in anchors, f"{file.name}: {path}#{anchor}"
