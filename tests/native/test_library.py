"""Compiling once, whatever the cache and the environment are like."""

import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from netdmpc.native._cache import cached_code

PATIENCE = 60
COPIES = """
import numpy as np
from netdmpc.native._program import copy, fuse
target = np.zeros(3)
fuse(copy(np.arange(3.0), target))()
print(target.tolist())
"""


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
