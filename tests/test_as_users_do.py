"""One device, and none of the compiler flags under which the other tests run."""

import os
import subprocess
import sys

PROGRAM = """
import jax, jaxcov, numpy as np
compiled = []
jax.monitoring.register_event_duration_secs_listener(lambda *_, **on: compiled.append(str(on)))
rng = np.random.default_rng(0)
for rows in (1000, 10_000):  # compiled for a quick start, and fully optimised
    x = rng.standard_normal((rows, 8))
    x[: rows // 10, 0] = rng.choice([-4, 4], rows // 10)
    fit = jaxcov.robust_covariance(x)
    assert fit.certified and np.abs(fit.covariance - np.cov(x[rows // 10 :].T)).max() < 0.15
    assert fit.outliers[: rows // 10].mean() > 0.95
loops = sum("_filtered" in name for name in compiled)
assert jaxcov.robust_covariance(np.exp(x[-1000:] / 2)).model == "general"
assert 0 < loops == sum("_filtered" in name for name in compiled) and jax.device_count() == 1
"""


def test_a_fresh_process_fits_and_compiles_one_loop_for_tables_of_any_kind():
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("XLA_", "JAX_"))}
    command = [sys.executable, "-W", "error", "-c", PROGRAM]
    done = subprocess.run(
        command, env=plain | {"JAX_PLATFORMS": "cpu"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
