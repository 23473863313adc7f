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
from functools import cache, cached_property, partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from netdmpc._errors import RunError
from netdmpc.solver._cache import cache_folder, digest, store
from netdmpc.solver._planes import SLACK, TAPE_WIDTH, VECTOR_BYTES

SOURCES = (
    "_build.py",
    "_fast_gradient.py",
    "_kernels.py",
    "_ledger.py",
    "_planes.py",
    "_referee.py",
    "_simd.py",
)

Step = Callable[[], None]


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
def load_kernels() -> tuple[Any, dict[str, tuple[int, list[str]]]]:
    """The engine, which must stay alive, and the address of each kernel with the kinds of its arguments."""
    from llvmlite import binding

    machine = target_machine()
    manifest, _, code = _compiled(machine.description).partition(b"\n")
    engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
    engine.add_object_file(binding.ObjectFileRef.from_data(code))
    engine.finalize_object()
    signatures = json.loads(manifest).items()
    return engine, {
        name: (engine.get_function_address(f"netdmpc_{name}"), kinds) for name, kinds in signatures
    }


class _Tape:
    """Kernels with all their arguments. In a small shard, converting those costs more than the work."""

    def __init__(self, lines: list[list[int]], arrays: list[Any]) -> None:
        self.lines, self.arrays = lines, arrays

    @cached_property
    def play(self) -> Step:
        tape = np.array([*self.lines, [0] * TAPE_WIDTH], np.int64)
        pointer = tape.ctypes.data_as(ctypes.c_void_p)
        pointer.arrays = self.arrays  # type: ignore[attr-defined]
        return partial(ctypes.CFUNCTYPE(None)(load_kernels()[1]["play"][0]), pointer)

    def __call__(self) -> None:
        self.play()


def bind(name: str, *arguments: Any) -> Step:
    """A kernel with its arguments fixed. It keeps their arrays alive, and releases the GIL."""
    address, kinds = load_kernels()[1][name]
    line = [address]
    for argument, kind in zip(arguments, kinds, strict=True):
        if kind == "int":
            line.append(int(argument))
        else:
            assert argument.dtype.str == kind and argument.flags.c_contiguous, (
                f"{name} needs contiguous {kind}"
            )
            line.append(argument.ctypes.data)
    return _Tape([line + [0] * (TAPE_WIDTH - len(line))], list(arguments))


def fuse(*steps: Step) -> Step:
    """The steps in order. Kernels that follow each other take one foreign call."""
    parts: list[Step] = []
    for native, run in groupby(steps, lambda step: isinstance(step, _Tape)):
        group: list[Any] = list(run)
        parts += [_Tape([line for tape in group for line in tape.lines], group).play] if native else group

    def in_turn() -> None:
        for part in parts:
            part()

    return parts[0] if len(parts) == 1 else in_turn


def aligned_zeros(size: int, dtype: Any) -> Any:
    """An array that starts on a vector boundary, with slack at its end."""
    raw = np.zeros(size + 2 * SLACK, dtype)
    return raw[-raw.ctypes.data % VECTOR_BYTES // raw.itemsize :]
