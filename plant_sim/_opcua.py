"""OPC UA, through asyncua."""

import logging
import re
from collections.abc import Awaitable, Mapping, Sequence
from contextlib import suppress
from datetime import UTC
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from plant_sim._access import server_at, split_endpoint, split_security
from plant_sim._driver import SILENCE_SECONDS, Driver, Reading, Refused, library, reading_of
from plant_sim._link import Link

# How long a server keeps a session whose link has gone silent.
SESSION_SECONDS = 30
# The codes after which a session is of no more use.
FATAL = re.compile(
    r"Bad(Session|SecureChannel|Connection|Tcp|ServerHalted|ServerNotConnected|Shutdown|NotConn)"
)
TOO_MUCH = {"BadTooManyOperations", "BadRequestTooLarge", "BadResponseTooLarge", "BadEncodingLimitsExceeded"}
REALS = {"Float", "Double"}
# What a heartbeat of each type counts up to.
COUNTERS = {"Boolean": 2, "SByte": 2**7, "Byte": 2**8}
COUNTERS |= {f"{sign}Int{bits}": 2**15 for sign in ("", "U") for bits in (16, 32, 64)}


def _modes(security: str) -> tuple[Any, Any, list[str]]:
    parts = security.split(",")
    policies = library("asyncua.crypto.security_policies", "opcua")
    policy = getattr(policies, f"SecurityPolicy{parts[0]}", None)
    if not (len(parts) >= 4 and policy and parts[1] in ("Sign", "SignAndEncrypt", "None_")):
        raise ValueError('must be such as "Basic256Sha256,SignAndEncrypt,client.der,client.pem"')
    return policy, library("asyncua", "opcua").ua.MessageSecurityMode[parts[1]], parts[2:5]


def _application_uri(file: str) -> str | None:
    """A server refuses a client whose URI is not the one in its certificate."""
    from cryptography import x509

    data = Path(file).read_bytes()
    load = x509.load_pem_x509_certificate if b"-----BEGIN" in data else x509.load_der_x509_certificate
    try:
        names = load(data).extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return None
    except ValueError:
        raise ValueError(f"{file} is not a certificate") from None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)


class OpcUa(Driver):
    PORTS = {"opc.tcp": 4840}

    def __init__(
        self,
        endpoint: str,
        password: str | None = None,
        security: str = "",
        key_password: str | None = None,
        max_per_request: int | None = None,
    ) -> None:
        self._library = library("asyncua", "opcua")
        # Failures are raised to the caller; the library's own tracebacks would only repeat them.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        self._ua, self.server = self._library.ua, server_at(endpoint, self.PORTS)
        self._password, self._key_password, self._most = password, key_password, max_per_request
        self._security = _modes(security) if security else None
        self._client: Any = None
        self._limits: dict[bool, int | None] = {}
        self._nodes: dict[str, Any] = {}
        self._types: dict[str, Any] = {}
        self._faults: dict[str, str] = {}

    @staticmethod
    def parse(text: str, written: bool) -> tuple[str | None, Any]:
        """The URI of its namespace if it has one, and the node id."""
        ua, by_uri = library("asyncua", "opcua").ua, re.fullmatch(r"nsu=([^;]+);([isgb]=.*)", text)
        try:
            node = ua.NodeId.from_string(by_uri[2] if by_uri else text)
            if getattr(node, "NamespaceUri", None) or getattr(node, "ServerIndex", None):
                raise ValueError
        except (ua.UaError, ValueError):
            raise ValueError(f"{text!r} is not a node id such as 'ns=2;s=Level' or 'nsu=URI;i=7'") from None
        return by_uri and by_uri[1], node

    async def connect(self) -> None:
        patience = SILENCE_SECONDS
        client = self._client = self._library.Client(self.server.url, patience, watchdog_intervall=patience)
        client.session_timeout, client.name = 1000 * SESSION_SECONDS, "netdmpc"
        client.description = client.name
        if self.server.user:
            client.set_user(self.server.user)
        if self._password is not None:
            client.set_password(self._password)
        if self._security:
            policy, mode, (certificate, key, *server) = self._security
            client.application_uri = _application_uri(certificate) or client.application_uri
            await client.set_security(policy, certificate, key, self._key_password, *server, mode=mode)
        activate = client.activate_session

        async def activate_or_close(*args: Any, **kwargs: Any) -> Any:
            # The library would leave a session behind at each refused login.
            try:
                return await activate(*args, **kwargs)
            except self._ua.UaStatusCodeError:
                with suppress(Exception):
                    await client.uaclient.close_session(True)
                raise

        client.activate_session = activate_or_close
        await client.connect()
        for written, kind in enumerate(("Read", "Write")):
            limit = await self._server_value(f"ServerCapabilities_OperationLimits_MaxNodesPer{kind}")
            self._limits[bool(written)] = min(filter(None, (limit, self._most)), default=None)

    async def check(
        self, read: Sequence[str], inputs: Sequence[str], heartbeat: str | None
    ) -> dict[str, str]:
        written = [*inputs, *([heartbeat] if heartbeat else [])]
        # A server may number its namespaces anew each time that it starts.
        namespaces = await self._server_value("NamespaceArray") or []
        nodes, faults, types = {}, {}, {}
        for text in (*read, *written):
            uri, node = self.parse(text, False)
            if uri is None:
                nodes[text] = node
            elif known := [k for k, name in enumerate(namespaces) if name in (uri, unquote(uri))]:
                nodes[text] = self._ua.NodeId.from_string(f"ns={known[0]};{text.partition(';')[2]}")
            else:
                faults[text] = "the server has no such namespace"
        kinds, ranks = [await self._all(nodes, name) for name in ("DataType", "ValueRank")]
        access = await self._all({text: nodes[text] for text in written if text in nodes}, "UserAccessLevel")
        names: dict[Any, Any] = {}
        for text, data in kinds.items():
            if not data.StatusCode.is_good():
                faults[text] = data.StatusCode.name
                continue
            if data.Value.Value not in names:
                names[data.Value.Value] = await self._variant_type(nodes[text])
            kind = names[data.Value.Value]
            if (ranks[text].Value.Value or -1) > 0:
                faults[text] = "holds an array, not a number"
            elif text not in access:
                if kind.name not in {*REALS, *COUNTERS, "Variant"}:
                    faults[text] = f"is a {kind.name}, not a number"
            elif kind.name not in (REALS | COUNTERS.keys() if text == heartbeat else REALS):
                wanted = "a number" if text == heartbeat else "a Double or a Float"
                faults[text] = f"is a {kind.name}, not {wanted}"
            else:
                types[text] = kind
                if access[text].StatusCode.is_good() and not access[text].Value.Value & 2:
                    faults[text] = "is not writable for this user"
        self._nodes, self._types, self._faults = nodes, types, faults
        return faults

    async def probe(self) -> None:
        await self._server_value("ServerStatus_State")

    async def disconnect(self) -> None:
        try:
            await self._client.disconnect()
        finally:
            self._client.disconnect_socket()

    def batches(self, ids: Sequence[str], written: bool) -> list[Sequence[str]]:
        size = self._limits.get(written) or len(ids) or 1
        return [ids[k : k + size] for k in range(0, len(ids), size)]

    async def read(self, ids: Sequence[str]) -> dict[str, Reading]:
        found = {text: Reading(fault=self._faults[text]) for text in ids if text not in self._nodes}
        known = [text for text in ids if text in self._nodes]
        for text, data in zip(known, await self._read([self._nodes[text] for text in known]), strict=True):
            stamp = data.SourceTimestamp or data.ServerTimestamp
            found[text] = (
                reading_of(data.Value and data.Value.Value, stamp and stamp.replace(tzinfo=UTC).timestamp())
                if data.StatusCode.is_good()
                else Reading(fault=data.StatusCode.name)
            )
        return found

    async def write(self, values: Mapping[str, float]) -> dict[str, str]:
        ua, request = self._ua, self._ua.WriteParameters()
        refused = {text: self._faults[text] for text in values if text not in self._types}
        known = [text for text in values if text in self._types]
        for text in known:
            kind, value = self._types[text], values[text]
            if kind.name in COUNTERS:
                value = (bool if kind.name == "Boolean" else int)(value % COUNTERS[kind.name])
            # With no times, which many controllers refuse to have written.
            data = ua.DataValue(ua.Variant(value, kind))
            request.NodesToWrite.append(ua.WriteValue(self._nodes[text], ua.AttributeIds.Value, Value=data))
        statuses = await self._ask(self._client.uaclient.write(request), True, len(known)) if known else []
        return refused | {text: s.name for text, s in zip(known, statuses, strict=True) if not s.is_good()}

    async def _ask(self, request: Awaitable[Any], written: bool, size: int) -> Any:
        try:
            return await request
        except self._ua.UaStatusCodeError as error:
            status = self._ua.StatusCode(error.code).name
            if FATAL.match(status):
                raise
            if status in TOO_MUCH and size > 1:  # Not every server tells its limits.
                self._limits[written] = (size + 1) // 2
            raise Refused(status, status in TOO_MUCH) from None

    async def _read(self, nodes: Sequence[Any], attribute: str = "Value") -> Any:
        ua, request = self._ua, self._ua.ReadParameters()
        request.TimestampsToReturn = ua.TimestampsToReturn.Both
        request.NodesToRead = [ua.ReadValueId(node, ua.AttributeIds[attribute]) for node in nodes]
        return await self._ask(self._client.uaclient.read(request), False, len(nodes)) if nodes else []

    async def _all(self, nodes: Mapping[str, Any], attribute: str) -> dict[str, Any]:
        found: dict[str, Any] = {}
        while batches := self.batches(list(nodes)[len(found) :], False):
            batch = batches[0]
            try:
                data = await self._read([nodes[text] for text in batch], attribute)
                found |= zip(batch, data, strict=True)
            except Refused as error:
                if not error.divisible or len(batch) == 1:
                    raise
        return found

    async def _server_value(self, name: str) -> Any:
        (data,) = await self._read([self._ua.NodeId(getattr(self._ua.ObjectIds, f"Server_{name}"))])
        return data.Value.Value if data.StatusCode.is_good() and data.Value else None

    async def _variant_type(self, node: Any) -> Any:
        try:
            return await self._client.get_node(node).read_data_type_as_variant_type()
        except (self._ua.UaError, ValueError):  # A type of the server's own; its values will tell.
            return self._ua.VariantType.Variant


class OpcUaPlant(Link):
    """Reads states from and writes inputs to the given node ids, by subsystem.

    No call takes longer than `timeout`. A value whose quality is not good is NaN. While the
    connection is lost both calls raise `ConnectionError`, and it is re-made in the background.
    `security` is an asyncua security string.
    """

    def __init__(
        self,
        endpoint: str,
        states: Mapping[str, Sequence[str]],
        inputs: Mapping[str, Sequence[str]],
        *,
        timeout: float = 1.0,
        security: str = "",
    ) -> None:
        driver = OpcUa(*split_endpoint(endpoint), *split_security(security))
        super().__init__(driver, states, inputs, timeout=timeout, warn=logging.getLogger("plant_sim").warning)
