"""A real server for each protocol, on loopback, behind one interface. Signals are known by their names."""

import asyncio
import json
import os
import shutil
import socket
import struct
import subprocess
import threading
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import pytest

from tests.processes import PATIENCE, until

LEVELS = ["left.lower", "left.upper", "right.lower", "right.upper"]
PUMPS = ["left.pump", "right.pump"]
NAMES = [*LEVELS, *PUMPS, "left.speed", "right.speed", "beat"]
WRITABLE = [*PUMPS, "beat"]
USER, PASSWORD, URI = "operator", "c0rrect-h0rse", "urn:tanks"


class Server:
    """`values` outlive a restart, as a controller's memory does. `written` has each name that was written."""

    def __init__(self, folder):
        self.folder, self.port, self.written = folder, 0, []
        self.values = dict.fromkeys(NAMES, 1.0) | {"beat": 0}

    def table(self, **keys):
        signals = {
            side: {
                "measured": [self.id(f"{side}.lower"), self.id(f"{side}.upper")],
                "inputs": [self.id(f"{side}.pump")],
            }
            for side in ("left", "right")
        }
        endpoint = f"{self.scheme}://127.0.0.1:{self.port}"
        return {"type": self.type, "endpoint": endpoint, "signals": signals, "timeout": PATIENCE} | keys

    def settle(self):
        """Wait until `values` and `written` have all that a client has sent."""


class InLoop(Server):
    def start(self):
        self.loop = asyncio.new_event_loop()
        self.thread = threading.Thread(target=self.loop.run_forever, daemon=True)
        self.thread.start()
        self.call(self._start())
        return self

    def call(self, work):
        return asyncio.run_coroutine_threadsafe(work, self.loop).result(PATIENCE)

    def stop(self):
        async def end():
            await self._stop()
            tasks = asyncio.all_tasks() - {asyncio.current_task()}
            for task in tasks:
                task.cancel()
            await asyncio.gather(*tasks, return_exceptions=True)

        if not self.loop.is_closed():
            self.call(end())
            self.loop.call_soon_threadsafe(self.loop.stop)
            self.thread.join()
            self.loop.close()


class OpcUaServer(InLoop):
    type, scheme = "opcua", "opc.tcp"
    bad_quality, refusal = "BadSensorFailure", "BadUserAccessDenied"
    unknown, not_found = "ns=1;s=Typo", "BadNodeIdUnknown"

    def __init__(self, folder, identity=None):
        super().__init__(folder)
        self.identity, self.starts, self.logins = identity, 0, []
        self.before_read, self.most = None, None

    def id(self, name):
        return f"nsu={URI};s={name}"

    def get_user(self, _server, username=None, password=None, certificate=None):
        from asyncua.server import user_managers

        self.logins.append(username)
        allowed = (username, password) in ((None, None), (USER, PASSWORD))
        return user_managers.User(role=user_managers.UserRole.User) if allowed else None

    async def _start(self):
        import asyncua
        from asyncua import ua
        from asyncua.common.callback import CallbackType

        server = self.server = asyncua.Server(user_manager=self)
        await server.init()
        server.set_endpoint(f"opc.tcp://127.0.0.1:{self.port}")
        if self.identity:
            await self._secure()
        # The namespace gets another number at each start.
        self.starts += 1
        for k in range(self.starts):
            await server.register_namespace(f"urn:other:{k}")
        self.index, self.nodes = await server.register_namespace(URI), {}
        for name, value in self.values.items():
            await self.add(name, value, ua.VariantType.UInt16 if name == "beat" else None, name in WRITABLE)

        async def read(event, _):
            if self.before_read and event.is_external:
                await self.before_read()
            if self.most and event.is_external and len(event.request_params.NodesToRead) > self.most:
                raise asyncua.common.utils.ServiceError(ua.StatusCodes.BadTooManyOperations)

        async def written(event, _):
            for write, status in zip(event.request_params.NodesToWrite, event.response_params, strict=True):
                if event.is_external and status.is_good():
                    self.values[write.NodeId.Identifier] = write.Value.Value.Value
                    self.written.append(write.NodeId.Identifier)

        server.subscribe_server_callback(CallbackType.PreRead, read)
        server.subscribe_server_callback(CallbackType.PostWrite, written)
        await server.start()
        self.port = server.bserver.port

    async def _secure(self):
        from asyncua import ua
        from asyncua.crypto.validator import CertificateValidator, CertificateValidatorOptions

        await self.server.load_certificate(self.identity[0])
        await self.server.load_private_key(self.identity[1])
        policies = ua.SecurityPolicyType
        # The oldest asyncua would let only an administrator write over a secure channel.
        rules = SimpleNamespace(check_validity=lambda *_: True)
        self.server.set_security_policy([policies.NoSecurity, policies.Basic256Sha256_SignAndEncrypt], rules)
        self.server.set_certificate_validator(CertificateValidator(CertificateValidatorOptions.URI))

    async def add(self, name, value, kind=None, writable=False):
        objects = self.server.nodes.objects
        node = self.nodes[name] = await objects.add_variable(f"ns={self.index};s={name}", name, value, kind)
        await node.set_writable(writable)

    async def _stop(self):
        for transport in list(self.server.iserver.asyncio_transports):
            transport.abort()
        await self.server.stop()

    def set(self, name, value, status="Good", age=0):
        from asyncua import ua

        self.values[name] = value
        stamp = datetime.now(UTC) - timedelta(seconds=age)
        data = ua.DataValue(ua.Variant(value), ua.StatusCode(getattr(ua.StatusCodes, status)), stamp)
        self.call(self.nodes[name].write_value(data))

    def spoil(self, name):
        self.set(name, 1.0, self.bad_quality)

    def read_only(self):
        return self.id("left.speed")


class ModbusServer(InLoop):
    """Each signal is a float64 in four holding registers, but for the heartbeat in one."""

    type = scheme = "modbus"
    bad_quality, refusal = "is not finite", "illegal data address"
    unknown, not_found = "holding 900 float64", "exception 2 (illegal data address)"

    def __init__(self, folder):
        super().__init__(folder)
        self.words, self.requests, self.before_read = [0] * 400, [], None
        for name in NAMES[:-1]:
            self.set(name, 1.0)

    def id(self, name):
        return f"holding {4 * NAMES.index(name)}" + " float64" * (name != "beat")

    async def _access(self, function, start, address, count, registers, values):
        self.requests.append((function, address, count))
        if function in (3, 4) and self.before_read:
            await self.before_read()
        if function in (3, 4):
            registers[: len(self.words)] = self.words
        elif values and function in (5, 15):
            self.written.append(bool(values[0]))
        elif values:
            self.words[address : address + len(values)] = values
            for k, name in enumerate(NAMES):
                if address <= 4 * k < address + len(values):
                    (number,) = struct.unpack(">d", struct.pack(">4H", *self.words[4 * k : 4 * k + 4]))
                    self.values[name] = self.words[4 * k] if name == "beat" else number
                    self.written.append(name)

    async def _start(self):
        from pymodbus.server import ModbusTcpServer
        from pymodbus.simulator import DataType, SimData, SimDevice

        bits = [[SimData(0, values=[False, True] * 8, datatype=DataType.BITS)] for _ in range(2)]
        words = [[SimData(0, count=len(self.words), datatype=DataType.REGISTERS)] for _ in range(2)]
        device = SimDevice(1, (*bits, *words), action=self._access)
        self.server = ModbusTcpServer(device, address=("127.0.0.1", self.port))
        await self.server.serve_forever(background=True)
        self.port = self.server.transport.sockets[0].getsockname()[1]

    async def _stop(self):
        await self.server.shutdown()

    def set(self, name, value):
        self.values[name], at = value, 4 * NAMES.index(name)
        self.words[at : at + 4] = struct.unpack(">4H", struct.pack(">d", value))

    def spoil(self, name):
        self.set(name, float("nan"))

    def read_only(self):
        return self.unknown


class MqttServer(Server):
    """mosquitto, and a client of it that is the plant."""

    type = scheme = "mqtt"
    bad_quality, refusal = "holds nothing, not a number", "Not authorized"
    unknown, not_found = "tanks/typo", "no message has come"

    def __init__(self, folder, identity=None):
        super().__init__(folder)
        self.program = shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin")
        if not self.program:
            pytest.skip("needs mosquitto")
        self.identity, self.process = identity, None
        # mosquitto cannot tell which port it was given, so the system picks one beforehand.
        with socket.create_server(("127.0.0.1", 0)) as one, socket.create_server(("127.0.0.1", 0)) as two:
            self.port, self.tls_port = one.getsockname()[1], two.getsockname()[1]

    def id(self, name):
        return f"tanks/{name}"

    def _configuration(self):
        import getpass

        (self.folder / "acl").write_text(f"topic tanks/#\ntopic read locked\nuser {USER}\ntopic tanks/#\n")
        (self.folder / "users").write_text(f"{USER}:{PASSWORD}\n")
        subprocess.run(["mosquitto_passwd", "-U", self.folder / "users"], check=True, capture_output=True)
        lines = [f"user {getpass.getuser()}", "allow_anonymous true", "set_tcp_nodelay true"]
        lines += [f"acl_file {self.folder}/acl", f"password_file {self.folder}/users"]
        if self.identity:
            certificate, key, clients = self.identity
            lines += [f"listener {self.tls_port} 127.0.0.1", f"certfile {certificate}", f"keyfile {key}"]
            lines += [f"cafile {clients}", "require_certificate true"]
        (self.folder / "conf").write_text("\n".join([*lines, f"listener {self.port} 127.0.0.1\n"]))
        return self.folder / "conf"

    def start(self):
        import paho.mqtt.client as mqtt

        log = self.folder / "mosquitto.log"
        with log.open("w") as errors:
            self.process = subprocess.Popen([self.program, "-c", self._configuration()], stderr=errors)
        until(lambda: " running" in log.read_text() or self.process.poll() is not None)
        assert self.process.poll() is None, log.read_text()
        self.synced, ready = threading.Event(), threading.Event()
        client = self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, reconnect_on_failure=False)
        client.on_message, client.on_subscribe = self._take, lambda *_: ready.set()
        client.connect("127.0.0.1", self.port)
        client.socket().setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.subscribe([(self.id(name), 0) for name in (*WRITABLE, "sync", "commands")])
        client.loop_start()
        assert ready.wait(PATIENCE)
        return self

    def _take(self, _client, _data, message):
        if (name := message.topic.removeprefix("tanks/")) == "sync":
            self.synced.set()
        else:
            self.values[name] = json.loads(message.payload)
            self.written.append(name)

    def settle(self):
        self.synced.clear()
        self.client.publish("tanks/sync")
        assert self.synced.wait(PATIENCE)

    def stop(self):
        if self.process and self.process.poll() is None:
            self.client.disconnect()
            self.client.loop_stop()
            self.process.kill()
            self.process.wait()
            del self.client

    def set(self, name, value, retain=False):
        self.values[name] = value
        self.client.publish(self.id(name), json.dumps(value), 1, retain).wait_for_publish(PATIENCE)

    def spoil(self, name):
        self.set(name, None)

    def read_only(self):
        return "locked"


def identity(folder, name, uri="urn:netdmpc:test", password=None):
    """The files of a self-signed certificate for 127.0.0.1, and of its key."""
    import ipaddress

    from cryptography import x509
    from cryptography.hazmat.primitives import hashes, serialization
    from cryptography.hazmat.primitives.asymmetric import rsa

    key, now = rsa.generate_private_key(65537, 2048), datetime.now(UTC)
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, name)])
    names = [x509.UniformResourceIdentifier(uri), x509.IPAddress(ipaddress.ip_address("127.0.0.1"))]
    day = timedelta(days=1)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), 1, now - day, now + day)
        .add_extension(x509.SubjectAlternativeName(names), False)
        .sign(key, hashes.SHA256())
    )
    pem, files = serialization.Encoding.PEM, (folder / f"{name}.pem", folder / f"{name}-key.pem")
    lock = serialization.BestAvailableEncryption(password.encode()) if password else None
    files[0].write_bytes(certificate.public_bytes(pem))
    files[1].write_bytes(
        key.private_bytes(pem, serialization.PrivateFormat.PKCS8, lock or serialization.NoEncryption())
    )
    return files
