"""The checked parts of a network. All values are absolute; matrices act on deviations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.model._series import Series

BOUND_PAIRS = (("x_min", "x_max"), ("xf_min", "xf_max"), ("u_min", "u_max"), ("du_min", "du_max"))
UNBOUNDED = {key: side * np.inf for pair in BOUND_PAIRS for key, side in zip(pair, (-1, 1), strict=True)}
SIGNALS = ("x_ref", "u_ref", "disturbance", *UNBOUNDED)


@dataclass(frozen=True, eq=False)
class Soft:
    linear: Floats
    quadratic: Floats


@dataclass(frozen=True, eq=False)
class Link:
    A: Floats
    B: Floats
    E: Floats
    A_self: Floats | None


@dataclass(frozen=True, eq=False)
class Subsystem:
    name: str
    states: tuple[str, ...]
    inputs: tuple[str, ...]
    disturbances: tuple[str, ...]
    A: Floats
    B: Floats
    E: Floats
    x_op: Floats
    u_op: Floats
    Q: Floats
    R: Floats
    Qf: Floats | None  # None: from the Riccati equation
    R_du: Floats
    x_soft: Soft | None
    x0: Floats
    u_prev: Floats
    u_safe: Floats | None
    connected: bool
    remote: bool
    signals: Mapping[str, Series]
    # Whether the project gives or sets a rate bound or weight. Only then is Δu a variable.
    rated: bool
    links: Mapping[str, Link]

    def names_of(self, signal: str) -> tuple[str, ...]:
        if signal == "disturbance":
            return self.disturbances
        return self.states if signal.startswith("x") else self.inputs


@dataclass(frozen=True, eq=False)
class Coupling:
    """Rows s = Σ x[j]·x_j + Σ u[j]·u_j that should lie between `min` and `max`.

    A 1-norm cost is the soft case with both equal to its target.
    """

    table: Literal["constraints", "costs"]
    name: str
    x: Mapping[str, Floats]
    u: Mapping[str, Floats]
    min: Floats
    max: Floats
    soft: Soft | None

    @property
    def members(self) -> list[str]:
        return sorted({*self.x, *self.u})


@dataclass(frozen=True, eq=False)
class Event:
    step: int
    subsystem: str
    action: Literal["set", "plug", "unplug"]
    values: Mapping[str, Series]
