"""Calling the kernels without importing numba.

numba takes over 100 MB and half a second in every process that imports it. So one child process
compiles the kernels to an object file, which is cached, and the others only link that.
"""

import contextlib
import ctypes
import fcntl
import json
import subprocess
import sys
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._errors import RunError
from netdmpc.solver._cache import cache_folder, digest, store
from netdmpc.solver._planes import SLACK, VECTOR_BYTES

SOURCES = ("_build.py", "_kernels.py", "_planes.py", "_simd.py")
SCALARS: dict[str, Any] = {"int": ctypes.c_int64, "float": ctypes.c_double}


def target_machine() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    features = ""
    with contextlib.suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    target = binding.Target.from_triple(binding.get_process_triple())
    machine = target.create_target_machine(
        cpu=binding.get_host_cpu_name(), features=features, opt=3, jit=True
    )
    machine.description = f"{binding.llvm_version_info} {binding.get_host_cpu_name()} {features}"
    return machine


def _compiled(processor: str) -> bytes:
    here = Path(__file__).parent
    path = (
        cache_folder()
        / "kernels"
        / digest(processor, *((here / name).read_text("utf-8") for name in SOURCES))
    )
    with open(__file__, "rb") as lock:
        # Of the processes that start together, one compiles and the rest find its result.
        with contextlib.suppress(OSError):
            fcntl.flock(lock, fcntl.LOCK_EX)
        with contextlib.suppress(OSError):
            checksum, _, content = path.read_bytes().partition(b"\n")
            if checksum.decode("ascii", "replace") == digest(content.hex()):
                return content
        done = subprocess.run(
            [sys.executable, "-m", "netdmpc.solver._build"], capture_output=True, cwd=here.parents[1]
        )
        if done.returncode:
            raise RunError(
                f"the kernels could not be compiled:\n{done.stderr.decode(errors='replace')[-1000:]}"
            )
        store(path, digest(done.stdout.hex()).encode() + b"\n" + done.stdout)
        return done.stdout


@cache
def load_kernels() -> tuple[Any, dict[str, tuple[Any, list[str]]]]:
    """The engine, which must stay alive, and each kernel with the kinds of its arguments."""
    from llvmlite import binding

    machine = target_machine()
    manifest, _, code = _compiled(machine.description).partition(b"\n")
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    kernels = {}
    for name, kinds in json.loads(manifest).items():
        prototype = ctypes.CFUNCTYPE(None, *(SCALARS.get(kind, ctypes.c_void_p) for kind in kinds))
        kernels[name] = prototype(engine.get_function_address(f"netdmpc_{name}")), kinds
    return engine, kernels


def bind(name: str, *arguments: Any) -> Callable[..., None]:
    """A kernel with its leading arguments fixed. It keeps their arrays alive, and releases the GIL."""
    kernel, kinds = load_kernels()[1][name]
    converted = []
    for argument, kind in zip(arguments, kinds, strict=False):
        if kind in SCALARS:
            converted.append(SCALARS[kind](argument))
        else:
            assert argument.dtype == kind and argument.flags.c_contiguous, f"{name} needs contiguous {kind}"
            converted.append(argument.ctypes.data_as(ctypes.c_void_p))
    return partial(kernel, *converted)


def aligned_zeros(size: int, dtype: Any) -> Any:
    """An array that starts on a vector boundary, with slack at its end."""
    raw = np.zeros(size + 2 * SLACK, dtype)
    return raw[-raw.ctypes.data % VECTOR_BYTES // raw.itemsize :]
