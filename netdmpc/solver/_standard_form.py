"""The standard form that every problem is lowered to.

A block owns variables y(t) and rows, for stages t = 0…N−1. Its rows read

    Σ_source  now · y_source(t) + before · y_source(t − 1) = rhs(t),

and each variable costs ½·weight·(y − target)² + price·y, plus a penalty outside its soft bounds,
within its hard bounds. y(−1) is given. A problem without stages has N = 1.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from netdmpc._arrays import Floats, Indices

# Block -> reader -> the reader's rows over the block's variables.
Columns = Mapping[str, Mapping[str, Floats]]


@dataclass(frozen=True, eq=False)
class Block:
    """One subsystem's share of a problem: the part that the metric depends on."""

    # (variables, stages). Infinity marks a known signal, which stays at its target.
    weights: Floats
    # source -> (2, rows, width): `now` and `before`, over the source's leading variables.
    # Every block lists itself, at full width.
    links: dict[str, Floats]
    # The accuracy promise covers this many leading variables.
    watched: int
    # Aᵀz -> y, in place of the closed form per variable.
    minimise: Callable[[Floats], Floats] | None = None
    # (point, step) -> prox of step·g. It turns the rows into the argument of a cost g.
    prox: Callable[[Floats, Floats], Floats] | None = None
    # Whether `prox` takes a different step for each row.
    separable: bool = True
    # For each row, the own variable that it defines, from inputs and from variables defined earlier.
    # The other variables are inputs. `tree` needs this.
    defined: Indices = field(default_factory=lambda: np.zeros(0, np.int64))
    # Defined variables whose bounds are physical, so that an infeasible problem violates others first.
    physical: slice = field(default_factory=lambda: slice(0))
    # Inputs with no bounds to say how large they are, each with an earlier variable in the same unit.
    sized_like: Mapping[int, int] = field(default_factory=dict)

    @cached_property
    def unknown(self) -> NDArray[np.bool_]:
        """(variables, stages). A known signal that a row defines counts, since that row must hold."""
        unknown = np.isfinite(self.weights)
        unknown[self.defined] = True
        return unknown

    @property
    def rows(self) -> int:
        return int(next(iter(self.links.values())).shape[1])
