"""What one program costs at one shape, measured in a fresh process."""

import functools
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from experiments.harness.context import Context, Shape
from experiments.harness.fitting import Estimator, estimator, single
from experiments.harness.samples import draw
from experiments.harness.timing import best_time, isolated, timed

EPS = 0.05
CASES = ("clean", "far_cluster", "shell", "hidden_direction", "many_directions")
# Seconds of repeats per case: enough for two calls at the largest sizes.
PATIENCE = 1.5


@functools.partial(jax.jit, static_argnums=0)
def squared_norm_gradient(estimate: Estimator, x: jax.Array, eps: jax.Array) -> jax.Array:
    return jax.grad(lambda rows: jnp.sum(estimate(rows, eps).covariance ** 2))(x)


def _measure(name: str, files: list[Path], eps: np.float32) -> list[dict[str, float]]:
    program = squared_norm_gradient if name == "gradient" else single
    solver = name if name == "PrimalDual" else "Filter"
    # The unit is timed beside the program, since a machine's speed drifts within minutes.
    unit = jax.jit(lambda x: single(estimator(), x, eps) if name == "gradient" else x.T @ x)
    x = np.load(files[0])
    compiled, compiling = timed(lambda: program.lower(estimator(solver=solver), x, eps).compile())
    timed(compiled, x, eps)
    rows = []
    for file in files:
        resident = jnp.asarray(np.load(file))
        timed(unit, resident)
        seconds, unit_seconds = (
            best_time(*call, patience=PATIENCE)[1]
            for call in ((compiled, resident, eps), (unit, resident))
        )
        rows.append(
            {"seconds": seconds, "unit_seconds": unit_seconds, "compile_seconds": compiling}
        )
    return rows


@functools.cache
def probe(
    context: Context, program: str, shape: Shape, cases: tuple[str, ...], eps: float = EPS
) -> pd.DataFrame:
    """One row per attack, for "Filter", "PrimalDual" or "gradient".

    `unit_seconds` is the time of `x.T @ x`, or for the gradient that of the estimate alone.
    """
    with tempfile.TemporaryDirectory() as folder:
        files = [Path(folder, f"{case}.npy") for case in cases]
        for case, file in zip(cases, files, strict=True):
            np.save(file, draw(shape, case, eps, seed=0).x)
        rows = isolated(context, _measure, program, files, np.float32(eps))
    return pd.DataFrame({"n": shape[0], "d": shape[1], "attack": cases}).join(pd.DataFrame(rows))


def command_seconds(shape: Shape, runs: int) -> list[float]:
    """The time of each whole `jaxcov fit` process on one CSV file. The first finds no cache."""
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "table.csv")
        np.savetxt(table, draw(shape, "shell", EPS, seed=0).x, "%.6g", ",")
        environment = os.environ | {"JAXCOV_CACHE_DIR": str(Path(folder, "cache"))}
        environment.pop("JAX_COMPILATION_CACHE_DIR", None)
        command = [sys.executable, "-m", "jaxcov", "fit", str(table)]
        run = functools.partial(subprocess.run, env=environment, check=True, capture_output=True)
        return [timed(run, command)[1] for _ in range(runs)]
