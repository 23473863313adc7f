"""Johansson's quadruple tank at its non-minimum-phase setting. Levels in cm, inputs in volts."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from plant_sim._ode import OdePlant
from plant_sim._plant import DeadTime, Floats, Noise, Signals

GRAVITY = 981.0
# By side, each of which has a pump, a lower tank, and an upper tank that the other pump fills.
AREA, OUTLET = (28.0, 32.0), (0.071, 0.057)
PUMP_GAIN, TO_LOWER_TANK = (3.14, 3.29), (0.43, 0.34)


class QuadrupleTank(OdePlant):
    """`x0` has two sides, each (lower, upper): tanks 1 and 3 with pump 1, then 2 and 4 with pump 2."""

    def __init__(
        self,
        x0: Mapping[str, ArrayLike],
        sample_time: float,
        *,
        noise: Noise | None = None,
        delay: Mapping[str, ArrayLike] | None = None,
        sensors: Callable[[Signals], Signals] | None = None,
        dead_time: Mapping[str, DeadTime] | None = None,
    ) -> None:
        super().__init__(
            self._slopes, x0, sample_time, noise=noise, delay=delay, sensors=sensors, dead_time=dead_time
        )

    def _slopes(self, _time: float, levels: Signals, volts: Signals, _known: Signals) -> dict[str, Floats]:
        sides = list(self.state)
        flows = [
            gain * max(volts[name][0], 0.0) if name in volts else 0.0
            for name, gain in zip(sides, PUMP_GAIN, strict=True)
        ]
        slopes = {}
        for side, name in enumerate(sides):
            if name in levels:
                lower, upper = OUTLET[side] * np.sqrt(2 * GRAVITY * np.maximum(levels[name], 0.0))
                into_lower = TO_LOWER_TANK[side] * flows[side] + upper
                into_upper = (1 - TO_LOWER_TANK[1 - side]) * flows[1 - side]
                slopes[name] = np.array([into_lower - lower, into_upper - upper]) / AREA[side]
        return slopes
