"""A network of linear subsystems, integrated exactly as one system."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from plant_sim._plant import Floats, Noise, Signals, SimulatedPlant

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
    ) -> None:
        super().__init__(x0, noise, delay)
        self._parts, self._hold = parts, sample_time if continuous else None
        self._transition: tuple[list[str], Callable[[Floats], Floats]] | None = None

    def _advance(self, inputs: Signals, disturbances: Signals) -> Signals:
        names, parts = list(inputs), self._parts
        if not names:
            return {}
        signals = [
            *(self.state[name] - parts[name].x_op for name in names),
            *(inputs[name] - parts[name].u_op for name in names),
            *(disturbances.get(name, np.zeros(0)) for name in names),
        ]
        starts = np.cumsum([0, *map(len, signals)])
        if self._transition is None or self._transition[0] != names:
            self._transition = names, self._discretise(names, starts)
        with np.errstate(all="ignore"):
            following = self._transition[1](np.concatenate(signals))
        return {name: following[starts[k] : starts[k + 1]] + parts[name].x_op for k, name in enumerate(names)}

    def _discretise(self, names: list[str], starts: Any) -> Callable[[Floats], Floats]:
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
        matrix *= self._hold
        if starts[-1] > MAX_DENSE:
            return lambda signals: sparse.linalg.expm_multiply(matrix, signals)
        exponential = linalg.expm(matrix.toarray())
        return lambda signals: exponential @ signals
