"""The commands that start and check a project."""

import json
import re
import subprocess
import sys
from importlib.metadata import version

import pytest
import tomlkit

import netdmpc
from netdmpc import examples
from tests.mpc.test_real_plants import cart
from tests.networks import CASES
from tests.processes import cli, write


def test_all_errors_come_at_once_with_the_file_and_no_traceback(tmp_path):
    (tmp_path / "p.toml").write_text(
        tomlkit.dumps(cart(u_mx=1, R=-1, x0=[1, 2, 3]) | {"solver": {"restart": "yes"}})
    )
    lines = cli("check", "p.toml", expect=2, cwd=tmp_path).stderr.splitlines()
    assert len(lines) == 4 and all(line.startswith("error: p.toml: ") for line in lines)


@pytest.mark.parametrize("name", examples.NAMES)
def test_init_writes_a_project_that_fits_the_schema_and_checks(name, tmp_path):
    cli("init", name, tmp_path)
    file = tmp_path / f"{name}.toml"
    assert ("No problems" in cli("check", file).stdout) == (name not in ("building", "masses"))
    subprocess.run(
        [sys.executable, "-m", "check_jsonschema", "--schemafile", tmp_path / "netdmpc.schema.json", file],
        check=True,
    )


def test_init_keeps_what_is_there_and_the_schema_refuses_unknown_keys(tmp_path):
    file = write(tmp_path / "power.toml", cart())
    assert "exists already" in cli("init", "power", tmp_path, expect=2).stderr
    assert netdmpc.load(file).names == ("cart",)
    assert json.loads(cli("schema").stdout)["$defs"]["SubsystemTable"]["additionalProperties"] is False


@pytest.mark.skipif(version("pydantic").startswith("2.7."), reason="it leaves these limits out of a schema")
def test_the_schema_bounds_whole_numbers_in_words_that_editors_know():
    text = cli("schema").stdout
    assert json.loads(text)["properties"]["horizon"].items() >= {"minimum": 1, "maximum": 1000}.items()
    assert not re.search(r'"[gl][et]":', text)


def test_help_imports_nothing_heavy_and_a_solve_no_numba():
    def imported(*arguments):
        done = subprocess.run(
            [sys.executable, "-X", "importtime", "-m", "netdmpc", *arguments],
            capture_output=True,
            text=True,
            check=True,
        )
        return {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}

    assert not imported("--help") & {"numpy", "pydantic", "zmq"}
    assert not imported("solve", CASES / "power4.toml") & {"numba", "cvxpy", "zmq", "osqp", "clarabel"}


@pytest.mark.skipif(version("scipy").startswith("1.13."), reason="its sparse package imports the solvers")
def test_loading_a_small_undamped_plant_needs_no_sparse_solver():
    """Every node checks what holding does, and keeps whatever that imports."""
    program = "import sys, netdmpc; netdmpc.load(netdmpc.examples.path('masses')); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True)
    assert {"scipy.sparse", "scipy.sparse.linalg"} & set(done.stdout.split()) == {"scipy.sparse"}


def test_numpys_tools_load_only_for_a_plant_that_asks_for_them():
    program = (
        "import sys; from netdmpc.cli._startup import defer_numpy_tools; defer_numpy_tools()\n"
        "import numpy, scipy.linalg; assert 'numpy.f2py.crackfortran' not in sys.modules\n"
        "from numpy.testing import assert_equal; assert_equal(1, 1); numpy.f2py.get_include()"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
