"""Python's operators on vectors of doubles, lane by lane. Only the compiler imports this.

A scalar stands for a vector of it, and a comparison gives a mask.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from netdmpc.native._simd import LANES, VECTOR_BYTES

WHOLE = ir.IntType(32)


class Vector(types.Type):  # type: ignore[misc]
    """Of double-doubles, it has as many lanes as of doubles, with the two halves of each side by side."""

    def __init__(self, dtype: Any) -> None:
        self.dtype, self.part = dtype, getattr(dtype, "underlying_float", dtype)
        self.lanes = VECTOR_BYTES * 8 // self.part.bitwidth
        super().__init__(name=f"Vector({dtype})")


class Mask(types.Type):  # type: ignore[misc]
    def __init__(self) -> None:
        super().__init__(name="Mask")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, vector: Vector) -> None:
        count = vector.lanes * vector.dtype.bitwidth // vector.part.bitwidth
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.part).get_value_type(), count))


@register_model(Mask)
class _MaskModel(models.PrimitiveModel):  # type: ignore[misc]
    def __init__(self, manager: Any, mask: Mask) -> None:
        super().__init__(manager, mask, ir.VectorType(ir.IntType(1), LANES))


DOUBLES, MASK = Vector(types.float64), Mask()


def shuffle(builder: Any, first: Any, second: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(first, second, ir.Constant(ir.VectorType(WHOLE, len(order)), order))


def splat(builder: Any, scalar: Any, lanes: int) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(scalar.type, 1), None), scalar, WHOLE(0))
    return shuffle(builder, one, one, [0] * lanes)


def widened(context: Any, builder: Any, kind: Any, value: Any, scalar: Any = types.float64) -> Any:
    if isinstance(kind, Vector | Mask):
        return value
    return splat(builder, context.cast(builder, value, kind, scalar), LANES)


def llvm(builder: Any, name: str, result: Any, *operands: Any) -> Any:
    kind = ir.FunctionType(result, [operand.type for operand in operands])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}"), operands)


def _binary(function: Any, operand: Any, result: Any, build: Callable[[Any, Any, Any], Any]) -> None:
    scalar = types.float64 if operand == DOUBLES else types.boolean

    def typer(a: Any, b: Any) -> Any:
        return result if operand in (a, b) else None

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(signature.args, arguments, strict=True)
        return build(builder, *(widened(context, builder, *pair, scalar) for pair in pairs))

    type_callable(function)(lambda _: typer)
    for other in (type(operand), types.Number, types.Boolean):
        for pair in {(type(operand), other), (other, type(operand))}:
            lower_builtin(function, *pair)(lower)


def _unary(function: Any, operand: Any, build: Callable[[Any, Any], Any]) -> None:
    type_callable(function)(lambda _: lambda a: operand if a == operand else None)
    lower_builtin(function, type(operand))(lambda _, builder, __, arguments: build(builder, arguments[0]))


def _compare(relation: str) -> Callable[[Any, Any, Any], Any]:
    method = ir.IRBuilder.fcmp_unordered if relation == "!=" else ir.IRBuilder.fcmp_ordered
    return lambda builder, a, b: method(builder, relation, a, b)


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _prefix in ("", "i"):
        _binary(getattr(operator, _prefix + _name), DOUBLES, DOUBLES, getattr(ir.IRBuilder, _method))
for _name, _relation in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "eq": "==", "ne": "!="}.items():
    _binary(getattr(operator, _name), DOUBLES, MASK, _compare(_relation))
for _function in (operator.and_, operator.iand):
    _binary(_function, MASK, MASK, ir.IRBuilder.and_)
for _function in (operator.or_, operator.ior):
    _binary(_function, MASK, MASK, ir.IRBuilder.or_)
_unary(operator.invert, MASK, ir.IRBuilder.not_)
_unary(operator.neg, DOUBLES, ir.IRBuilder.fneg)
_unary(abs, DOUBLES, lambda builder, a: llvm(builder, f"fabs.v{LANES}f64", a.type, a))
