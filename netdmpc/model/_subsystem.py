"""The checked parts of a network. All values are absolute; matrices act on deviations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._series import Series
from netdmpc.model._transfer import Realisation

BOUND_PAIRS = tuple((f"{kind}_min", f"{kind}_max") for kind in ("x", "xf", "u", "du", "y"))
UNBOUNDED = {key: side * np.inf for pair in BOUND_PAIRS for key, side in zip(pair, (-1, 1), strict=True)}
SIGNALS = ("x_ref", "u_ref", "y_ref", "disturbance", "u_price", *UNBOUNDED)
# A bound's absent value, for coupled rows too.
NO_BOUND = UNBOUNDED | {"min": -np.inf, "max": np.inf}
# What makes a measurement bad, with the values that never do. `missing_steps` is the horizon by default.
SENSOR_RULES = {
    "min": -np.inf,
    "max": np.inf,
    "max_jump": np.inf,
    "stuck_steps": np.inf,
    "missing_steps": np.inf,
}
# The signals that each weight is on.
WEIGHTS = {"Q": "x", "Qf": "x", "R": "u", "R_du": "u", "Qy": "y"}


@dataclass(frozen=True, eq=False)
class Soft:
    linear: Floats
    quadratic: Floats


@dataclass(frozen=True, eq=False)
class Link:
    A: Floats
    B: Floats
    E: Floats
    C: Floats
    A_self: Floats | None = None
    C_self: Floats | None = None


@dataclass(frozen=True, eq=False)
class NoiseLevels:
    """Standard deviations a step, of each state and each sensor. None leaves them to the filter."""

    process: Floats | None = None
    measurement: Floats | None = None


@dataclass(frozen=True, eq=False)
class Subsystem:
    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    outputs: tuple[str, ...]
    measured: tuple[str, ...]
    A: Floats
    B: Floats
    E: Floats
    C: Floats
    # In place of A, B and E, which are then zero.
    transfer: Realisation | None
    # In seconds.
    input_delay: Floats
    x_op: Floats
    u_op: Floats
    y_op: Floats | None  # None: such that y = C x
    Q: Floats
    R: Floats
    Qf: Floats | None  # None: from the Riccati equation. The very object Q, if it is to follow Q.
    R_du: Floats
    Qy: Floats
    x_soft: Soft | None
    y_soft: Soft | None
    move_blocks: tuple[int, ...]
    # None if the state is taken as it is measured.
    estimator: NoiseLevels | None
    # Those of the `SENSOR_RULES` that are given, with a value for each measured signal.
    sensors: Mapping[str, Floats]
    x0: Floats
    u_prev: Floats
    u_safe: Floats | None
    connected: bool
    remote: bool
    signals: Mapping[str, Series]
    # Whether the project gives or sets a rate bound or weight.
    rated: bool
    links: Mapping[str, Link]

    def names_of(self, key: str) -> tuple[str, ...]:
        """The signals that a key such as `x_min` has an entry for."""
        if key in ("d", "disturbance"):
            return self.disturbances
        return self.states if key[0] == "x" else self.outputs if key[0] == "y" else self.inputs

    @property
    def derived(self) -> tuple[str, ...]:
        """What a record holds beside the measurements."""
        return self.states + self.outputs if self.estimator or self.outputs else ()


@dataclass(frozen=True, eq=False)
class Coupling:
    """Rows s = Σ x[j]·x_j + Σ u[j]·u_j.

    A constraint has the signals `min` and `max`, and may be `soft`. A cost has the signals `target`
    and `price`, and the `weights` l1, l2 and peak.
    """

    table: Literal["constraints", "costs"]
    name: str
    x: Mapping[str, Floats]
    u: Mapping[str, Floats]
    signals: Mapping[str, Series]
    soft: Soft | None
    weights: Mapping[str, Floats]

    @property
    def members(self) -> list[str]:
        return sorted({*self.x, *self.u})

    @property
    def address(self) -> str:
        return f"{self.table}.{self.name}"

    @property
    def size(self) -> int:
        return len(next(iter((*self.x.values(), *self.u.values()))))

    @property
    def ahead(self) -> int:
        """The first t at which the rows apply."""
        return int(not self.u)

    def names_of(self, _key: str) -> tuple[str, ...]:
        return tuple(f"row {k + 1}" for k in range(self.size))


# What a `set` gives: a series for a signal, and an array for a part of the model or a weight.
Change = Mapping[str, Series | Floats]


@dataclass(frozen=True, eq=False)
class Event:
    step: int
    # A subsystem's name, or the address of coupled rows.
    subsystem: str
    action: Literal["set", "plug", "unplug", "stopping"]
    values: Change
