"""An FMU as the simulated plant. It is compiled here from `tanks_fmu.c`."""

import re
import shutil
import subprocess
import sys
import zipfile
from contextlib import closing
from pathlib import Path

import fmpy
import numpy as np
import pytest

import netdmpc
from netdmpc.gateway._plants import build_plant
from netdmpc.model._scenario import Scenario
from netdmpc.net._codec import pack, unpack
from tests.plant_sim.servers import LEVELS, PUMPS
from tests.plant_sim.test_links import INPUTS, SIDES, STEPS, details, simulated
from tests.processes import example, write

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
CAUSALITY = dict.fromkeys(LEVELS, "output") | dict.fromkeys([*PUMPS, "leak"], "input") | {"g": "parameter"}


def description(version, saves):
    state = "state" if version == 2 else "State"
    variables = ""
    for k, (name, causality) in enumerate(CAUSALITY.items()):
        keys = f'name="{name}" valueReference="{k}" causality="{causality}"'
        keys += ' variability="fixed"' * (causality == "parameter")
        second = f'<ScalarVariable {keys}><Real start="1"/></ScalarVariable>'
        variables += second if version == 2 else f'<Float64 {keys} start="1"/>'
    return (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tanks" guid="a" instantiationToken="a">'
        f'<CoSimulation modelIdentifier="tanks" canGetAndSetFMU{state}="{saves}" '
        f'canSerializeFMU{state}="{saves}"/>'
        f'<DefaultExperiment stepSize="0.5"/><ModelVariables>{variables}</ModelVariables>'
        "<ModelStructure/></fmiModelDescription>"
    )


@pytest.fixture(scope="module", params=[2, 3])
def folder(request, tmp_path_factory):
    version, folder = request.param, tmp_path_factory.mktemp("fmu")
    # The standard wants all its functions to be there.
    header = (Path(fmpy.__file__).parent / "c-code" / f"fmi{version}Functions.h").read_text()
    names = set(re.findall(rf"#define (fmi{version}\w+) +fmi{version}FullName", header))
    (folder / "rest.c").write_text(
        "".join(f"__attribute__((weak)) int {n}() {{ return 0; }}\n" for n in names)
    )
    sources = Path(__file__).with_name("tanks_fmu.c"), folder / "rest.c"
    flags = ["-shared", "-fPIC", *["-DTHIRD"] * (version == 3)]
    subprocess.run(["cc", *flags, *sources, "-o", folder / "binary", "-lm"], check=True, timeout=60)
    platform = fmpy.platform if version == 2 else fmpy.platform_tuple
    for name, saves in (("tanks", "true"), ("forgetful", "false")):
        with zipfile.ZipFile(folder / f"{name}.fmu", "w") as archive:
            archive.writestr("modelDescription.xml", description(version, saves))
            archive.write(folder / "binary", f"binaries/{platform}/tanks{fmpy.sharedLibraryExtension}")
    return folder


def tanks(folder, leak=None, **keys):
    signals = {side: {"measured": LEVELS[2 * k :][:2], "inputs": [PUMPS[k]]} for k, side in enumerate(SIDES)}
    start = dict(zip(LEVELS, [12.6, 4.8, 13, 4.9], strict=True))
    project = example(
        "tanks", plant={"type": "fmu", "source": "tanks.fmu", "signals": signals, "options": start} | keys
    )
    if leak is not None:
        project["subsystems"]["left"] |= {"E": [[-1 / 28], [0]], "disturbance": leak}
        signals["left"]["disturbances"] = ["leak"]
    return netdmpc.load(write(folder / "p.toml", project))


def test_the_tanks_match_the_simulation(folder):
    network = tanks(folder)
    run = netdmpc.simulate(network, STEPS)
    for side in SIDES:
        np.testing.assert_allclose(run.x[side], simulated(outage=False).x[side], rtol=0, atol=1e-6)
        np.testing.assert_allclose(run.u[side], simulated(outage=False).u[side], rtol=0, atol=1e-6)
    assert network._project.plant.simulated and network.to_dict()["format"] == 2


def test_it_goes_on_from_a_snapshot_and_takes_disturbances(folder):
    scenario = Scenario(tanks(folder, leak=1.0, measurement_noise=0.01)._project)
    with closing(build_plant(scenario)) as first, closing(build_plant(scenario)) as second:
        first.apply(INPUTS, {"left": np.ones(1)})
        second.restore(unpack(pack(first.snapshot())))
        for plant in (first, second):
            plant.apply(INPUTS, {"left": np.ones(1)})
        assert first.measure()["left"].tolist() == second.measure()["left"].tolist()
        first.apply(INPUTS, {"left": np.ones(1)})
        second.apply(INPUTS, {"left": np.zeros(1)})
        assert second.state["left"][0] - first.state["left"][0] == pytest.approx(10 / 28, rel=0.1)


def test_one_that_cannot_save_its_state_runs_and_says_so(folder):
    run = netdmpc.simulate(tanks(folder, source="forgetful.fmu"), 3)
    (told,) = details(run, "snapshot_failed")
    assert "cannot save its state" in told and set(run.status["left"]) == {"solved"}


def test_what_is_wrong_is_named(folder, monkeypatch):
    swapped = {side: {"measured": ["left.lowr", "g"], "inputs": ["left.upper"]} for side in SIDES}
    for keys, message in (
        ({"signals": swapped}, r"no variable 'left.lowr' \(but 'left.lower'\); 'left.upper' is not a real"),
        ({"options": {"g": "much"}}, "'g' is a .*, and cannot be 'much'"),
        ({"source": "none.fmu"}, r"none\.fmu: no such file"),
        ({"source": "rest.c"}, "not a zip file"),
    ):
        with pytest.raises(netdmpc.InputError, match=rf"p\.toml: plant\.source: .*{message}"):
            netdmpc.simulate(tanks(folder, **keys), 1)
    monkeypatch.setitem(sys.modules, "fmpy", None)
    with pytest.raises(netdmpc.InputError, match="install netdmpc with its fmu extra"):
        netdmpc.simulate(tanks(folder), 1)
