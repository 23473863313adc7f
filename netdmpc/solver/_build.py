"""Compiling the kernels. Prints a line of JSON with their signatures, then one object file."""

import inspect
import json
import sys
from typing import Any

import numba
from llvmlite import binding

from netdmpc.solver._kernels import EXPORTS
from netdmpc.solver._native import target_machine


def _numba_type(kind: str) -> Any:
    return numba.int64 if kind == "int" else numba.types.CPointer(getattr(numba, kind))


def build() -> bytes:
    machine, manifest, module = target_machine(), {}, None
    for name, (function, real, options) in EXPORTS.items():
        annotations = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
        kinds: list[Any] = [getattr(kind, "__metadata__", [kind.__name__])[0] or real for kind in annotations]
        compiled = numba.cfunc(numba.void(*map(_numba_type, kinds)), error_model="numpy", **options)(function)
        part = binding.parse_assembly(compiled.inspect_llvm())
        for symbol in (*part.functions, *part.global_variables):
            if symbol.name == compiled.native_name:
                symbol.name = f"netdmpc_{name}"
            elif not symbol.is_declaration:
                symbol.linkage = "internal"
        if module is None:
            module = part
        else:
            module.link_in(part)
        manifest[name] = kinds
    assert module is not None
    # No kernel can raise, so this removes numba's error handling and with it all need of numba.
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    needed = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    assert not needed, f"the kernels call {needed}"
    return json.dumps(manifest).encode() + b"\n" + machine.emit_object(module)


if __name__ == "__main__":
    sys.stdout.buffer.write(build())
