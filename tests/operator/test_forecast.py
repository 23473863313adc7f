"""A forecast file, from the command line to the nodes."""

import numpy as np

import netdmpc
from tests.processes import cli
from tests.project.test_time_series import CASES, ROOM, room


def test_a_dated_file_reaches_the_node_and_the_record(system):
    network = room(start="2027-01-14 02:00", network={"speed": 9000})
    network.save(file := system.folder / "room.toml")
    processes = system.broker(file), system.plant(file, "--realtime"), system.node(file, "room")
    system.solving(ROOM["subsystems"])
    told = cli("set", "room", "disturbance=us.csv", "--broker", system.endpoint, cwd=CASES).stdout
    first = int(told.split()[-1].rstrip("."))
    step = system.solving(ROOM["subsystems"], after=first)["step"]
    system.operator.stop()
    system.finishes(*processes)

    run = netdmpc.load_run(system.out)
    rows = np.repeat([3.5, 1, -2.5, 0, 4, 6.5, 5], 4)[min(8 + step, 27) :, None]
    assert run.setting("room", "disturbance")[step] == rows[0]
    wanted = netdmpc.Controller(room(rows)).step({"room": run.x["room"][step]}).u["room"]
    np.testing.assert_allclose(run.u["room"][step], wanted, atol=1e-2)
