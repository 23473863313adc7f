"""Compiling kernels, as a program: for each module's name that it reads, it prints an object file.

Each kernel gets an entry that takes the address of its arguments, one word each.
"""

import gc
import importlib
import inspect
import os
import sys
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numba
import numpy as np
from llvmlite import binding
from numba.core.codegen import JITCodeLibrary
from numba.core.registry import cpu_target

from netdmpc.native import _intrinsics
from netdmpc.native._kernel import KERNELS, Kernel, Primitive
from netdmpc.native._library import ANSWER
from netdmpc.native._target import target_machine


def _numba_type(annotation: Any, real: str) -> Any:
    if annotation in (int, float):
        return numba.int64 if annotation is int else numba.float64
    if hasattr(annotation, "_fields"):
        fields = [_numba_type(field, real) for field in annotation.__annotations__.values()]
        return numba.types.BaseTuple.from_types(fields, annotation)
    entry = numba.from_dtype(np.dtype(annotation.__metadata__[0] or real))
    # One record is passed by its address, as an array is.
    single = isinstance(entry, numba.types.Record) and "many" not in annotation.__metadata__
    return entry if single else numba.types.CPointer(entry)


def _resolved(function: Callable[..., Any], reassociate: bool) -> Any:
    """A copy of the function that has numba's own objects in place of the marks that it refers to."""
    names = dict(function.__globals__)
    for name in function.__code__.co_names:
        value = names.get(name)
        if isinstance(value, Primitive):
            names[name] = getattr(_intrinsics, value.name)
        elif inspect.isfunction(value) and hasattr(value, "inlined"):
            names[name] = _helper(value, reassociate)
    return FunctionType(function.__code__, names, None, function.__defaults__, function.__closure__)


def _options(reassociate: bool) -> dict[str, Any]:
    return {"error_model": "numpy", "fastmath": {"reassoc"} if reassociate else False}


@cache
def _helper(function: Callable[..., Any], reassociate: bool) -> Any:
    """An inlined function rounds as its caller does, whichever kernel came first."""
    unwrapped = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(forceinline=True, **unwrapped, **_options(reassociate))(
        _resolved(function, reassociate)
    )


class _Untouched(JITCodeLibrary):  # type: ignore[misc]
    """numba would optimise each function and make machine code of it, and again within each caller."""

    def _optimize_functions(self, _: Any) -> None: ...

    def _optimize_final_module(self) -> None: ...

    def _finalize_final_module(self) -> None:
        self._finalized = True


@cache
def _only_translate() -> None:
    """Nothing that numba makes is run in this process."""
    context = cpu_target.target_context
    context.refresh()
    context.codegen()._library_class = _Untouched
    context.codegen().set_env = lambda *_: None


def _entry(symbol: str, inner: Any, layout: Any) -> str:
    loads, arguments, word = [], [], 0
    for k, argument in enumerate(inner.arguments):
        loads += [f"%at{k} = getelementptr i64, ptr %words, i64 {word}"]
        loads += [f"%a{k} = load {argument.type}, ptr %at{k}"]
        arguments.append(f"{argument.type} %a{k}")
        word += layout.get_abi_size(argument.type) // 8
    signature, body = ", ".join(arguments), "\n".join(loads)
    return (
        f'declare ptr @"{inner.name}"({signature})\n'
        f'define void @"{symbol}"(ptr %words) {{\n{body}\ncall ptr @"{inner.name}"({signature})\nret void\n}}'
    )


def _compile(kernel: Kernel[...], layout: Any) -> Any:
    parameters = inspect.signature(kernel.function).parameters.values()
    signature = numba.void(*(_numba_type(parameter.annotation, kernel.real) for parameter in parameters))
    function = _resolved(kernel.function, kernel.reassociate)
    compiled = numba.cfunc(signature, **_options(kernel.reassociate))(function)
    module = binding.parse_assembly(compiled.inspect_llvm())
    entry = binding.parse_assembly(_entry(kernel.symbol, module.get_function(compiled.native_name), layout))
    entry.triple, entry.data_layout = module.triple, module.data_layout
    module.link_in(entry)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name != kernel.symbol and not symbol.is_declaration:
            symbol.linkage = "internal"
    return module


def build(name: str) -> bytes:
    importlib.import_module(name)
    _only_translate()
    machine = target_machine()
    module, *others = (_compile(kernel, machine.target_data) for kernel in KERNELS[name])
    for other in others:
        module.link_in(other)
    # The first round inlines the helpers. The second then finds that no kernel can raise, and removes numba's
    # error handling and with it all need of numba. Inlining kernels into their entries instead costs 2 %.
    for _ in range(2):
        passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=3))
        passes.getModulePassManager().run(module, passes)
    needed = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    assert set(needed) <= {"sqrt"}, f"the kernels call {needed}"
    return machine.emit_object(module)


if __name__ == "__main__":
    # numba makes millions of objects, and searching them as often as usual takes a tenth of the time.
    gc.set_threshold(200_000)
    for line in sys.stdin:
        print(ANSWER + build(line.strip()).hex(), flush=True)
    # Freeing them would only keep the parent waiting.
    os._exit(0)
