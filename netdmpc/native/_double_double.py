"""Arithmetic with twice the digits of a double, as LLVM instructions. Only the compiler imports this.

A number is the unevaluated sum of two doubles, or of two vectors of them (Dekker, 1971).
"""

from typing import Any

from llvmlite import ir
from numba.core import cgutils

Pair = tuple[Any, Any]


def fused(builder: Any, name: str, *operands: Any) -> Any:
    """a·b + c. `fma` rounds once, and `fmuladd` as is quickest."""
    kind = operands[0].type
    entry = kind.element if isinstance(kind, ir.VectorType) else kind
    lanes = f"v{kind.count}" if isinstance(kind, ir.VectorType) else ""
    symbol = f"llvm.{name}.{lanes}f{32 if isinstance(entry, ir.FloatType) else 64}"
    function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind] * 3), symbol)
    return builder.call(function, operands)


def _normalised(builder: Any, high: Any, low: Any) -> Pair:
    total = builder.fadd(high, low)
    return total, builder.fsub(low, builder.fsub(total, high))


def add(builder: Any, a: Pair, b: Pair) -> Pair:
    total = builder.fadd(a[0], b[0])
    from_b = builder.fsub(total, a[0])
    lost = builder.fadd(builder.fsub(a[0], builder.fsub(total, from_b)), builder.fsub(b[0], from_b))
    return _normalised(builder, total, builder.fadd(lost, builder.fadd(a[1], b[1])))


def multiply(builder: Any, a: Pair, b: Pair) -> Pair:
    product = builder.fmul(a[0], b[0])
    lost = fused(builder, "fma", a[0], b[0], builder.fneg(product))
    lost = fused(builder, "fma", a[0], b[1], fused(builder, "fma", a[1], b[0], lost))
    return _normalised(builder, product, lost)


def reciprocal(builder: Any, a: Pair) -> Pair:
    one = ir.Constant(a[0].type, 1.0)
    guess = builder.fdiv(one, a[0])
    error = fused(builder, "fma", a[1], guess, fused(builder, "fma", a[0], guess, builder.fneg(one)))
    return _normalised(builder, guess, builder.fmul(builder.fneg(error), guess))
