"""Settings that must be in place before JAX loads."""

import gc
import os
import sys
import tempfile
from importlib.metadata import version

import pytest
from hypothesis import settings

from jaxcov._runtime.programs import CROWDED, share_used

# Nearly all of the suite's time is compilation, which LLVM's optimiser would double. The
# sharding tests need four devices. tests/test_as_users_do.py runs without any of this.
os.environ["XLA_FLAGS"] = " ".join(
    [
        os.environ.get("XLA_FLAGS", ""),
        "--xla_backend_optimization_level=0",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_cpu_parallel_codegen_split_count=1",
        "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
        "--xla_force_host_platform_device_count=4",
        # The older code generator is twice as quick. An unknown flag is fatal, hence the version.
        "--xla_cpu_use_fusion_emitters=false" * version("jaxlib").startswith("0.10."),
    ]
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
gc.set_threshold(200_000, 50, 100)  # tracing makes millions of objects that stay

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


def pytest_configure(config):
    """The workers of one run share what they compile, and each keeps to a core of its own."""
    if worker := os.environ.get("PYTEST_XDIST_WORKER"):
        from jaxcov._runtime.programs import QUICK

        QUICK["xla_cpu_parallel_codegen_split_count"] = 1
        cores = sorted(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else []
        if len(cores) == int(os.environ["PYTEST_XDIST_WORKER_COUNT"]):
            os.sched_setaffinity(0, [cores[int(worker.removeprefix("gw")) % len(cores)]])
    else:
        folder = tempfile.TemporaryDirectory(prefix="jaxcov-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"


@pytest.fixture(scope="module", autouse=True)
def unoptimised(request):
    """An eager call optimises a large table's programs, which few files run enough to repay."""
    with pytest.MonkeyPatch.context() as patch:
        if not request.node.get_closest_marker("optimised"):
            patch.setattr("jaxcov._runtime.programs.TINY", float("inf"))
        yield


@pytest.fixture(scope="module")
def padded_alike():
    """The front ends' short tables of one width share their programs."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxcov._runtime.padding.FEWEST_ROWS", 512)
        yield


def pytest_runtest_logreport(report):
    """A test that took a while has compiled, and the programs must not use up the mappings."""
    if report.duration > 1 and "jax" in sys.modules and share_used() > CROWDED:
        sys.modules["jax"].clear_caches()
        gc.collect()
