"""The processor that the kernels are compiled for."""

import contextlib
import platform
from itertools import takewhile
from pathlib import Path
from typing import Any

import llvmlite

CPUINFO = Path("/proc/cpuinfo")
IDENTITY = ("vendor_id", "cpu family", "model", "flags")


def _host() -> tuple[str, str]:
    from llvmlite import binding

    features = ""
    with contextlib.suppress(RuntimeError):
        features = binding.get_host_cpu_features().flatten()
    return binding.get_host_cpu_name(), features


def target_machine() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    cpu, features = _host()
    target = binding.Target.from_triple(binding.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=3, jit=True)


def description() -> str:
    """Differs wherever the code might. Linux on x86-64 tells enough to spare loading LLVM."""
    facts: dict[str, str] = {}
    with contextlib.suppress(OSError), CPUINFO.open(errors="replace") as lines:
        for line in takewhile(str.strip, lines):
            name, _, value = line.partition(":")
            facts[name.strip()] = value.strip()
    told = platform.machine() == "x86_64" and all(name in facts for name in IDENTITY)
    processor = [facts[name] for name in IDENTITY] if told else _host()
    return " ".join([llvmlite.__version__, platform.system(), platform.machine(), *processor])
