"""64-byte vectors for the kernels.

The inner loops run over a horizon or a patch: 10 to 60 numbers, too few for the compiler's own
vectoriser. LLVM splits these vectors into whatever the processor has.
"""

from typing import Any

import numpy as np

from netdmpc.native._kernel import Primitive

# The kernels read and write whole vectors with no bounds check, so arrays end in SLACK spare entries.
VECTOR_BYTES = 64
SLACK = 32

# (pointer, index): the pointer to that entry.
offset = Primitive("offset")
# (pointer): how many entries fill a vector, and a vector of zeros.
lanes, zeros = Primitive("lanes"), Primitive("zeros")
# (pointer, index), and (pointer, index, vector).
load, store = Primitive("load"), Primitive("store")
# (vector, vector), and (scalar, vector, total).
add, multiply_add = Primitive("add"), Primitive("multiply_add")
# (pointer, index): start loading into the second-level cache. An index past the end is harmless.
prefetch = Primitive("prefetch")


def aligned_zeros(size: int, dtype: Any) -> Any:
    """An array that starts on a vector boundary, with slack at its end."""
    raw = np.zeros(size + 2 * SLACK, dtype)
    return raw[-raw.ctypes.data % VECTOR_BYTES // raw.itemsize :]
