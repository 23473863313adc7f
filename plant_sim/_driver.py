"""What a protocol must do to link a real plant."""

import importlib
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

from plant_sim._access import Server

# A connection that answers nothing for this long is given up. One slow request does not do that.
SILENCE_SECONDS = 10.0


class Reading(NamedTuple):
    value: float = math.nan
    # Why there is no value. It must not change from step to step while the cause stays.
    fault: str = ""
    # The Unix time at which it was measured, if known.
    time: float | None = None


class Refused(Exception):
    """The server has answered a whole request with an error. `divisible`: parts of it may pass."""

    def __init__(self, status: str, divisible: bool = False) -> None:
        super().__init__(status)
        self.divisible = divisible


def library(module: str, extra: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        needed = module.partition(".")[0]
        raise ImportError(f"this plant needs {needed}: install netdmpc with its {extra} extra") from None


def reading_of(value: Any, time: float | None = None) -> Reading:
    if not isinstance(value, int | float):
        kind = {list: "an array", str: "text", dict: "an object", type(None): "nothing"}.get(type(value))
        return Reading(fault=f"holds {kind or 'a ' + type(value).__name__}, not a number")
    return Reading(float(value), "", time) if abs(value) < 1e308 else Reading(fault="is not finite")


class Driver(ABC):
    """Ids are text. Any error but `Refused` and `TimeoutError` means that the connection is lost."""

    # The usual port of each scheme.
    PORTS: ClassVar[dict[str, int]]
    # Whether reading an input's own id tells what is in force.
    reads_inputs = True
    server: Server

    @staticmethod
    @abstractmethod
    def parse(text: str, written: bool) -> object:
        """Raises `ValueError` if this cannot be an id."""

    @abstractmethod
    async def connect(self) -> None: ...

    @abstractmethod
    async def check(
        self, read: Sequence[str], inputs: Sequence[str], heartbeat: str | None
    ) -> dict[str, str]:
        """Get ready for these ids, and say what is wrong with any. It is repeated while some are bad."""

    @abstractmethod
    async def probe(self) -> None:
        """Raises if the server is gone."""

    @abstractmethod
    async def disconnect(self) -> None:
        """Also after a `connect` that failed."""

    def batches(self, ids: Sequence[str], written: bool) -> list[Sequence[str]]:
        """The ids of each request."""
        return [ids]

    @abstractmethod
    async def read(self, ids: Sequence[str]) -> Mapping[str, Reading]: ...

    @abstractmethod
    async def write(self, values: Mapping[str, float]) -> Mapping[str, str]:
        """Returns those that were refused, and why."""

    def resolution(self, text: str) -> float:
        """The distance between the values that this id can hold, if they are evenly spaced."""
        return 0.0
