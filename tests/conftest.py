import gc
import os
from pathlib import Path

import jax
import pytest

from ppnlme._compiling import make_room

# Tests compile far more than they compute. This level compiles in about 60% of the time, and runs a fifth slower.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=1 --xla_cpu_parallel_codegen_split_count=1")
gc.set_threshold(200_000)  # tracing makes objects by the million, and few of them are garbage


def pytest_addoption(parser):
    parser.addoption("--refresh", action="store_true", help="Store the outputs of the notebooks and the manual.")
    beside = Path(__file__).resolve().parents[2] / "shared"
    parser.addoption("--public-data", type=Path, default=beside, help="The folder that studies/README.md describes.")


@pytest.fixture(scope="session")
def public(pytestconfig):
    """Finds a file of public data, or skips the test."""

    def find(name):
        if not (path := pytestconfig.getoption("public_data").resolve() / name).exists():
            pytest.skip("It needs public data that are not part of the project. See studies/README.md.")
        return path

    return find


@pytest.fixture(autouse=True, scope="module")
def _room_for_compiled_code():
    make_room()


@pytest.fixture
def quick_compilation(request):
    """For programs that run once or twice, where optimising would cost more time than it saves."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", not request.node.get_closest_marker("optimised"))
    yield
    jax.config.update("jax_disable_most_optimizations", before)
