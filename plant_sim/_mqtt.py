"""MQTT, through paho-mqtt."""

import asyncio
import secrets
import ssl
import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from plant_sim._access import server_at
from plant_sim._driver import SILENCE_SECONDS, Driver, Reading, library
from plant_sim._payloads import decode, encode, parse_topic

UNSUPPORTED_VERSION = 132
# Some brokers take no more in one request.
TOPICS_PER_REQUEST = 8


class Message(NamedTuple):
    payload: bytes
    retained: bool
    # By the monotonic clock.
    arrived: float


class _Socket(ssl.SSLSocket):
    """The library leaves a socket open when its handshake fails."""

    def do_handshake(self, block: bool = False) -> None:
        try:
            super().do_handshake(block)
        except OSError:
            self.close()
            raise


def tls_context(
    ca_file: str | None, certificate: str | None, key: str | None, password: str | None
) -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=ca_file)
    context.sslsocket_class = _Socket
    if certificate:
        # With no password at all, OpenSSL would ask for one on the terminal.
        context.load_cert_chain(certificate, key, password or "")
    return context


class Mqtt(Driver):
    """Each connection has a new client and a clean session, so no old input is ever sent late."""

    PORTS = {"mqtt": 1883, "mqtts": 8883}
    # A command that comes back from the broker says nothing of the actuator.
    reads_inputs = False
    parse = staticmethod(parse_topic)

    def __init__(
        self,
        endpoint: str,
        password: str | None = None,
        tls: ssl.SSLContext | None = None,
        time_field: str | None = None,
        quality_field: str | None = None,
        trust_retained: bool = False,
        max_age: float | None = None,
    ) -> None:
        self._library = library("paho.mqtt.client", "mqtt")
        self.server, self._password = server_at(endpoint, self.PORTS), password
        self._tls = (tls or ssl.create_default_context()) if self.server.scheme == "mqtts" else None
        self._fields, self._trust_retained = (time_field, quality_field), trust_retained
        self._judges_age = max_age is not None
        self._client: Any = None
        self._messages: dict[str, Message] = {}
        self._refused: dict[str, str] = {}
        # The broker's answers that are waited for, by the id of the message. 0 is the connection's.
        self._answers: dict[int, asyncio.Future[Any]] = {}

    async def connect(self) -> None:
        # Only version 5 tells that a message was refused.
        if (code := await self._connect(self._library.MQTTv5)) == UNSUPPORTED_VERSION:
            await self.disconnect()
            code = await self._connect(self._library.MQTTv311)
        if code.is_failure:
            raise ConnectionError(str(code))

    async def check(
        self, read: Sequence[str], inputs: Sequence[str], heartbeat: str | None
    ) -> dict[str, str]:
        topics = {text: parse_topic(text, False)[0] for text in read}
        wanted = list(self._refused or dict.fromkeys(topics.values()))
        for k in range(0, len(wanted), TOPICS_PER_REQUEST):
            some = wanted[k : k + TOPICS_PER_REQUEST]
            codes = await self._answer(*self._client.subscribe([(topic, 0) for topic in some]))
            for topic, code in zip(some, codes, strict=True):
                self._refused.pop(topic, None)
                if code.is_failure:
                    self._refused[topic] = f"the broker refused the subscription: {code}"
        return {text: self._refused[topic] for text, topic in topics.items() if topic in self._refused}

    async def probe(self) -> None:
        """The library sends the pings."""
        if not self._client.is_connected():
            raise ConnectionError("the broker has closed the connection")

    async def disconnect(self) -> None:
        client, self._client = self._client, None
        self._fail()
        if client:
            client.disconnect()
            await asyncio.to_thread(client.loop_stop)
            if connection := client.socket():
                connection.close()

    async def read(self, ids: Sequence[str]) -> dict[str, Reading]:
        await self.probe()
        return {text: self._reading(*parse_topic(text, False)) for text in ids}

    async def write(self, values: Mapping[str, float]) -> dict[str, str]:
        await self.probe()
        places = {text: parse_topic(text, True) for text in values}
        fields: dict[str, dict[str, float]] = {}
        for text, (topic, path) in places.items():
            fields.setdefault(topic, {})[path] = values[text]
        sent = [self._client.publish(topic, encode(own), qos=1) for topic, own in fields.items()]
        answers = await asyncio.gather(*[self._answer(info.rc, info.mid) for info in sent])
        codes = dict(zip(fields, answers, strict=True))
        return {text: str(codes[topic]) for text, (topic, _) in places.items() if codes[topic].is_failure}

    def _reading(self, topic: str, path: str) -> Reading:
        if (message := self._messages.get(topic)) is None:
            return Reading(fault=self._refused.get(topic, "no message has come"))
        reading = decode(message.payload, path, *self._fields)
        judged = self._judges_age and reading.time is not None
        if message.retained and not (reading.fault or judged or self._trust_retained):
            return Reading(fault="is a retained value, which may be stale")
        if reading.time is None:
            return reading._replace(time=time.time() - (time.monotonic() - message.arrived))
        return reading

    async def _connect(self, version: Any) -> Any:
        mqtt, loop = self._library, asyncio.get_running_loop()
        client = self._client = mqtt.Client(
            mqtt.CallbackAPIVersion.VERSION2,
            f"netdmpc{secrets.token_hex(8)}",
            protocol=version,
            reconnect_on_failure=False,
        )
        messages = self._messages = {}
        self._refused = {}

        def later(action: Callable[..., None], *arguments: Any) -> None:
            """From the library's thread, unless this client has been replaced by then."""
            with suppress(RuntimeError):
                loop.call_soon_threadsafe(lambda: action(*arguments) if self._client is client else None)

        def keep(_client: Any, _data: Any, message: Any) -> None:
            messages[message.topic] = Message(message.payload, bool(message.retain), time.monotonic())

        client.on_message = keep
        client.on_connect = lambda _client, _data, _flags, code, _more: later(self._settle, 0, code)
        client.on_publish = lambda _client, _data, mid, code, _more: later(self._settle, mid, code)
        client.on_subscribe = client.on_publish
        client.on_disconnect = lambda *_: later(self._fail)
        client.connect_timeout = SILENCE_SECONDS
        # A message that waited in the library would be sent after its step.
        client.max_inflight_messages = 0
        if self.server.user:
            client.username_pw_set(self.server.user, self._password)
        if self._tls:
            client.tls_set_context(self._tls)
        await asyncio.to_thread(client.connect, self.server.host, self.server.port, int(SILENCE_SECONDS / 2))
        client.loop_start()
        return await self._answer(0, 0)

    def _answer(self, error: int, mid: int) -> "asyncio.Future[Any]":
        if error:
            raise ConnectionError(self._library.error_string(error))
        self._answers[mid] = asyncio.get_running_loop().create_future()
        return self._answers[mid]

    def _settle(self, mid: int, code: Any) -> None:
        if (answer := self._answers.pop(mid, None)) and not answer.done():
            answer.set_result(code)

    def _fail(self) -> None:
        while self._answers:
            if not (answer := self._answers.popitem()[1]).done():
                answer.set_exception(ConnectionError("the broker has closed the connection"))
                answer.exception()  # It may have nobody waiting, which is not worth a line in the log.
