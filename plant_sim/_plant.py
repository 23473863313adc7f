"""What a plant is, and what all simulated ones share."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Signals = Mapping[str, Floats]


class WriteError(OSError):
    """Raised by `apply` when only these subsystems' inputs were refused."""

    def __init__(self, message: str, subsystems: Iterable[str]) -> None:
        super().__init__(message)
        self.subsystems = frozenset(subsystems)


class Plant(Protocol):
    """Called once each per step, in this order. `close`, `snapshot` and `restore` are optional.

    So is `applied()`, called after `measure`: each subsystem's inputs as they really are. A plant that has
    it is not given the inputs that are only to stay as they are. And so is `missing_reasons()`, called
    after each of the two: by subsystem, a text that says why values were missing.
    """

    def measure(self) -> Mapping[str, ArrayLike | None]:
        """Each subsystem's measured signals. What is left out, None, masked or NaN is missing."""

    def apply(self, inputs: Signals, disturbances: Signals) -> None:
        """Hold these until the next step. A subsystem that is unplugged is left out of both."""


@dataclass(frozen=True)
class Noise:
    """Standard deviations of Gaussian noise per step: one for all signals, or by subsystem."""

    process: float | Mapping[str, ArrayLike] = 0.0
    measurement: float | Mapping[str, ArrayLike] = 0.0
    seed: int = 0


@dataclass(frozen=True)
class DeadTime:
    """After how many steps each of a subsystem's inputs acts, and what the inputs were before the start."""

    steps: ArrayLike
    before: ArrayLike


class SimulatedPlant(ABC):
    """`apply` advances one sample at once. With `delay`, inputs act one step after they are sent.

    `sensors` turns the states into what is measured. `dead_time` needs an entry for every subsystem.
    """

    def __init__(
        self,
        x0: Mapping[str, ArrayLike],
        noise: Noise | None,
        delay: Mapping[str, ArrayLike] | None,
        sensors: Callable[[Signals], Signals] | None,
        dead_time: Mapping[str, DeadTime] | None,
    ) -> None:
        self.state = {name: np.array(x, np.float64) for name, x in x0.items()}
        self.step = 0
        self._noise, self._sensors = noise or Noise(), sensors
        self._waiting = (
            None if delay is None else {name: np.array(u, np.float64) for name, u in delay.items()}
        )
        self._dead_time = dead_time or {}
        # Rounding must not make a sliver of a step out of a whole number of them.
        self._lags = {name: np.round(np.ravel(dead.steps), 9) for name, dead in self._dead_time.items()}
        # By subsystem, a row of its inputs and disturbances for each of so many steps, the newest first.
        self._past: dict[str, Floats] = {}
        self._depth = 2 + int(max((lags.max(initial=0) for lags in self._lags.values()), default=0))

    @abstractmethod
    def _advance(self, inputs: Signals, disturbances: Signals, start: float, end: float) -> Signals:
        """The state of the subsystems in `inputs`, after this part of the step."""

    def measure(self) -> dict[str, Floats]:
        values = self._sensors(self.state) if self._sensors else self.state
        return {name: v + self._draw(self._noise.measurement, 0, name, len(v)) for name, v in values.items()}

    def apply(self, inputs: Signals, disturbances: Signals) -> None:
        if self._waiting is not None:
            inputs, self._waiting = (
                {name: self._waiting[name] for name in inputs},
                {**self._waiting, **inputs},
            )
        for name in inputs if self._dead_time else ():
            d = disturbances.get(name, np.zeros(0))
            past = self._past.get(name, np.append(self._dead_time[name].before, 0 * d)[None])
            self._past[name] = np.vstack([np.append(inputs[name], d), past[: self._depth]])
        for start, end, acting in self._parts_of_step(inputs):
            self.state |= self._advance(acting, disturbances, start, end)
        for name in inputs:
            self.state[name] = self.state[name] + self._draw(
                self._noise.process, 1, name, len(self.state[name])
            )
        self.step += 1

    def snapshot(self) -> dict[str, Any]:
        """What `restore` needs to go on from here."""
        return {
            "step": self.step,
            "state": dict(self.state),
            "waiting": self._waiting,
            "past": dict(self._past),
        }

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.step = snapshot["step"]
        self.state |= snapshot["state"]
        self._past |= snapshot.get("past", {})
        if self._waiting is not None:
            self._waiting |= snapshot["waiting"]

    def _earlier(self, name: str, lag: Any, signal: Any) -> Floats:
        rows = self._past[name]
        return rows[np.minimum(lag, len(rows) - 1), signal]

    def _parts_of_step(self, inputs: Signals) -> Iterator[tuple[float, float, Signals]]:
        """A step is cut where a delayed input changes."""
        if not self._dead_time:
            yield 0.0, 1.0, inputs
            return
        cuts = {0.0, 1.0, *(round(lag % 1, 9) for name in inputs for lag in self._lags[name].tolist())}
        for start, end in pairwise(sorted(cuts)):
            lags = {name: np.ceil(self._lags[name] - (start + end) / 2).astype(int) for name in inputs}
            yield (
                start,
                end,
                {name: self._earlier(name, lag, np.arange(len(lag))) for name, lag in lags.items()},
            )

    def _draw(
        self, level: float | Mapping[str, ArrayLike], stream: int, name: str, size: int
    ) -> Floats | float:
        deviation = np.asarray(level.get(name, 0.0) if isinstance(level, Mapping) else level, np.float64)
        if not deviation.any():
            return 0.0
        # Seeded by step and name, so that a restart or another subsystem's absence changes nothing.
        rng = np.random.default_rng([self._noise.seed, stream, self.step, zlib.crc32(name.encode())])
        return deviation * rng.standard_normal(size)
