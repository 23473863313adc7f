"""64-byte vectors for the numba kernels.

The inner loops run over a horizon or a patch: 10 to 60 numbers, too few for the compiler's own
vectoriser. LLVM splits these vectors into whatever the processor has. They read and write whole
vectors with no bounds check, so every array that they touch ends in `SLACK` spare entries.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

VECTOR_BYTES = 64
SLACK = 32


class Vector(types.Type):  # type: ignore[misc]
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    index = context.cast(builder, arguments[1], signature.args[1], types.intp)
    vector = context.get_value_type(Vector(signature.args[0].dtype))
    return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())


@intrinsic
def lanes(_: Any, array: Any) -> Any:
    """How many of the array's entries fill a vector."""

    def build(context: Any, *_: Any) -> Any:
        return context.get_constant(types.intp, Vector(array.dtype).lanes)

    return types.intp(array), build


@intrinsic
def zeros(_: Any, array: Any) -> Any:
    """A zero vector of the array's type."""

    def build(context: Any, _: Any, signature: Any, __: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Vector(array.dtype)(array), build


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(address, align=array.dtype.bitwidth // 8)

    return Vector(array.dtype)(array, index), build


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], address, align=array.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(array, index, vector), build


@intrinsic
def add(_: Any, left: Any, right: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments)

    return left(left, right), build


@intrinsic
def multiply_add(_: Any, scalar: Any, vector: Any, total: Any) -> Any:
    """total + scalar·vector."""

    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = context.get_value_type(vector)
        first = builder.insert_element(ir.Constant(kind, None), arguments[0], ir.IntType(32)(0))
        everywhere = ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None)
        name = f"llvm.fmuladd.v{vector.lanes}f{vector.dtype.bitwidth}"
        fused = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), name)
        spread = builder.shuffle_vector(first, first, everywhere)
        return builder.call(fused, [spread, arguments[1], arguments[2]])

    return vector(vector.dtype, vector, total), build


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start loading into the second-level cache. An index past the end is harmless."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, whole = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, whole, whole, whole])
        address = builder.bitcast(_address(context, builder, signature, arguments), pointer)
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, whole(0), whole(2), whole(1)])
        return context.get_dummy_value()

    return types.void(array, index), build


def aligned_zeros(size: int, dtype: Any) -> Any:
    """An array that starts on a vector boundary, with slack at its end."""
    raw = np.zeros(size + 2 * SLACK, dtype)
    return raw[-raw.ctypes.data % VECTOR_BYTES // raw.itemsize :]
