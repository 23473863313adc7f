"""Operating a running system."""

import copy
import json

import numpy as np
import pytest

import netdmpc
from netdmpc import examples
from tests.launch.test_closed_loop import AREAS
from tests.mpc.test_plug_and_play import misfits, with_fifth_area
from tests.processes import cli, example, write
from tests.reference import optimum

LIVE = {"speed": 20.0, "timeout": 3.0}


@pytest.mark.realtime
def test_an_operator_sets_plugs_unplugs_and_stops_a_running_system(system):
    file = write(system.folder / "four.toml", example("power", events=[], network=LIVE))
    five = write(system.folder / "five.toml", with_fifth_area(network=LIVE))
    system.secure(file)
    broker = system.broker(file)
    processes = [broker, system.plant(file, "--realtime"), *(system.node(file, name) for name in AREAS)]
    command = ["--broker", system.endpoint, *system.common]
    system.solving(AREAS)
    assert "area3" in cli("status", *command).stdout
    cli("set", "area2", "disturbance=0.1", "u_ref=0.1", "x_ref=[0,0,0.1,0.1]", *command)
    assert "above u_max" in cli("set", "area2", "u_min=3", *command, expect=2).stderr
    epoch = system.operator.status()["epoch"]
    for name, project, told in misfits():
        with pytest.raises(netdmpc.InputError, match=told):
            system.operator.plug(name, netdmpc.Network.from_dict(project))
    assert system.operator.status()["epoch"] == epoch

    # The newcomer's key is made while the broker runs, and its node waits to be plugged.
    system.secure(five)
    processes.append(system.node(five, "area5"))
    cli("plug", "area5", "--project", five, *command)
    system.solving([*AREAS, "area5"])

    # A restarted broker still knows the newcomer.
    broker.kill()
    broker.wait()
    processes[0] = system.broker(file, bind=system.endpoint)
    system.solving([*AREAS, "area5"])
    cli("unplug", "area4", *command)
    system.status_when(lambda status: not status["subsystems"]["area4"]["connected"])
    rest = [*AREAS[:3], "area5"]
    step = system.solving(rest)["step"]
    assert (
        json.loads(cli("status", "--json", *command).stdout)["subsystems"]["area5"]["process"] == "node:area5"
    )
    cli("stop", *command)
    system.finishes(*processes)

    run, final = netdmpc.load_run(system.out), copy.deepcopy(with_fifth_area())
    final["subsystems"]["area4"]["connected"] = False
    final["subsystems"]["area2"] |= {"disturbance": 0.1, "u_ref": 0.1, "x_ref": [0, 0, 0.1, 0.1]}
    best = optimum(final, {name: run.x[name][step] for name in rest})[1]
    np.testing.assert_allclose(
        [run.u[name][step] for name in rest], [best[name][0] for name in rest], atol=1e-4
    )
    assert (
        run.state == "stopped"
        and np.isfinite(run.u["area1"]).all()
        and run.setting("area2", "u_ref")[-1] == 0.1
    )


def test_status_without_a_broker_says_so(system):
    broker = system.broker(examples.path("power"))
    broker.terminate()
    system.finishes(broker)
    with (
        netdmpc.Operator(system.endpoint, timeout=0.3) as operator,
        pytest.raises(netdmpc.RunError, match="cannot be reached"),
    ):
        operator.status()
