"""Array type names."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]


def spans(sizes: Mapping[str, int]) -> dict[str, slice]:
    """Where each part lies when they are stacked in this order."""
    ends = np.cumsum([0, *sizes.values()]).tolist()
    return {name: slice(*ends[k : k + 2]) for k, name in enumerate(sizes)}
