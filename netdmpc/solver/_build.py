"""Compiling the kernels. Prints a line of JSON with their signatures, then one object file."""

import inspect
import json
import sys
from typing import Any

import numba
import numpy as np
from llvmlite import binding

from netdmpc.solver import _referee  # noqa: F401 (it adds to EXPORTS)
from netdmpc.solver._kernels import EXPORTS
from netdmpc.solver._native import target_machine


def _numba_type(kind: Any) -> Any:
    """A record is passed by its address, as an array is."""
    if kind is int:
        return numba.int64
    entry = numba.from_dtype(np.dtype(kind))
    return entry if isinstance(entry, numba.types.Record) else numba.types.CPointer(entry)


def build() -> bytes:
    machine, manifest, module = target_machine(), {}, None
    for name, (function, real, options) in EXPORTS.items():
        annotations = [parameter.annotation for parameter in inspect.signature(function).parameters.values()]
        kinds: list[Any] = [getattr(kind, "__metadata__", [kind])[0] or real for kind in annotations]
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
        manifest[name] = ["int" if kind is int else np.dtype(kind).str for kind in kinds]
    assert module is not None
    # No kernel can raise, so this removes numba's error handling and with it all need of numba.
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(speed_level=3))
    passes.getModulePassManager().run(module, passes)
    needed = [f.name for f in module.functions if f.is_declaration and not f.name.startswith("llvm.")]
    assert set(needed) <= {"sqrt"}, f"the kernels call {needed}"
    return json.dumps(manifest).encode() + b"\n" + machine.emit_object(module)


if __name__ == "__main__":
    sys.stdout.buffer.write(build())
