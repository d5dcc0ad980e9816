"""Settings that must be in place before JAX loads."""

import gc
import io
import os
import tempfile
from importlib.metadata import version

import pytest
from hypothesis import settings

# Nearly all of the suite's time is compilation, which LLVM's optimiser would double. The
# sharding tests need four devices. tests/test_as_users_do.py runs without any of this.
os.environ["XLA_FLAGS"] = " ".join(
    [
        os.environ.get("XLA_FLAGS", ""),
        "--xla_backend_optimization_level=0",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_force_host_platform_device_count=4",
        # The older code generator is twice as quick. An unknown flag is fatal, hence the version.
        "--xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
    ]
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """The workers of one run share what they compile."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="jaxcov-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.3"


@pytest.fixture(autouse=True, scope="module")
def _released_programs():
    """Each kernel takes memory mappings, and Linux ends a process at 65,530 of them."""
    yield
    import jax

    with open("/proc/self/maps") if os.path.exists("/proc/self/maps") else io.StringIO() as maps:
        crowded = sum(1 for _ in maps) > 30_000
    if crowded:
        jax.clear_caches()
        gc.collect()
