"""What a plant is, and what all simulated ones share."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray

Floats = NDArray[np.float64]
Signals = Mapping[str, Floats]


class Plant(Protocol):
    """Called once each per step, in this order. `close`, `snapshot` and `restore` are optional."""

    def measure(self) -> Mapping[str, ArrayLike | None]:
        """Each subsystem's state. What is left out, None or NaN is a missing measurement."""

    def apply(self, inputs: Signals, disturbances: Signals) -> None:
        """Hold these until the next step. A subsystem that is unplugged is left out of both."""


@dataclass(frozen=True)
class Noise:
    """Standard deviations of Gaussian noise per step: one for all states, or by subsystem."""

    process: float | Mapping[str, ArrayLike] = 0.0
    measurement: float | Mapping[str, ArrayLike] = 0.0
    seed: int = 0


class SimulatedPlant(ABC):
    """`apply` advances one sample at once. With `delay`, inputs act one step after they are sent."""

    def __init__(
        self, x0: Mapping[str, ArrayLike], noise: Noise | None, delay: Mapping[str, ArrayLike] | None
    ) -> None:
        self.state = {name: np.array(x, np.float64) for name, x in x0.items()}
        self.step = 0
        self._noise = noise or Noise()
        self._waiting = (
            None if delay is None else {name: np.array(u, np.float64) for name, u in delay.items()}
        )

    @abstractmethod
    def _advance(self, inputs: Signals, disturbances: Signals) -> Signals:
        """The next state of the subsystems in `inputs`."""

    def measure(self) -> dict[str, Floats]:
        return {name: x + self._draw(self._noise.measurement, 0, name) for name, x in self.state.items()}

    def apply(self, inputs: Signals, disturbances: Signals) -> None:
        if self._waiting is not None:
            inputs, self._waiting = (
                {name: self._waiting[name] for name in inputs},
                {**self._waiting, **inputs},
            )
        for name, x in self._advance(inputs, disturbances).items():
            self.state[name] = x + self._draw(self._noise.process, 1, name)
        self.step += 1

    def snapshot(self) -> dict[str, Any]:
        """What `restore` needs to go on from here."""
        return {"step": self.step, "state": dict(self.state), "waiting": self._waiting}

    def restore(self, snapshot: Mapping[str, Any]) -> None:
        self.step = snapshot["step"]
        self.state |= snapshot["state"]
        if self._waiting is not None:
            self._waiting |= snapshot["waiting"]

    def _draw(self, level: float | Mapping[str, ArrayLike], stream: int, name: str) -> Floats | float:
        deviation = np.asarray(level.get(name, 0.0) if isinstance(level, Mapping) else level, np.float64)
        if not deviation.any():
            return 0.0
        # Seeded by step and name, so that a restart or another subsystem's absence changes nothing.
        rng = np.random.default_rng([self._noise.seed, stream, self.step, zlib.crc32(name.encode())])
        return deviation * rng.standard_normal(len(self.state[name]))
