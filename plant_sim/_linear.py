"""A network of linear subsystems, integrated exactly as one system."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plant_sim._plant import DeadTime, Floats, Noise, Signals, SimulatedPlant

# Above this many states and inputs, the exponential is applied rather than formed.
MAX_DENSE = 1000


@dataclass(frozen=True)
class LinearPart:
    """One subsystem. The matrices are keyed by the subsystem whose signal they multiply."""

    A: Mapping[str, Floats]
    B: Mapping[str, Floats] = field(default_factory=dict)
    E: Mapping[str, Floats] = field(default_factory=dict)
    # Added to the part's own A while the subsystem that it is keyed by is plugged in.
    A_self: Mapping[str, Floats] = field(default_factory=dict)
    # The matrices act on deviations from this operating point.
    x_op: Floats | float = 0.0
    u_op: Floats | float = 0.0
    # Makes the part discrete in any plant, and deaf to `dead_time`. It has its own delays: for each, a
    # subsystem, which of its inputs and disturbances, from how many steps ago, and the effect on the state.
    lags: Sequence[tuple[str, int, int, Floats]] | None = None


class LinearPlant(SimulatedPlant):
    """An unplugged subsystem keeps its state until it returns."""

    def __init__(
        self,
        parts: Mapping[str, LinearPart],
        x0: Mapping[str, ArrayLike],
        sample_time: float,
        *,
        continuous: bool,
        noise: Noise | None = None,
        delay: Mapping[str, ArrayLike] | None = None,
        sensors: Callable[[Signals], Signals] | None = None,
        dead_time: Mapping[str, DeadTime] | None = None,
    ) -> None:
        super().__init__(x0, noise, delay, sensors, dead_time)
        self._parts, self._hold = parts, sample_time if continuous else None
        # For these subsystems, by the share of a step.
        self._names: list[str] = []
        self._transitions: dict[float, Callable[[Floats], Floats]] = {}
        self._depth += max((lag[2] for part in parts.values() for lag in part.lags or ()), default=0)

    def _advance(self, inputs: Signals, disturbances: Signals, start: float, end: float) -> Signals:
        names, parts = list(inputs), self._parts
        if not names or (self._hold is None and end < 1):
            return {}
        signals = [
            *(self.state[name] - parts[name].x_op for name in names),
            *(inputs[name] - parts[name].u_op for name in names),
            *(disturbances.get(name, np.zeros(0)) for name in names),
        ]
        starts = np.cumsum([0, *map(len, signals)])
        if self._names != names:
            self._names, self._transitions = names, {}
        if (share := end - start) not in self._transitions:
            self._transitions[share] = self._discretise(names, starts, share)
        with np.errstate(all="ignore"):
            following = self._transitions[share](np.concatenate(signals))
            found = {
                name: following[starts[k] : starts[k + 1]] + parts[name].x_op for k, name in enumerate(names)
            }
            for name in (name for name in names if parts[name].lags is not None):
                found[name] = self._sampled(name, names) if end == 1 else self.state[name]
        return found

    def _sampled(self, name: str, present: Sequence[str]) -> Floats:
        part = self._parts[name]

        def deviation(source: str, lag: int) -> Floats:
            row = self._earlier(source, lag, slice(None)).copy()
            row[: len(self._lags[source])] -= self._parts[source].u_op
            return row

        x = part.A[name] @ self.state[name]
        for source in (source for source in part.B if source in present):
            x += np.hstack([part.B[source], part.E[source]]) @ deviation(source, 0)
        for source, signal, lag, effect in part.lags or ():
            if source in present:
                x += effect * deviation(source, lag)[signal]
        return x

    def _discretise(self, names: list[str], starts: Any, share: float) -> Callable[[Floats], Floats]:
        """The map of (x, u, d) to the next x, followed by entries that do not matter."""
        from scipy import linalg, sparse

        index, rows, columns, values = {name: k for k, name in enumerate(names)}, [], [], []
        for k, name in enumerate(names):
            part = self._parts[name]
            blocks = [(k, block) for other, block in part.A_self.items() if other in index]
            for group, matrices in enumerate((part.A, part.B, part.E)):
                blocks += [
                    (group * len(names) + index[j], block) for j, block in matrices.items() if j in index
                ]
            for place, block in blocks:
                row, column = np.nonzero(block)
                rows.append(starts[k] + row)
                columns.append(starts[place] + column)
                values.append(np.asarray(block, np.float64)[row, column])
        entries = np.concatenate(values), (np.concatenate(rows), np.concatenate(columns))
        matrix = sparse.csr_array(entries, shape=(starts[-1], starts[-1]))
        if self._hold is None:
            return lambda signals: matrix @ signals
        matrix *= self._hold * share
        if starts[-1] > MAX_DENSE:
            return lambda signals: sparse.linalg.expm_multiply(matrix, signals)
        exponential = linalg.expm(matrix.toarray())
        return lambda signals: exponential @ signals
