"""Modbus TCP, through pymodbus."""

import asyncio
import dataclasses
import logging
from collections.abc import Mapping, Sequence
from typing import Any

from plant_sim._access import server_at
from plant_sim._driver import SILENCE_SECONDS, Driver, Reading, Refused, library
from plant_sim._registers import BITS, Register, parse_register

READS = {
    "holding": "read_holding_registers",
    "input": "read_input_registers",
    "coil": "read_coils",
    "discrete": "read_discrete_inputs",
}
# The protocol's own limits for a request, by whether it is of bits and whether it writes.
LIMITS = {(False, False): 125, (False, True): 123, (True, False): 2000, (True, True): 1968}
EXCEPTIONS = {
    1: "illegal function",
    2: "illegal data address",
    3: "illegal data value",
    4: "server device failure",
    6: "server device busy",
    10: "gateway path unavailable",
    11: "gateway target device failed to respond",
}


class Modbus(Driver):
    PORTS = {"modbus": 502}
    parse = staticmethod(parse_register)

    def __init__(
        self, endpoint: str, unit: int = 1, word_order: str = "big", max_per_request: int | None = None
    ) -> None:
        self._library = library("pymodbus.client", "modbus")
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self.server = server_at(endpoint, self.PORTS)
        self._unit, self._word_order, self._most = unit, word_order, max_per_request
        self._registers: dict[str, Register] = {}
        self._client: Any = None

    async def connect(self) -> None:
        self._turn = asyncio.Lock()
        self._client = self._library.AsyncModbusTcpClient(
            self.server.host,
            port=self.server.port,
            timeout=SILENCE_SECONDS,
            retries=0,
            reconnect_delay=0,
            trace_connect=self._on_change,
        )
        self._gone: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        if not await self._client.connect():
            raise ConnectionError("nothing accepts the connection")

    async def check(
        self, read: Sequence[str], inputs: Sequence[str], heartbeat: str | None
    ) -> dict[str, str]:
        ids, faults = list(dict.fromkeys([*read, *inputs, *([heartbeat] if heartbeat else [])])), {}
        for text in ids:
            given = parse_register(text, False)
            unit = self._unit if given.unit is None else given.unit
            order = given.word_order or self._word_order
            self._registers[text] = dataclasses.replace(given, unit=unit, word_order=order)
        waiting = self.batches(ids, False)
        while waiting:
            try:
                await self.read(batch := waiting.pop(0))
            except Refused as error:
                if len(batch) > 1:
                    waiting += [[text] for text in batch]
                else:
                    faults[batch[0]] = str(error)
        return faults

    async def probe(self) -> None:
        for text in list(self._registers)[:1]:
            await self.read([text])

    async def disconnect(self) -> None:
        self._client.close()

    def batches(self, ids: Sequence[str], written: bool) -> list[Sequence[str]]:
        """Runs with no gaps, since a device may refuse the addresses between, and no number cut in two."""
        batches: list[list[str]] = []
        block, start, end = None, 0, 0
        for text in sorted(ids, key=self._place):
            register = self._registers[text]
            most = min(LIMITS[register.table in BITS, written], self._most or 2**16)
            joins = register.address == end or (register.address < end and not written)
            if (
                block != (register.unit, register.table)
                or not joins
                or register.address + register.size - start > most
            ):
                batches.append([])
                block, start, end = (register.unit, register.table), register.address, 0
            batches[-1].append(text)
            end = max(end, register.address + register.size)
        return [*batches]

    async def read(self, ids: Sequence[str]) -> dict[str, Reading]:
        registers = [self._registers[text] for text in ids]
        first = registers[0]
        count = max(register.address + register.size for register in registers) - first.address
        answer = await self._ask(READS[first.table], first, count=count)
        words = answer.bits if first.table in BITS else answer.registers
        if len(words) < count:
            raise Refused("the answer is too short", divisible=True)
        return {
            text: register.decode(words[register.address - first.address :][: register.size])
            for text, register in zip(ids, registers, strict=True)
        }

    async def write(self, values: Mapping[str, float]) -> dict[str, str]:
        first, words = self._registers[next(iter(values))], list[Any]()
        for text, value in values.items():
            if first.table == "coil":
                words.append(bool(value % 2))  # Only a heartbeat is written to a coil.
                continue
            try:
                words += self._registers[text].encode(value)
            except ValueError as error:
                raise Refused(str(error), divisible=True) from None
        method = "write_coil" if first.table == "coil" else "write_register"
        if len(words) == 1:
            try:
                await self._ask(method, first, value=words[0])
                return {}
            except Refused as error:
                # Some devices have only the functions for one address, and some only those for many.
                if EXCEPTIONS[1] not in str(error):
                    raise
        await self._ask(f"{method}s", first, values=words)
        return {}

    def resolution(self, text: str) -> float:
        register = self._registers[text]
        return abs(register.scale) * register.whole

    def _place(self, text: str) -> tuple[int, str, int]:
        register = self._registers[text]
        return register.unit or 0, register.table, register.address

    def _on_change(self, connected: bool) -> None:
        if not connected and not self._gone.done():
            self._gone.set_result(None)

    async def _ask(self, method: str, first: Register, **arguments: Any) -> Any:
        """One request at a time, each seen to its end, so that a late answer is not taken for the next."""
        turn, client, gone = self._turn, self._client, self._gone

        async def send() -> Any:
            try:
                return await getattr(client, method)(first.address, device_id=first.unit, **arguments)
            except Exception as error:
                return error
            finally:
                turn.release()

        await turn.acquire()
        if gone.done():
            turn.release()
            raise ConnectionError("the device has closed the connection")
        request = asyncio.create_task(send())
        # The library would wait out its timeout on a closed connection.
        await asyncio.wait([request, gone], return_when=asyncio.FIRST_COMPLETED)
        if not request.done():
            request.cancel()
            raise ConnectionError("the device has closed the connection")
        if isinstance(answer := request.result(), Exception):
            raise ConnectionError("the device does not answer") from answer
        if answer.isError():
            code = answer.exception_code
            raise Refused(f"exception {code} ({EXCEPTIONS.get(code, 'unknown')})", divisible=code <= 4)
        return answer
