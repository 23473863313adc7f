"""Joining calls of kernels, so that many take one foreign call.

A node that shares a core runs with cold caches, and then the interpreter costs more than the arithmetic.
"""

import ctypes
import struct
from collections.abc import Callable
from functools import cache, partial
from itertools import groupby
from typing import Any

import numpy as np

from netdmpc._arrays import Floats
from netdmpc.native._kernel import Call, Doubles, Integers, Primitive, Step, kernel
from netdmpc.native._library import address_of
from netdmpc.native._simd import offset

# (address, words): a kernel's entry, with its arguments.
call = Primitive("call")


@kernel
def _run(program: Integers) -> None:
    """Each call is its length, its kernel's address and its arguments. A zero ends them."""
    while program[0]:
        call(program[1], offset(program, 2))
        program = offset(program, program[0])


@kernel
def _copy(source: Doubles, target: Doubles, size: int) -> None:
    for i in range(size):
        target[i] = source[i]


def copy(source: Floats, target: Floats) -> Call:
    assert source.size == target.size
    return _copy(source, target, source.size)


@cache
def _kinds(owner: Any, real: str) -> list[Any]:
    """What a function or a named tuple takes: for a pointer, the type of its entries."""
    kinds = [kind for name, kind in owner.__annotations__.items() if name != "return"]
    return [
        np.dtype(kind.__metadata__[0] or real) if hasattr(kind, "__metadata__") else kind for kind in kinds
    ]


def _words(values: Any, kinds: list[Any], real: str, seen: dict[int, list[int]]) -> list[int]:
    """`seen` has the words of the named tuples so far, since most calls take the same few."""
    words: list[int] = []
    for value, kind in zip(values, kinds, strict=True):
        if isinstance(kind, np.dtype):
            assert value.dtype == kind and value.flags.c_contiguous, f"a kernel needs contiguous {kind}"
            words.append(value.ctypes.data)
        elif kind is int:
            words.append(int(value))
        elif kind is float:
            words += struct.unpack("q", struct.pack("d", value))
        else:
            if id(value) not in seen:
                seen[id(value)] = _words(value, _kinds(kind, real), real, seen)
            words += seen[id(value)]
    return words


def _joined(calls: list[Call]) -> Callable[[], None]:
    """It keeps the arguments alive, and releases the GIL."""
    words: list[int] = []
    seen: dict[int, list[int]] = {}
    for one in calls:
        arguments = _words(one.arguments, _kinds(one.kernel.function, one.kernel.real), one.kernel.real, seen)
        words += [2 + len(arguments), address_of(one.kernel), *arguments]
    program = np.array([0, *words, 0], np.int64)
    program[0] = program[1:].ctypes.data
    pointer = program.ctypes.data_as(ctypes.c_void_p)
    pointer.calls = calls  # type: ignore[attr-defined]
    return partial(ctypes.CFUNCTYPE(None)(address_of(_run)), pointer)


def fuse(*steps: Step) -> Callable[[], None]:
    """What runs the steps in order."""
    parts: list[Callable[[], None]] = []
    for compiled, run in groupby(steps, lambda step: isinstance(step, Call)):
        group: list[Any] = list(run)
        parts += [_joined(group)] if compiled else group

    def in_turn() -> None:
        for part in parts:
            part()

    return parts[0] if len(parts) == 1 else in_turn
