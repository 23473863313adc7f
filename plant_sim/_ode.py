"""A plant from the user's own differential equations."""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.typing import ArrayLike

from plant_sim._plant import DeadTime, Floats, Noise, Signals, SimulatedPlant

Derivative = Callable[[float, Signals, Signals, Signals], Mapping[str, ArrayLike]]


class OdePlant(SimulatedPlant):
    """`derivative(t, x, u, d)` takes and returns arrays by subsystem, for those plugged in."""

    def __init__(
        self,
        derivative: Derivative,
        x0: Mapping[str, ArrayLike],
        sample_time: float,
        *,
        noise: Noise | None = None,
        delay: Mapping[str, ArrayLike] | None = None,
        sensors: Callable[[Signals], Signals] | None = None,
        dead_time: Mapping[str, DeadTime] | None = None,
    ) -> None:
        super().__init__(x0, noise, delay, sensors, dead_time)
        self._derivative, self._sample_time = derivative, sample_time

    def _advance(self, inputs: Signals, disturbances: Signals, start: float, end: float) -> Signals:
        from scipy.integrate import solve_ivp

        names = list(inputs)
        if not names:
            return {}
        cuts = np.cumsum([len(self.state[name]) for name in names])[:-1]

        def by_name(stacked: Floats) -> dict[str, Floats]:
            return dict(zip(names, np.split(stacked, cuts), strict=True))

        def slope(time: float, stacked: Floats) -> Floats:
            slopes = self._derivative(time, by_name(stacked), inputs, disturbances)
            result = np.concatenate([np.reshape(slopes[name], len(self.state[name])) for name in names])
            if not np.isfinite(result).all():
                raise ArithmeticError(f"the derivative is not finite at t = {time:g}")
            return result

        span = self._sample_time * (self.step + np.array([start, end]))
        initial = np.concatenate([self.state[name] for name in names])
        solution = solve_ivp(slope, span, initial, method="LSODA", rtol=1e-9, atol=1e-11)
        if not solution.success:
            raise ArithmeticError(f"the integration failed at t = {solution.t[-1]:g}: {solution.message}")
        return by_name(solution.y[:, -1])
