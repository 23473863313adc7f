"""Compiling one module's kernels, as a program: it takes the module's name and prints an object file.

Each kernel gets an entry that takes the address of its arguments, one word each.
"""

import importlib
import inspect
import sys
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding

from netdmpc.native import _intrinsics
from netdmpc.native._kernel import KERNELS, Kernel, Primitive
from netdmpc.native._library import target_machine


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


def _resolve(function: Callable[..., Any]) -> None:
    """Put numba's own objects in place of the marks that the function refers to."""
    names = function.__globals__
    for name in function.__code__.co_names:
        value = names.get(name)
        if isinstance(value, Primitive):
            names[name] = getattr(_intrinsics, value.name)
        elif inspect.isfunction(value) and hasattr(value, "inlined"):
            names[name] = numba.njit(error_model="numpy", forceinline=True)(value)
            _resolve(value)


def _entry(symbol: str, inner: Any) -> str:
    loads, arguments, word = [], [], 0
    for k, argument in enumerate(inner.arguments):
        loads += [f"%at{k} = getelementptr i64, ptr %words, i64 {word}"]
        loads += [f"%a{k} = load {argument.type}, ptr %at{k}"]
        arguments.append(f"{argument.type} %a{k}")
        word += target_machine().target_data.get_abi_size(argument.type) // 8
    signature, body = ", ".join(arguments), "\n".join(loads)
    return (
        f'declare ptr @"{inner.name}"({signature})\n'
        f'define void @"{symbol}"(ptr %words) {{\n{body}\ncall ptr @"{inner.name}"({signature})\nret void\n}}'
    )


def _compile(kernel: Kernel[...]) -> Any:
    _resolve(kernel.function)
    parameters = inspect.signature(kernel.function).parameters.values()
    signature = numba.void(*(_numba_type(parameter.annotation, kernel.real) for parameter in parameters))
    fastmath = {"reassoc"} if kernel.reassociate else False
    compiled = numba.cfunc(signature, error_model="numpy", fastmath=fastmath)(kernel.function)
    module = binding.parse_assembly(compiled.inspect_llvm())
    entry = binding.parse_assembly(_entry(kernel.symbol, module.get_function(compiled.native_name)))
    entry.triple, entry.data_layout = module.triple, module.data_layout
    module.link_in(entry)
    for symbol in (*module.functions, *module.global_variables):
        if symbol.name != kernel.symbol and not symbol.is_declaration:
            symbol.linkage = "internal"
    return module


def build(name: str) -> bytes:
    importlib.import_module(name)
    machine, (module, *others) = target_machine(), map(_compile, KERNELS[name])
    for other in others:
        module.link_in(other)
    # No kernel can raise, so this removes numba's error handling and with it all need of numba.
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    needed = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    assert set(needed) <= {"sqrt"}, f"the kernels call {needed}"
    return machine.emit_object(module)


if __name__ == "__main__":
    sys.stdout.buffer.write(build(sys.argv[1]))
