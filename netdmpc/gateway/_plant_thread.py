"""A user's own plant in a thread, so that a call that hangs cannot stop the clock."""

import threading
from collections.abc import Callable
from concurrent.futures import Future, wait
from functools import partial
from queue import SimpleQueue
from typing import Any

from plant_sim import Plant

STUCK_SECONDS = 2.0


class PlantThread:
    """It has the methods that the plant has. The plant is made in the thread too, as some libraries ask.

    `patience` gives the seconds that a call may take now.
    """

    def __init__(self, build: Callable[[], Plant], patience: Callable[[], float]) -> None:
        self._patience = patience
        self._calls: SimpleQueue[tuple[Callable[[], Any], Future[Any]]] = SimpleQueue()
        threading.Thread(target=self._serve, daemon=True).start()
        self._last = self._submit(build)
        self._plant = self._last.result()

    def __getattr__(self, name: str) -> Callable[..., Any]:
        return partial(self._call, name, getattr(self._plant, name))

    def _call(self, name: str, method: Callable[..., Any], *arguments: Any) -> Any:
        if name in ("restore", "close"):
            # They are no part of a step, and may take their time unless the plant hangs already.
            stuck = wait([self._last], STUCK_SECONDS).not_done
            return None if stuck else self._submit(partial(method, *arguments)).result()
        # Nothing is queued behind a call that hangs: an old input must never be written late.
        if not self._last.done():
            raise TimeoutError("an earlier call of the plant has not returned")
        self._last = self._submit(partial(method, *arguments))
        try:
            return self._last.result(self._patience())
        except TimeoutError:
            if self._last.done():
                return self._last.result()
            raise TimeoutError(f"{name} did not return in time") from None

    def _submit(self, call: Callable[[], Any]) -> Future[Any]:
        future: Future[Any] = Future()
        self._calls.put((call, future))
        return future

    def _serve(self) -> None:
        while True:
            call, future = self._calls.get()
            try:
                future.set_result(call())
            except BaseException as error:
                future.set_exception(error)
