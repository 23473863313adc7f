"""The primitives, as LLVM instructions. Only the compiler imports this."""

from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from netdmpc.native import _double_double
from netdmpc.native._simd import LANES
from netdmpc.native._vector_operators import DOUBLES, MASK, WHOLE, Vector, llvm, shuffle, splat, widened

try:
    HAS_EXPAND = binding.get_host_cpu_features().get("avx512f", False)
except RuntimeError:
    HAS_EXPAND = False


def _wide(kind: Any) -> bool:
    return getattr(kind, "dtype", kind) == types.complex128


def _parts(builder: Any, kind: Any, value: Any, result: Any) -> Any:
    """An operand as its one or two halves, each a scalar or a vector as the result is."""
    wide = _wide(kind)
    if isinstance(kind, Vector):
        return (
            [shuffle(builder, value, value, [*range(k, 2 * kind.lanes, 2)]) for k in (0, 1)]
            if wide
            else [value]
        )
    parts = [builder.extract_value(value, k) for k in (0, 1)] if wide else [value]
    if _wide(result) and not wide:
        parts.append(ir.Constant(value.type, 0.0))
    if isinstance(result, Vector):
        parts = [splat(builder, part, result.lanes) for part in parts]
    return parts


def _arithmetic(plain: Any, wide: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        result = signature.return_type
        operands = [
            _parts(builder, *operand, result) for operand in zip(signature.args, arguments, strict=True)
        ]
        if len(operands[0]) == 1:
            return plain(builder, *(parts[0] for parts in operands))
        high, low = wide(builder, *operands)
        if isinstance(result, Vector):
            return shuffle(
                builder, high, low, [k // 2 + k % 2 * result.lanes for k in range(2 * result.lanes)]
            )
        return cgutils.pack_struct(builder, (high, low))

    return build


@intrinsic
def add(_: Any, a: Any, b: Any) -> Any:
    return b(a, b), _arithmetic(lambda builder, a, b: builder.fadd(a, b), _double_double.add)


@intrinsic
def multiply(_: Any, a: Any, b: Any) -> Any:
    return b(a, b), _arithmetic(lambda builder, a, b: builder.fmul(a, b), _double_double.multiply)


@intrinsic
def multiply_add(_: Any, a: Any, b: Any, total: Any) -> Any:
    return total(a, b, total), _arithmetic(
        lambda builder, *operands: _double_double.fused(builder, "fmuladd", *operands),
        lambda builder, a, b, total: _double_double.add(
            builder, _double_double.multiply(builder, a, b), total
        ),
    )


@intrinsic
def reciprocal(_: Any, a: Any) -> Any:
    return a(a), _arithmetic(
        lambda builder, a: builder.fdiv(ir.Constant(a.type, 1.0), a), _double_double.reciprocal
    )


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
        return builder.load(address, align=Vector(pointer.dtype).part.bitwidth // 8)

    return Vector(pointer.dtype)(pointer, index), build


@intrinsic
def store(_: Any, pointer: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments)
        builder.store(arguments[2], address, align=Vector(pointer.dtype).part.bitwidth // 8)
        return context.get_dummy_value()

    return types.void(pointer, index, vector), build


@intrinsic
def prefetch(_: Any, pointer: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        byte = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [byte, WHOLE, WHOLE, WHOLE])
        address = builder.bitcast(_address(context, builder, signature, arguments), byte)
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(hint, [address, WHOLE(0), WHOLE(2), WHOLE(1)])
        return context.get_dummy_value()

    return types.void(pointer, index), build


@intrinsic
def call(_: Any, address: Any, words: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(ir.VoidType(), [arguments[1].type])
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), [arguments[1]])
        return context.get_dummy_value()

    return types.void(address, words), build


@intrinsic
def record(_: Any, pointer: Any, index: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bitcast(
            _entry(context, builder, signature, arguments), context.get_value_type(pointer.dtype)
        )

    return pointer.dtype(pointer, index), build


@intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(
            *(widened(context, builder, *p) for p in zip(signature.args, arguments, strict=True))
        )

    return DOUBLES(mask, a, b), build


def _extreme(relation: str) -> Any:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(relation, b, a), b, a)


def _lane_by_lane(combine: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return combine(
            builder, *(widened(context, builder, *p) for p in zip(signature.args, arguments, strict=True))
        )

    return intrinsic(lambda _, a, b: (DOUBLES(a, b), build))


def _across_lanes(combine: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        (vector,) = arguments
        while (half := vector.type.count // 2) > 0:
            vector = combine(
                builder, *(shuffle(builder, vector, vector, [*range(k, k + half)]) for k in (0, half))
            )
        return builder.extract_element(vector, WHOLE(0))

    return intrinsic(lambda _, vector: (types.float64(vector), build))


larger, smaller = _lane_by_lane(_extreme(">")), _lane_by_lane(_extreme("<"))
largest, smallest = _across_lanes(_extreme(">")), _across_lanes(_extreme("<"))


@intrinsic
def total(_: Any, vector: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        parts = _parts(builder, vector, arguments[0], vector)
        a: Any
        b: Any
        while (half := parts[0].type.count // 2) > 0:
            a, b = (
                [shuffle(builder, part, part, [*range(k, k + half)]) for part in parts] for k in (0, half)
            )
            parts = _double_double.add(builder, a, b) if _wide(vector) else [builder.fadd(*a, *b)]
        parts = [builder.extract_element(part, WHOLE(0)) for part in parts]
        return cgutils.pack_struct(builder, parts) if _wide(vector) else parts[0]

    return vector.dtype(vector), build


def _from_places(builder: Any, kind: Any, pointer: Any, places: list[Any]) -> Any:
    vector = ir.Constant(ir.VectorType(ir.DoubleType(), LANES * (1 + _wide(kind))), None)
    entries = (builder.load(builder.gep(pointer, [place])) for place in places)
    for k, part in enumerate(part for entry in entries for part in _parts(builder, kind, entry, kind)):
        vector = builder.insert_element(vector, part, WHOLE(k))
    return vector


@intrinsic
def gather(_: Any, pointer: Any, indices: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        places = [builder.load(builder.gep(arguments[1], [WHOLE(k)])) for k in range(LANES)]
        return _from_places(builder, pointer.dtype, arguments[0], places)

    return Vector(pointer.dtype)(pointer, indices), build


@intrinsic
def expand(_: Any, pointer: Any, index: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        entry, bits = (
            _entry(context, builder, signature, arguments),
            builder.trunc(arguments[2], ir.IntType(LANES)),
        )
        nothing = ir.Constant(context.get_value_type(signature.return_type), None)
        mask = _stretched(builder, builder.bitcast(bits, context.get_value_type(MASK)), nothing.type)
        if not _wide(pointer) and HAS_EXPAND:
            return llvm(builder, f"masked.expandload.v{LANES}f64", nothing.type, entry, mask, nothing)
        # LLVM's own stand-in has a branch for each lane.
        above = (builder.and_(bits, bits.type(2**k - 1)) for k in range(LANES))
        return builder.select(
            mask, _from_places(builder, pointer.dtype, entry, [*map(builder.ctpop, above)]), nothing
        )

    return Vector(pointer.dtype)(pointer, index, bits), build


def _stretched(builder: Any, mask: Any, kind: Any) -> Any:
    """A double-double takes two entries."""
    return shuffle(builder, mask, mask, [k * LANES // kind.count for k in range(kind.count)])


@intrinsic
def count(_: Any, mask: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        bits = builder.bitcast(arguments[0], ir.IntType(LANES))
        return builder.ctpop(builder.zext(bits, ir.IntType(64)))

    return types.int64(mask), build


@intrinsic
def leading(_: Any, number: Any) -> Any:
    def build(_: Any, builder: Any, __: Any, arguments: Any) -> Any:
        lanes = ir.Constant(ir.VectorType(ir.IntType(64), LANES), [*range(LANES)])
        return builder.icmp_signed("<", lanes, splat(builder, arguments[0], LANES))

    return MASK(types.int64), build


@intrinsic
def store_where(_: Any, pointer: Any, index: Any, mask: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, mask = _address(context, builder, signature, arguments), arguments[2]
        value = widened(context, builder, signature.args[3], arguments[3])
        entries, mask = value.type.count, _stretched(builder, mask, value.type)
        llvm(builder, f"masked.store.v{entries}f64.p0", ir.VoidType(), value, address, WHOLE(8), mask)
        return context.get_dummy_value()

    return types.void(pointer, index, mask, vector), build
