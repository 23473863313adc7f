"""64-byte vectors for the kernels.

The inner loops run over a horizon or a patch: 10 to 60 numbers, too few for the compiler's own
vectoriser. LLVM splits these vectors into whatever the processor has.
"""

from typing import Any

import numpy as np

from netdmpc.native._kernel import Primitive

# The kernels read and write whole vectors with no bounds check, so arrays end in SLACK spare entries.
VECTOR_BYTES, LANES = 64, 8
SLACK = 32
# A double-double is stored as a complex number, with its leading half as the real part. Negation
# and conversion then work as they are, and all other arithmetic needs the primitives.
DOUBLE, DOUBLE_DOUBLE = PRECISIONS = "float64", "complex128"

# (pointer, index): the pointer to that entry.
offset = Primitive("offset")
# (pointer, index): that one of many records, to be changed in place.
record = Primitive("record")
# (pointer): how many entries fill a vector, and a vector of zeros.
lanes, zeros = Primitive("lanes"), Primitive("zeros")
# (pointer, index), and (pointer, index, vector).
load, store = Primitive("load"), Primitive("store")
# Of scalars or vectors, or a scalar and then vectors: a + b, a·b, a·b + total, and 1/a of a scalar.
add, multiply, multiply_add = Primitive("add"), Primitive("multiply"), Primitive("multiply_add")
reciprocal = Primitive("reciprocal")
# (pointer, indices): the vector of those entries. (pointer, index, bits): the entries from that index on,
# dealt out to the lanes whose bits are set, with zeros in the others.
gather, expand = Primitive("gather"), Primitive("expand")
# (pointer, index): start loading into the second-level cache. An index past the end is harmless.
prefetch = Primitive("prefetch")

# Vectors of doubles also take Python's operators, and their comparisons give masks.
# (mask, a, b); and (a, b), which gives a where either is NaN.
where, larger, smaller = Primitive("where"), Primitive("larger"), Primitive("smaller")
# (vector): over its lanes. (mask): how many lanes it has. (number): the mask of so many lanes.
total, largest, smallest = Primitive("total"), Primitive("largest"), Primitive("smallest")
count, leading = Primitive("count"), Primitive("leading")
# (pointer, index, mask, vector).
store_where = Primitive("store_where")


def padded_zeros(size: int) -> Any:
    """A vector may be read past its end."""
    return np.zeros(size + SLACK)[:size]


def aligned_zeros(size: int, dtype: Any) -> Any:
    """An array that starts on a vector boundary, with slack at its end."""
    raw = np.zeros(size + 2 * SLACK, dtype)
    return raw[-raw.ctypes.data % VECTOR_BYTES // raw.itemsize :]
