"""The `[sites]` tables, as users write them."""

import json
import re
import tomllib

import pytest

import netdmpc
from netdmpc.gateway._links import build_link
from netdmpc.process._hosts import claim, stations
from netdmpc.project._addition import with_addition
from netdmpc.project._loading import at_site, keeping, load_project, read_project
from netdmpc.project._plant_needs import read_secret
from netdmpc.runs._description import description_of, encoded, identity
from tests.processes import cli

MODELS = """
sample_time = 1
horizon = 2
time = "discrete"
subsystems.a = { A = 0.5, B = 1, Q = 1, R = 1 }
subsystems.b = { A = 0.5, B = 1, Q = 1, R = 1, from.a.A = 0.1 }
"""
SOUTH = 'sites.south.subsystems = ["b"]\n'
SITES = 'sites.north.subsystems = ["a"]\n' + SOUTH
HOST = '[hosts.one]\naddress = "127.0.0.1"\nbroker = true\nsubsystems = ["a", "b"]\n'


def link(name, table, password=""):
    return f"""
[{table}]
type = "mqtt"
endpoint = "mqtt://me{password}@127.0.0.1:1"
signals.{name} = {{ measured = ["{name}/x"], inputs = ["{name}/u"] }}
"""


NORTH = link("a", "sites.north.plant")
OWN = '[sites.north]\nsubsystems = ["a"]\n[sites.south]\nsubsystems = ["b"]\n'
PASSWORDS = OWN + link("a", "sites.north.plant", ":horse") + link("b", "sites.south.plant", ":staple")


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "p.toml").write_text(MODELS + text)
        return tmp_path / "p.toml"

    return write


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('sites = ["north"]', "sites: must be a table"),
        ('[[sites]]\nsubsystems = ["a"]', "sites: must be a table"),
        ('sites.north = ["a", "b"]', "sites.north: must be a table"),
        ("[sites.north]", "sites.north.subsystems: is required"),
        ('sites.north.subsystem = ["a"]', "sites.north.subsystem: unknown key; did you mean 'subsystems'?"),
        ('sites.north.subsystems = "a"', "sites.north.subsystems: must be a valid list"),
        (SITES + "sites.west.subsystems = []", "sites.west.subsystems: must name at least one"),
        (
            SOUTH + 'sites.north.subsystems = ["A"]',
            "subsystems: there is no subsystem 'A'; did you mean 'a'?",
        ),
        (SOUTH + 'sites.north.subsystems = ["a", "b"]', "subsystems: 'b' is already at the site 'south'"),
        (SOUTH, "sites: no site has 'a'"),
        (SITES + 'network.route = "broker"', 'network.route: must be "direct" with sites'),
        (SITES + "sites.north.plant = true", "sites.north.plant: must be a table"),
        (
            SITES + "sites.north.plant.seed = 1",
            "sites.north.plant.type: must be opcua, modbus, mqtt or python",
        ),
        (OWN + NORTH + "endpont = 1", "sites.north.plant.endpont: unknown key; did you mean 'endpoint'?"),
        (OWN + NORTH + "unit = 2", "sites.north.plant.unit: does not apply to the type 'mqtt'"),
        (
            OWN + link("b", "sites.north.plant"),
            "sites.north.plant.signals.b: is not a subsystem of this site",
        ),
        (OWN + link("a", "plant") + NORTH, "plant.signals: has no ids for 'b'"),
        (OWN + link("a", "plant") + 'heartbeat = "beat"', "plant.heartbeat: would be written by several"),
        (SITES + HOST + "plant = true", "hosts.one.plant: does not apply with sites"),
        (SITES + HOST + 'sites = ["north"]', "hosts: no host runs the gateway of 'south'"),
        (
            SITES + HOST + 'sites = ["nort"]',
            "hosts.one.sites: there is no site 'nort'; did you mean 'north'?",
        ),
        (
            SITES + HOST + 'sites = ["north", "north"]',
            "hosts.one.sites: 'north' is already on the host 'one'",
        ),
        (HOST + 'sites = ["north"]', "hosts.one.sites: needs a [sites.NAME] table"),
    ],
)
def test_an_error_names_the_file_the_key_and_the_cause(text, message, written):
    with pytest.raises(netdmpc.InputError, match=rf"p\.toml: \S*{re.escape(message)}"):
        netdmpc.load(written(text))


@pytest.mark.parametrize(
    "text",
    [
        SITES + "[plant]\nprocess_noise = { a = 0.1, b = 0.2 }\nmeasurement_noise = { b = 0.3 }",
        OWN + NORTH + link("b", "plant"),
        PASSWORDS,
    ],
)
def test_sites_survive_saving_and_leaving_out_models(text, written, tmp_path):
    network = netdmpc.load(written(text))
    data = network.to_dict()
    assert data["format"] == 2 and netdmpc.Network.from_dict(data).to_dict() == data
    for name in ("saved.toml", "saved.json"):
        network.save(tmp_path / name)
        assert netdmpc.load(tmp_path / name).to_dict() == data
    project = network._project
    for site, table in project.sites.items():
        kept = keeping(at_site(project, site), table.subsystems)
        assert (
            kept.sites[site] == table
            and kept.plant.model_dump() == (table.plant or project.plant).model_dump()
        )
        assert all(other.plant is None for name, other in kept.sites.items() if name != site)
    assert keeping(project, ()).site_of == project.site_of


def test_each_sites_password_has_its_own_variable_and_is_never_written(written, tmp_path, caplog):
    network = netdmpc.load(written(PASSWORDS))
    network.save(tmp_path / "saved.toml")
    project = netdmpc.Network.from_dict(network.to_dict())._project
    texts = [(tmp_path / "saved.toml").read_text(), json.dumps(network.to_dict()), caplog.text]
    texts += [encoded(description_of(project)).decode(), cli("check", tmp_path / "p.toml").stdout]
    for site, password in (("north", "horse"), ("south", "staple")):
        assert read_secret(at_site(project, site).plant, "password", None) == password
        assert all(
            password not in text and f"NETDMPC_PLANT_PASSWORD_{site.upper()}" in text for text in texts
        )
    assert "warning: sites.south.plant.endpoint: its password" in texts[-1]
    with pytest.raises(netdmpc.InputError, match=r"sites\.south\.plant\.password_env: .*_SOUTH is not set"):
        build_link(at_site(load_project(tmp_path / "saved.toml"), "south"))


def test_sites_with_like_names_get_different_variables():
    text = PASSWORDS.replace("north", "a-1").replace("south", "a_1")
    sites = read_project(tomllib.loads(MODELS + text)).sites
    assert len({site.plant.password_env for site in sites.values()}) == 2


def test_a_run_goes_on_when_a_sites_password_has_moved(written):
    texts = (link("a", "sites.north.plant", ":horse"), NORTH + 'password_file = "pw"', NORTH + "max_age = 1")
    first, moved, other = (identity(description_of(load_project(written(OWN + t)))["project"]) for t in texts)
    assert first == moved != other


def test_a_missing_file_is_named_by_its_sites_key(written):
    project = load_project(written(OWN + NORTH + 'password_file = "pw"\n[plant]\nshadow = true'))
    with pytest.raises(netdmpc.InputError, match=r"p\.toml: sites\.north\.plant\.password_file: "):
        build_link(at_site(project, "north"))


@pytest.mark.parametrize(("text", "simulator"), [(OWN + NORTH, [5577]), (PASSWORDS, [])])
def test_gateways_and_the_simulator_have_ports(text, simulator, written):
    places = stations(load_project(written(text + HOST + 'sites = ["north", "south"]')))
    assert list(places)[:5] == ["broker", "gateway:north", "gateway:south", "node:a", "node:b"]
    assert [place.bind.port for place in places.values()] == [5570, 5573, 5574, 5575, 5576, *simulator]


def test_each_gateway_has_a_key(written, tmp_path):
    folder = tmp_path / "keys"
    command = "keys", written(SITES), "--out", folder
    cli(*command)
    before = {path.stem: json.loads(path.read_text()) for path in folder.glob("gateway*.key")}
    assert {name: grant["subsystems"] for name, grant in before.items()} == {
        "gateway-north": [],
        "gateway-south": [],
    }
    cli(*command, "--renew", "gateway:north", "--revoke", "gateway:south")
    assert json.loads((folder / "gateway-north.key").read_text()) != before["gateway-north"]
    assert not (folder / "gateway-south.key").exists()
    assert "did you mean 'gateway:" in cli(*command, "--renew", "gateway", expect=2).stderr
    assert "could span sites" in cli(*command, "--shards", 2, expect=2).stderr


def test_shards_and_newcomers_are_refused(written):
    project = load_project(written(SITES))
    with pytest.raises(netdmpc.InputError, match="could span sites"):
        claim(project, None, "0/2", None)
    with pytest.raises(netdmpc.InputError, match=r"list it in a site.*connected = false"):
        with_addition(project, {"name": "c"})


def test_the_schema_has_sites():
    schema = json.loads(cli("schema").stdout)
    assert "sites" in schema["properties"] and "sites" in schema["$defs"]["HostTable"]["properties"]
    assert schema["$defs"]["SiteTable"]["required"] == ["subsystems"]
