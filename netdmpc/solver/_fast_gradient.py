"""The generalized fast gradient method (Algorithm 1). Algorithm 3 applies it to the dual."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from netdmpc._arrays import Floats
from netdmpc.native._kernel import inlined


@inlined
def accelerate(t: float, growth: float = 1.0) -> tuple[float, float]:
    """The next t, and the momentum that goes with it. A restart sets t to one.

    A `growth` below one lets t grow more slowly, which keeps the O(1/k²) rate and overshoots less.
    """
    following = t + growth * ((1 + math.sqrt(1 + 4 * t * t)) / 2 - t)
    return following, (t - 1) / following


def fast_gradient(
    gradient: Callable[[Floats], Floats],
    L: ArrayLike,
    x0: ArrayLike,
    prox: Callable[[Floats], Floats] | None = None,
    restart: bool = False,
) -> Iterator[Floats]:
    """The iterates x¹, x², … for minimising ℓ + ψ, without end.

    `L` bounds the curvature of ℓ: a number, a diagonal or a matrix. `prox(v)` minimises
    ψ(y) + ½‖y − v‖² in the norm of L.
    """
    metric = np.asarray(L, np.float64)
    inverse = np.linalg.inv(metric) if metric.ndim == 2 else 1 / metric
    times = np.matmul if metric.ndim == 2 else np.multiply
    x = y = np.array(x0, np.float64)
    t = 1.0
    while True:
        stepped = y - times(inverse, gradient(y))
        x, previous = stepped if prox is None else prox(stepped), x
        yield x
        if restart and times(metric, y - x) @ (x - previous) > 0:
            t = 1.0
        t, momentum = accelerate(t)
        y = x + momentum * (x - previous)
