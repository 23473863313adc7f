"""The primitives, as LLVM instructions. Only the compiler imports this."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from netdmpc.native._simd import VECTOR_BYTES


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


def _entry(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    return builder.gep(arguments[0], [context.cast(builder, arguments[1], signature.args[1], types.intp)])


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    vector = context.get_value_type(Vector(signature.args[0].dtype))
    return builder.bitcast(_entry(context, builder, signature, arguments), vector.as_pointer())


@intrinsic
def offset(_: Any, pointer: Any, index: Any) -> Any:
    return pointer(pointer, index), _entry


@intrinsic
def lanes(_: Any, pointer: Any) -> Any:
    def build(context: Any, *_: Any) -> Any:
        return context.get_constant(types.intp, Vector(pointer.dtype).lanes)

    return types.intp(pointer), build


@intrinsic
def zeros(_: Any, pointer: Any) -> Any:
    def build(context: Any, _: Any, signature: Any, __: Any) -> Any:
        return ir.Constant(context.get_value_type(signature.return_type), None)

    return Vector(pointer.dtype)(pointer), build


@intrinsic
def load(_: Any, pointer: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        return builder.load(address, align=pointer.dtype.bitwidth // 8)

    return Vector(pointer.dtype)(pointer, index), build


@intrinsic
def store(_: Any, pointer: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], address, align=pointer.dtype.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(pointer, index, vector), build


@intrinsic
def add(_: Any, left: Any, right: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        return builder.fadd(*arguments)

    return left(left, right), build


@intrinsic
def multiply_add(_: Any, scalar: Any, vector: Any, total: Any) -> Any:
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
def prefetch(_: Any, pointer: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte, whole = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [byte, whole, whole, whole])
        address = builder.bitcast(_address(context, builder, signature, arguments), byte)
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, whole(0), whole(2), whole(1)])
        return context.get_dummy_value()

    return types.void(pointer, index), build


@intrinsic
def call(_: Any, address: Any, words: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [arguments[1].type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1]])
        return context.get_dummy_value()

    return types.void(address, words), build
