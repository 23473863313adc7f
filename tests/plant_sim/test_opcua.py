"""A closed loop against a real OPC UA server, which this file also is when run as a program."""

import asyncio
import subprocess
import sys

import numpy as np
import pytest

import netdmpc
from tests.processes import write


async def serve(port):
    """A tank whose level follows its valve. A line on standard input sets the level's quality."""
    from asyncua import Server, ua

    server = Server()
    await server.init()
    server.set_endpoint(f"opc.tcp://127.0.0.1:{port}")
    level = await server.nodes.objects.add_variable("ns=1;s=Level", "1:Level", 0.0)
    valve = await server.nodes.objects.add_variable("ns=1;s=Valve", "1:Valve", 0.0, ua.VariantType.Float)
    await valve.set_writable()
    async with server:
        print(server.bserver.port, flush=True)
        quality, x = [ua.StatusCodes.Good], 0.0
        asyncio.get_running_loop().add_reader(
            sys.stdin, lambda: quality.append(getattr(ua.StatusCodes, input()))
        )
        while True:
            x += 0.2 * (await valve.read_value() - x)
            await level.write_value(
                ua.DataValue(ua.Variant(x, ua.VariantType.Double), ua.StatusCode(quality[-1]))
            )
            await asyncio.sleep(0.01)


@pytest.mark.realtime
def test_the_loop_survives_bad_quality_and_a_restart_of_the_server(system):
    def start_server(port):
        server = system.spawn([sys.executable, "-m", __name__, port], stdin=subprocess.PIPE)
        return server, int(server.stdout.readline())

    def status_becomes(wanted):
        return system.status_when(lambda status: status["subsystems"]["tank"]["status"] == wanted)["step"]

    server, port = start_server(0)
    plant = {
        "type": "opcua",
        "endpoint": f"opc.tcp://127.0.0.1:{port}",
        "signals": {"tank": {"states": ["ns=1;s=Level"], "inputs": ["ns=1;s=Valve"]}},
    }
    tank = {"A": -20, "B": 20, "Q": 1, "R": 1, "x_ref": 0.6, "u_ref": 0.6, "u_min": 0, "u_max": 1}
    file = write(
        system.folder / "tank.toml",
        {
            "sample_time": 0.1,
            "horizon": 5,
            "time": "continuous",
            "subsystems": {"tank": tank},
            "plant": plant,
        },
    )
    processes = [system.broker(file), system.node(file, "tank"), system.plant(file, "--realtime")]
    system.solving(["tank"], after=3)
    for quality, status in (("BadSensorFailure", "estimated"), ("Good", "solved")):
        print(quality, file=server.stdin, flush=True)
        status_becomes(status)
    server.kill()
    server.wait()
    status_becomes("write_failed")
    start_server(port)
    last = system.solving(["tank"], after=status_becomes("solved") + 12)["step"]
    system.operator.stop()
    system.finishes(*processes)

    run = netdmpc.load_run(system.out)
    assert run.x["tank"][last] == pytest.approx(0.6, abs=0.01)
    assert np.isnan(run.x["tank"]).any() and ((run.u["tank"] >= 0) & (run.u["tank"] <= 1)).all()
    assert any("connect" in event.get("detail", "") for event in run.events)


if __name__ == "__main__":
    asyncio.run(serve(sys.argv[1]))
