"""A real plant behind a server, whatever the protocol."""

import asyncio
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping, Sequence
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from plant_sim._driver import SILENCE_SECONDS, Driver, Reading, Refused
from plant_sim._plant import Floats, Signals, WriteError

T = TypeVar("T")
Ids = Mapping[str, Sequence[str]]
RETRY_SECONDS, LONGEST_RETRY_SECONDS, PROBE_SECONDS, GOODBYE_SECONDS = 0.2, 2.0, 2.0, 2.0
# It fits any 16-bit integer. It is even, so the lowest bit changes at the wrap too.
HEARTBEAT_WRAP = 2**15
LOST = "the connection is lost"
MOST_TOLD = 10


def _all(*tables: Ids) -> list[str]:
    return list(dict.fromkeys(text for table in tables for ids in table.values() for text in ids))


def _told(faults: Mapping[str, str]) -> str:
    lines = [f"{text}: {fault}" for text, fault in faults.items()]
    more = [f"and {len(lines) - MOST_TOLD} more"] * (len(lines) > MOST_TOLD)
    return "; ".join(lines[:MOST_TOLD] + more)


class Link:
    """No call takes longer than `timeout`, and a bad or stale value is NaN.

    While the connection is lost, `measure` and `apply` raise `ConnectionError`, and it is re-made in the
    background. `warn` is told of bad ids on each connection. Any one thread at a time may call the methods.
    """

    def __init__(
        self,
        driver: Driver,
        measured: Ids,
        inputs: Ids,
        *,
        timeout: float,
        read_back: Ids | None = None,
        max_age: float | None = None,
        heartbeat: str | None = None,
        warn: Callable[[str], None] = lambda message: None,
    ) -> None:
        self._driver, self._measured, self._inputs = driver, measured, inputs
        self._timeout, self._max_age, self._heartbeat, self._warn = timeout, max_age, heartbeat, warn
        self._read_back = {**(inputs if driver.reads_inputs else {}), **(read_back or {})}
        self._read_ids = _all(measured, self._read_back)
        self._check_spelling()
        self._readings: dict[str, Reading] = {}
        self._reasons: dict[str, str] = {}
        self._bad_ids: dict[str, str] = {}
        self._written: dict[str, Floats] = {}
        self._beats, self._closing = 0, False
        # Empty while connected.
        self._trouble = "not connected yet"
        self._tried, self._lost = threading.Event(), asyncio.Event()
        self._loop = asyncio.new_event_loop()
        self._keeper = self._loop.create_task(self._stay_connected())
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._tried.wait(SILENCE_SECONDS)

    def measure(self) -> dict[str, Floats]:
        self._readings, self._reasons = {}, {}
        self._readings = self._call(self._read())
        return self._values(self._measured, self._max_age)

    def applied(self) -> dict[str, Floats]:
        """As they were at the last `measure`. An input may rest for any time, so it has no age."""
        self._reasons = {}
        found = self._values(self._read_back, None) if self._readings else {}
        for name in found.keys() & self._written.keys():
            # The rounding of a register is not somebody else's move.
            steps = np.array([self._driver.resolution(text) for text in self._read_back[name]])
            rounded = np.abs(found[name] - self._written[name]) <= 0.501 * steps
            found[name] = np.where(rounded, self._written[name], found[name])
        return found

    def missing_reasons(self) -> dict[str, str]:
        """By subsystem, why values of the last `measure` or `applied` were NaN."""
        return self._reasons

    def apply(self, inputs: Signals, disturbances: Signals) -> None:
        values = {
            text: value
            for name, u in inputs.items()
            for text, value in zip(self._inputs[name], u.tolist(), strict=True)
        }
        if not values and self._heartbeat is None:
            return
        refused = self._call(self._write(values))
        failed = {name for name in inputs if refused.keys() & self._inputs[name]}
        self._written |= {name: u.copy() for name, u in inputs.items() if name not in failed}
        if refused:
            raise WriteError(f"{self._driver.server.url} refused to write {_told(refused)}", failed)

    def close(self) -> None:
        if not self._loop.is_closed():
            asyncio.run_coroutine_threadsafe(self._finish(), self._loop).result()
            self._loop.call_soon_threadsafe(self._loop.stop)
            self._thread.join()
            self._loop.close()

    def _check_spelling(self) -> None:
        written = [*_all(self._inputs), *([self._heartbeat] if self._heartbeat else [])]
        wrong = []
        for ids in (self._read_ids, written):
            for text in ids:
                try:
                    self._driver.parse(text, ids is written)
                except ValueError as error:
                    wrong.append(str(error))
        if wrong:
            raise ValueError("; ".join(dict.fromkeys(wrong)))

    def _values(self, table: Ids, max_age: float | None) -> dict[str, Floats]:
        found, now = {}, time.time()
        for name, ids in table.items():
            faults = {}
            for text in ids:
                _, fault, stamp = self._readings[text]
                if fault:
                    faults[text] = fault
                elif max_age is not None and stamp is None:
                    faults[text] = "has no time, which max_age needs"
                elif max_age is not None and stamp is not None and abs(now - stamp) > max_age:
                    side = "stale: older than" if stamp < now else "stamped ahead of our clock by more than"
                    faults[text] = f"is {side} {max_age:g} s"
            found[name] = np.array([np.nan if text in faults else self._readings[text].value for text in ids])
            if faults:
                self._reasons[name] = _told(faults)
        return found

    def _call(self, request: Coroutine[Any, Any, T]) -> T:
        if trouble := self._trouble:
            request.close()
            raise ConnectionError(f"{self._driver.server.url}: {trouble}")
        try:
            return asyncio.run_coroutine_threadsafe(request, self._loop).result()
        except Exception as error:
            raise ConnectionError(f"{self._driver.server.url}: {LOST}") from error

    async def _read(self) -> dict[str, Reading]:
        found: dict[str, Reading] = {}

        async def read(ids: Sequence[str]) -> None:
            found.update(await self._driver.read(ids))

        failed = await self._requests(self._read_ids, False, read, self._loop.time() + self._timeout)
        return found | {text: Reading(fault=fault) for text, fault in failed.items()}

    async def _write(self, values: dict[str, float]) -> dict[str, str]:
        refused = {text: "is not finite" for text, value in values.items() if not np.isfinite(value)}
        deadline = self._loop.time() + self._timeout

        async def write(ids: Sequence[str]) -> None:
            refused.update(await self._driver.write({text: values[text] for text in ids}))

        failed = await self._requests([text for text in values if text not in refused], True, write, deadline)
        refused |= failed
        # A watchdog must not be told that all is well while no input gets through.
        if self._heartbeat is not None and (not values or len(refused) < len(values)):
            beat = values[self._heartbeat] = (self._beats + 1) % HEARTBEAT_WRAP
            failed = await self._requests([self._heartbeat], True, write, deadline)
            refused |= failed
            self._beats = self._beats if self._heartbeat in refused else beat
        return refused

    async def _requests(
        self,
        ids: Sequence[str],
        written: bool,
        request: Callable[[Sequence[str]], Awaitable[None]],
        deadline: float,
    ) -> dict[str, str]:
        """Returns the ids whose requests failed as a whole, and why."""
        waiting, failed = self._driver.batches(ids, written)[::-1] if ids else [], dict[str, str]()
        while waiting:
            batch = waiting.pop()
            try:
                if self._loop.time() >= deadline:
                    raise TimeoutError
                async with asyncio.timeout_at(deadline):
                    await request(batch)
            except Refused as error:
                if error.divisible and (half := len(batch) // 2):
                    waiting += [batch[half:], batch[:half]]
                else:
                    failed |= dict.fromkeys(batch, str(error))
            except TimeoutError:
                failed |= dict.fromkeys(batch, f"no answer within {self._timeout:g} s")
            except Exception:
                self._trouble = self._trouble or LOST
                self._lost.set()
                raise
        return failed

    async def _stay_connected(self) -> None:
        pause = RETRY_SECONDS
        while not self._closing:
            try:
                async with asyncio.timeout(3 * SILENCE_SECONDS):
                    await self._driver.connect()
                    await self._check_ids()
                self._lost.clear()
                self._trouble, pause = "", RETRY_SECONDS
                self._tried.set()
                await self._watch()
            except Exception as error:
                cause = str(error) or "no answer"
                self._trouble = f"cannot connect: {cause}" if self._trouble else LOST
            finally:
                self._trouble = self._trouble or LOST
                self._tried.set()
                with suppress(Exception):
                    async with asyncio.timeout(GOODBYE_SECONDS):
                        await self._driver.disconnect()
            await asyncio.sleep(0 if self._closing else pause)
            pause = min(2 * pause, LONGEST_RETRY_SECONDS)

    async def _watch(self) -> None:
        """Until the connection is lost. Probes find that out between steps, and keep a session alive."""
        while not self._closing:
            with suppress(TimeoutError):
                async with asyncio.timeout(PROBE_SECONDS):
                    await self._lost.wait()
                return
            with suppress(Refused):
                async with asyncio.timeout(max(SILENCE_SECONDS, 2 * self._timeout)):
                    await self._driver.probe()
                    if self._bad_ids:
                        await self._check_ids()

    async def _check_ids(self) -> None:
        found = await self._driver.check(self._read_ids, _all(self._inputs), self._heartbeat)
        if found and found != self._bad_ids:
            self._warn(f"{self._driver.server.url}: bad ids: {_told(found)}")
        self._bad_ids = found

    async def _finish(self) -> None:
        # The libraries can swallow a cancellation.
        self._closing = True
        self._keeper.cancel()
        await asyncio.wait([self._keeper], timeout=2 * GOODBYE_SECONDS)
        rest = [task for task in asyncio.all_tasks() if task is not asyncio.current_task()]
        for task in rest:
            task.cancel()
        if rest:
            await asyncio.wait(rest, timeout=GOODBYE_SECONDS)
