"""What a running covariance costs: the time of an update, and memory as the stream grows."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

import jaxcov
from experiments.harness import figures
from experiments.harness.context import Context
from experiments.harness.report import Report
from experiments.harness.timing import best_time, isolated, peak_bytes, timed

ROWS, COLUMNS = 1024, 64
RUNNING = jaxcov.running_covariance(0.1)


@jax.jit
def plain_updates(batches: Array) -> tuple[Array, Array]:
    def add(sums: tuple[Array, Array], batch: Array) -> tuple[tuple[Array, Array], None]:
        return (sums[0] + batch.sum(0), sums[1] + batch.T @ batch), None

    return jax.lax.scan(add, (jnp.zeros(COLUMNS), jnp.zeros((COLUMNS, COLUMNS))), batches)[0]


def _updates(state: tuple, batches: Array) -> tuple:
    return jax.lax.scan(lambda state, batch: (RUNNING.update(state, batch), None), state, batches)[
        0
    ]


updates = jax.jit(_updates, donate_argnums=0)


def update_times(count: int) -> Iterator[dict[str, object]]:
    """The first pass fills the state, and writes every row. Later ones write fewer."""
    batches = jax.random.normal(jax.random.key(0), (count, ROWS, COLUMNS))
    jax.block_until_ready((updates(RUNNING.init(COLUMNS), batches), plain_updates(batches)))
    state = jax.block_until_ready(RUNNING.init(COLUMNS))
    for passes in range(1, 9):
        state, seconds = timed(updates, state, batches)
        plain = best_time(plain_updates, batches)[1]
        yield {
            "rows": passes * count * ROWS,
            "update, µs": 1e6 * seconds / count,
            "over plain": seconds / plain,
        }


def peak_after(rows: int) -> tuple[float, float]:
    """In MB, with a fit at the end; and that fit's error."""
    state, rng = RUNNING.init(COLUMNS), np.random.default_rng(0)
    for _ in range(-(-rows // (16 * ROWS))):
        batches = rng.standard_normal((16, ROWS, COLUMNS), np.float32)
        state = jax.block_until_ready(updates(state, batches))
    error = jaxcov.metrics.multiplicative_error(RUNNING.fit(state).covariance, np.eye(COLUMNS))
    return peak_bytes() / 1e6, float(error)


def run(context: Context) -> Report:
    times = pd.DataFrame(update_times(context.pick(256, 8)))
    sizes = context.pick([10**6, 10**7], [])
    peaks = [(rows, *isolated(context, peak_after, rows)) for rows in sizes]
    memory = pd.DataFrame(peaks, columns=["rows", "peak, MB", "error"])
    figure, (panel,) = figures.panels(1, f"Updates by batches of {ROWS}×{COLUMNS}")
    figures.curves(panel, times.assign(method="jaxcov"), "rows", "over plain", log=False)
    panel.set(xlabel="rows so far", ylabel="time over a plain running covariance's", ylim=0)
    tables = {"Time of an update": times.iloc[[0, 1, 3, 7]].set_index("rows")}
    if sizes:
        tables["Memory of the process, with one fit at the end"] = memory.set_index("rows")
    notes = [
        f"Batches of {ROWS}×{COLUMNS} Gaussian rows go through a `scan`, at the default capacity "
        "of 262,144 rows. The plain running covariance adds up `x.sum(0)` and `x.T @ x`."
    ]
    return Report(pd.concat([times, memory]) if sizes else times, tables, figure, notes)
