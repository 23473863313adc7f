"""The compiled kernels of this process. Children compile each module's once, and all processes link that."""

import contextlib
import os
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from pathlib import Path
from threading import Lock, get_ident

from netdmpc._errors import RunError
from netdmpc.native._cache import cached_code, digest
from netdmpc.native._cores import available_threads
from netdmpc.native._kernel import KERNELS, Kernel
from netdmpc.native._linker import link
from netdmpc.native._target import description

ROOT = Path(__file__).parents[2]
COMPILER = "netdmpc.native._compiler"
# It marks the compiler's answer among its warnings.
ANSWER = "object file: "

_addresses: dict[str, int] = {}
_loading = Lock()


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


def _compiler() -> "subprocess.Popen[str]":
    # numba's switches are meant for the user's own code. Some would break the build, or change its result.
    environment = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    return subprocess.Popen(
        [sys.executable, "-m", COMPILER],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        cwd=ROOT,
        env=environment,
        errors="replace",
    )


def _ask(compiler: "subprocess.Popen[str]", module: str) -> bytes:
    assert compiler.stdin and compiler.stdout
    with contextlib.suppress(BrokenPipeError):
        os.write(compiler.stdin.fileno(), f"{module}\n".encode())
    said = ""
    for line in compiler.stdout:
        if line.startswith(ANSWER) and line.endswith("\n"):
            return bytes.fromhex(line.removeprefix(ANSWER))
        said += line
    raise RunError(f"the kernels could not be compiled:\n{said[-1000:]}")


def _gathered(keys: dict[str, str]) -> bytes:
    """These modules' object files, a line each. A child takes a second to start, so each thread keeps one."""
    compilers: dict[int, subprocess.Popen[str]] = {}
    with contextlib.ExitStack() as stack, ThreadPoolExecutor(available_threads()) as pool:

        def build(module: str) -> bytes:
            if get_ident() not in compilers:
                compilers[get_ident()] = stack.enter_context(_compiler())
            return _ask(compilers[get_ident()], module)

        objects = pool.map(cached_code, keys.values(), (partial(build, module) for module in keys))
        return "\n".join(code.hex() for code in objects).encode()


def load_kernels() -> None:
    """Make all kernels that have been imported ready to run."""
    with _loading:
        modules = [name for name, kernels in KERNELS.items() if kernels[0].symbol not in _addresses]
        if not modules:
            return
        processor = description()
        keys = {module: _key(processor, module) for module in modules}
        # Under one key too, so that of the nodes that start together only one starts compilers.
        lines = cached_code(digest(*sorted(keys.values())), partial(_gathered, keys)).decode().splitlines()
        symbols = [kernel.symbol for module in modules for kernel in KERNELS[module]]
        _addresses.update(link([bytes.fromhex(line) for line in lines], symbols))


def address_of(kernel: Kernel[...]) -> int:
    if kernel.symbol not in _addresses:
        load_kernels()
    return _addresses[kernel.symbol]
