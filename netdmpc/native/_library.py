"""The compiled kernels of this process. A child compiles each module's once, and all processes link that."""

import contextlib
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from threading import Lock
from typing import Any

from netdmpc._errors import RunError
from netdmpc.native._cache import cached_code, digest
from netdmpc.native._cores import available_threads
from netdmpc.native._kernel import KERNELS, Kernel

ROOT = Path(__file__).parents[2]
COMPILER = "netdmpc.native._compiler"

_addresses: dict[str, int] = {}
# The code lives as long as its engine.
_engines: list[Any] = []
_loading = Lock()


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


@cache
def _source(module: str) -> tuple[str, list[str]]:
    """A module's digest, and the project's modules that it imports."""
    text = ROOT.joinpath(*module.split(".")).with_suffix(".py").read_text("utf-8")
    return digest(text), re.findall(r"^from (netdmpc[\w.]*\._\w+) import", text, re.MULTILINE)


def _key(processor: str, module: str) -> str:
    """Changes with the module, with all that it imports, and with the compiler."""
    modules = [module, COMPILER, "netdmpc.native._intrinsics", "netdmpc.native._double_double"]
    for name in modules:
        modules += [other for other in dict.fromkeys(_source(name)[1]) if other not in modules]
    return digest(processor, *(_source(name)[0] for name in modules))


def _build(module: str) -> bytes:
    # numba's switches are meant for the user's own code. Some would break the build, or change its result.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    done = subprocess.run(
        [sys.executable, "-m", COMPILER, module], capture_output=True, cwd=ROOT, env=environment
    )
    if done.returncode:
        raise RunError(f"the kernels could not be compiled:\n{done.stderr.decode(errors='replace')[-1000:]}")
    return done.stdout


def load_kernels() -> None:
    """Make all kernels that have been imported ready to run."""
    from llvmlite import binding

    with _loading:
        modules = [name for name, kernels in KERNELS.items() if kernels[0].symbol not in _addresses]
        if not modules:
            return
        machine = target_machine()
        keys = [_key(machine.description, module) for module in modules]
        with ThreadPoolExecutor(available_threads()) as pool:
            objects = list(pool.map(cached_code, keys, (partial(_build, module) for module in modules)))
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), machine)
        for code in objects:
            engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        _engines.append(engine)
        for kernel in (kernel for module in modules for kernel in KERNELS[module]):
            _addresses[kernel.symbol] = engine.get_function_address(kernel.symbol)


def address_of(kernel: Kernel[...]) -> int:
    if kernel.symbol not in _addresses:
        load_kernels()
    return _addresses[kernel.symbol]
