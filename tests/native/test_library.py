"""Compiling once, whatever the cache and the environment are like."""

import os
import platform
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import netdmpc
from netdmpc.native import _library, _linker, _target
from netdmpc.native._cache import cached_code

PATIENCE = 60
COPIES = """
import numpy as np
from netdmpc.native._program import copy, fuse
target = np.zeros(3)
fuse(copy(np.arange(3.0), target))()
print(target.tolist())
"""
linux_x86 = pytest.mark.skipif(
    (platform.system(), platform.machine()) != ("Linux", "x86_64"), reason="elsewhere LLVM does the linking"
)


@pytest.fixture
def temporary(tmp_path, monkeypatch):
    """A cache that cannot be written, even by root. Gives the folder that stands in for it."""
    (tmp_path / "file").touch()
    monkeypatch.setenv("NETDMPC_CACHE", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    return tmp_path / f"netdmpc-{os.geteuid()}"


def never():
    raise AssertionError("it was built again")


def test_a_build_holds_up_nobody_who_needs_something_else(tmp_path, monkeypatch):
    monkeypatch.setenv("NETDMPC_CACHE", str(tmp_path))
    cached_code("warm", lambda: b"warm")
    began, released = threading.Event(), threading.Event()

    def slow():
        began.set()
        assert released.wait(PATIENCE)
        return b"slow"

    with ThreadPoolExecutor() as pool:
        building = pool.submit(cached_code, "slow", slow)
        assert began.wait(PATIENCE)
        waiting = pool.submit(cached_code, "slow", never)
        assert cached_code("warm", never) == b"warm"
        assert cached_code("other", lambda: b"other") == b"other"
        released.set()
        assert building.result() == waiting.result() == b"slow"


def test_without_a_cache_processes_still_share_one_build(temporary):
    assert cached_code("key", lambda: b"code") == cached_code("key", never) == b"code"
    (temporary / "key").write_bytes(b"damaged")
    assert cached_code("key", lambda: b"anew") == b"anew"


def test_code_is_not_taken_from_a_folder_that_others_can_write(temporary):
    cached_code("key", lambda: b"theirs")
    temporary.chmod(0o777)
    assert cached_code("key", lambda: b"ours") == b"ours"


def test_numbas_switches_do_not_reach_the_build(tmp_path):
    switches = {"NUMBA_DISABLE_JIT": "1", "NUMBA_BOUNDSCHECK": "1", "NUMBA_DUMP_IR": "1"}
    environment = os.environ | switches | {"NETDMPC_CACHE": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", COPIES], env=environment, capture_output=True, text=True)
    assert done.stdout == "[0.0, 1.0, 2.0]\n", done.stderr


@linux_x86
def test_compiled_kernels_run_without_llvm():
    program = "import sys, netdmpc.solver._shard" + COPIES + "print('llvmlite.binding' in sys.modules)"
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert done.stdout == "[0.0, 1.0, 2.0]\nFalse\n", done.stderr


@pytest.mark.parametrize("metric", ["tree", "overlap"])
def test_what_only_llvm_can_link_gives_the_same_plan(metric, monkeypatch):
    network = netdmpc.load("tests/cases/tanks.toml")
    ours = netdmpc.Controller(network, metric=metric).step(network.x0)
    addresses = _library._addresses
    monkeypatch.setattr(_library, "_addresses", {})
    monkeypatch.setattr(_linker, "MAGIC", b"another format")
    theirs = netdmpc.Controller(network, metric=metric).step(network.x0)
    assert type(_linker._owners[-1]).__name__ == "ExecutionEngine"
    assert set(addresses.values()).isdisjoint(_library._addresses.values())
    assert (ours.status, ours.iterations) == (theirs.status, theirs.iterations)
    np.testing.assert_equal(dict(ours.u), dict(theirs.u))


@linux_x86
def test_processors_are_told_apart_by_what_they_can_do(tmp_path, monkeypatch):
    def described(text):
        monkeypatch.setattr(_target, "CPUINFO", tmp_path / "cpuinfo")
        _target.CPUINFO.write_text(text)
        return _target.description()

    text = "vendor_id\t: A\ncpu family\t: 6\nmodel\t: 85\ncpu MHz\t: 900\nflags\t: sse2 avx2\n\n"
    assert described(text) == described(text.replace("900", "3100"))
    assert described(text) != described(text.replace(" avx2", ""))
    assert described(text) != described(text.replace("85", "86"))
    assert described("").endswith(" ".join(_target._host()))


def test_a_compiler_that_fails_says_why(tmp_path, monkeypatch):
    monkeypatch.setenv("NETDMPC_CACHE", str(tmp_path))
    with pytest.raises(netdmpc.RunError, match=r"(?s)could not be compiled.*No module named 'netdmpc.gone'"):
        _library._gathered({"netdmpc.gone": "key"})
    assert not (tmp_path / "kernels" / "key").exists()
