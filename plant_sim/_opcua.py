"""A real plant behind an OPC UA server."""

import asyncio
import logging
import math
import threading
from collections.abc import Coroutine, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from plant_sim._plant import Floats, Signals, WriteError

T = TypeVar("T")
RETRY_SECONDS = 0.2


class OpcUaPlant:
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
        try:
            import asyncua
        except ImportError:
            raise ImportError("an OPC UA plant needs asyncua: install netdmpc with its opcua extra") from None
        # Failures are raised to the caller; the library's own tracebacks would only repeat them.
        logging.getLogger("asyncua").setLevel(logging.CRITICAL)
        self._library, self._endpoint, self._timeout, self._security = asyncua, endpoint, timeout, security
        self._states, self._inputs = (
            {name: [self._node_id(text) for text in ids] for name, ids in table.items()}
            for table in (states, inputs)
        )
        self._types: dict[Any, Any] = {}
        self._read_back: dict[str, Floats] = {}
        self._client: Any = None
        self._trouble = "not connected yet"
        self._tried = threading.Event()
        self._lost, self._closing = asyncio.Event(), False
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(
            target=self._loop.run_until_complete, args=(self._stay_connected(),), daemon=True
        )
        self._thread.start()
        self._tried.wait(10.0)

    def measure(self) -> dict[str, Floats]:
        self._read_back = {}
        values = iter(self._call(self._read()))
        measured, self._read_back = (
            {name: np.array([_number(next(values)) for _ in ids]) for name, ids in table.items()}
            for table in (self._states, self._inputs)
        )
        return measured

    def applied(self) -> dict[str, Floats]:
        """As they were at the last `measure`."""
        return self._read_back

    def apply(self, inputs: Signals, disturbances: Signals) -> None:
        writes = [
            (name, *pair)
            for name, u in inputs.items()
            for pair in zip(self._inputs[name], u.tolist(), strict=True)
        ]
        statuses = self._call(self._write([write[1:] for write in writes])) if writes else ()
        if refused := [
            (*write, status) for write, status in zip(writes, statuses, strict=True) if not status.is_good()
        ]:
            _, node, _, status = refused[0]
            message = f"{self._endpoint} refused to write {node.to_string()}: {status.name}"
            raise WriteError(message, (write[0] for write in refused))

    def close(self) -> None:
        self._closing = True
        self._loop.call_soon_threadsafe(self._lost.set)
        self._thread.join(10.0)
        if not self._thread.is_alive():
            self._loop.close()

    def _node_id(self, text: str) -> Any:
        try:
            return self._library.ua.NodeId.from_string(text)
        except self._library.ua.UaError:
            raise ValueError(f"{text!r} is not a node id such as 'ns=2;s=Level'") from None

    def _call(self, request: Coroutine[Any, Any, T]) -> T:
        if self._client is None:
            request.close()
            raise ConnectionError(f"{self._endpoint}: {self._trouble}")
        try:
            return asyncio.run_coroutine_threadsafe(
                asyncio.wait_for(request, self._timeout), self._loop
            ).result()
        except Exception as error:
            self._client, self._trouble = None, "the connection is lost"
            self._loop.call_soon_threadsafe(self._lost.set)
            raise ConnectionError(f"{self._endpoint}: {self._trouble}") from error

    async def _read(self) -> Any:
        return await self._client.read_attributes(
            [
                self._client.get_node(node)
                for table in (self._states, self._inputs)
                for ids in table.values()
                for node in ids
            ]
        )

    async def _write(self, pairs: list[tuple[Any, float]]) -> Any:
        ua, values = self._library.ua, []
        for node, value in pairs:
            values.append(ua.DataValue(ua.Variant(value, self._types[node])))
        nodes = [self._client.get_node(node) for node, _ in pairs]
        return await self._client.write_values(nodes, values, raise_on_partial_error=False)

    async def _stay_connected(self) -> None:
        kinds = self._library.ua.VariantType
        while not self._closing:
            client = self._library.Client(self._endpoint, timeout=max(self._timeout, 2.0))
            try:
                await client.set_security_string(self._security)
                await client.connect()
                for node in (node for ids in self._inputs.values() for node in ids):
                    self._types[node] = await client.get_node(node).read_data_type_as_variant_type()
                    if self._types[node] not in (kinds.Double, kinds.Float):
                        raise TypeError(f"the input {node.to_string()} must be a Double or a Float")
                self._lost.clear()
                self._client = client
                self._tried.set()
                if not self._closing:
                    await self._lost.wait()
            except Exception as error:
                self._trouble = f"cannot connect: {error or type(error).__name__}"
            self._client = None
            self._tried.set()
            with suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 2.0)
            await asyncio.sleep(0 if self._closing else RETRY_SECONDS)


def _number(data: Any) -> float:
    value = data.Value.Value if data.StatusCode.is_good() and data.Value is not None else None
    return float(value) if isinstance(value, int | float) else math.nan
