from contextlib import ExitStack, closing

import pytest

import netdmpc
from netdmpc.gateway._links import build_link
from tests.plant_sim.servers import LEVELS, PASSWORD, ModbusServer, MqttServer, OpcUaServer, identity
from tests.processes import example


@pytest.fixture(scope="package")
def certificates(tmp_path_factory):
    folder = tmp_path_factory.mktemp("certificates")
    return *identity(folder, "server"), *identity(folder, "client", password=PASSWORD)


@pytest.fixture(scope="package")
def shared_opcua(certificates, tmp_path_factory):
    """It takes seconds to start."""
    server = OpcUaServer(tmp_path_factory.mktemp("opcua"), certificates).start()
    yield server
    server.stop()


@pytest.fixture
def opcua(shared_opcua):
    server = shared_opcua
    server.before_read = server.most = None
    server.written.clear()
    server.logins.clear()
    for name in LEVELS:
        server.set(name, 1.0)
    return server


@pytest.fixture
def modbus(tmp_path):
    server = ModbusServer(tmp_path).start()
    yield server
    server.stop()


@pytest.fixture
def mqtt(certificates, tmp_path_factory):
    server = MqttServer(tmp_path_factory.mktemp("mqtt"), certificates[:3]).start()
    yield server
    server.stop()


@pytest.fixture(params=["opcua", "modbus", "mqtt"])
def server(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def link(monkeypatch):
    """Makes the tanks' link from a `[plant]` table."""
    monkeypatch.setattr("plant_sim._link.LONGEST_RETRY_SECONDS", 0.2)
    with ExitStack() as stack:
        yield lambda table: stack.enter_context(
            closing(build_link(netdmpc.Network.from_dict(example("tanks", plant=table))._project))
        )
