import os

# Before NumPy loads: workers with a BLAS thread per core would only fight.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

import netdmpc.solver._shard  # noqa: F401 (it brings all the kernels)
from netdmpc.native._library import load_kernels
from tests.processes import System

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--tears", type=int, default=30, help="How often a run folder is torn.")


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory, pytestconfig):
    """Metrics are computed afresh. The kernels are keyed by their source, so they can be kept."""
    folder = tmp_path_factory.mktemp("cache")
    (folder / "kernels").symlink_to(pytestconfig.cache.mkdir("kernels"))
    os.environ["NETDMPC_CACHE"] = str(folder)
    load_kernels()


@pytest.fixture
def system(tmp_path):
    with System(tmp_path) as running:
        yield running
