"""`check --connect` on a project with sites."""

import pytest

from netdmpc.project._loading import load_project
from netdmpc.project._writer import project_table, write_document
from tests.plant_sim.servers import ModbusServer
from tests.processes import cli, example, write


@pytest.fixture
def other(tmp_path):
    server = ModbusServer(tmp_path).start()
    yield server
    server.stop()


def project(folder, **servers):
    sites = {side: {"subsystems": [side]} for side in ("left", "right")}
    for side, server in servers.items():
        table = server.table(timeout=1)
        sites[side]["plant"] = table | {"signals": {side: table["signals"][side]}}
    return write(folder / "project.json", example("tanks", sites=sites))


def test_each_site_is_read_by_its_own_link(modbus, other, tmp_path):
    modbus.set("left.lower", 3.25)
    other.set("right.lower", 7.75)
    file = project(tmp_path, left=modbus, right=other)
    told = cli("check", file, "--connect").stdout
    assert told.count("3.25") == told.count("7.75") == 1 and "The plant answers" in told
    assert not modbus.written and not other.written

    write_document(tmp_path / "left.json", project_table(load_project(file), ["left"]))
    told = cli("check", tmp_path / "left.json", "--connect").stdout
    assert "3.25" in told and "7.75" not in told and "Not read: the site 'right'" in told

    other.stop()
    told = cli("check", file, "--connect", expect=1).stdout
    assert "3.25" in told and "error: site 'right': " in told and "site 'left'" not in told


def test_a_site_without_a_link_shows_its_part_of_the_simulation(modbus, tmp_path):
    modbus.set("left.lower", 3.25)
    told = cli("check", project(tmp_path, left=modbus), "--connect").stdout
    rows = [line.split() for line in told.splitlines() if " lower " in line]
    assert [row[0] for row in rows] == ["left", "right"] and rows[0][-1] == "3.25"
