"""Does the backend that JAX finds give the CPU's answers, does it repeat them, and how fast?"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array

from experiments.harness import errors, figures
from experiments.harness.context import Context, Shape
from experiments.harness.fitting import estimator, fit_all, single
from experiments.harness.probe import CASES, squared_norm_gradient
from experiments.harness.report import Report
from experiments.harness.samples import ATTACKS, Sample, draw
from experiments.harness.timing import best_time, timed

EPS = 0.05
CHECKED = (10_000, 16)
TIMED = [(1000, 8), (100_000, 100), (1_000_000, 32)]
TIMED_ON_AN_ACCELERATOR = [(1_000_000, 256)]


def _apart(first: Array, second: Array) -> float:
    first, second = np.asarray(first, np.float64), np.asarray(second, np.float64)
    return float(np.linalg.norm(first - second) / np.linalg.norm(second))


def _flags_apart(first: Array, second: Array) -> int:
    return int(np.sum(np.asarray(first) != np.asarray(second)))


def compare(samples: list[Sample]) -> pd.DataFrame:
    """Each sample's fit beside the CPU's, a second run's, and its lane of a `vmap`."""
    estimate, eps, rows = estimator(), np.float32(EPS), []
    for sample, lane in zip(samples, fit_all(estimate, samples), strict=True):
        here, on_cpu = (jax.device_put(sample.x, jax.devices(name)[0]) for name in (None, "cpu"))
        fit, again, reference = (single(estimate, x, eps) for x in (here, here, on_cpu))
        gradients = [squared_norm_gradient(estimate, x, eps) for x in (here, on_cpu)]
        rows.append(
            errors.score(fit.covariance, sample)
            | {
                "excess on CPU": errors.score(reference.covariance, sample)["excess"],
                "flags unlike the CPU's": _flags_apart(fit.outliers, reference.outliers),
                "flags unlike a second run's": _flags_apart(fit.outliers, again.outliers),
                "weights unlike a second run's": _flags_apart(fit.weights, again.weights),
                "vmap, apart": _apart(lane.covariance, fit.covariance),
                "grad, apart from the CPU's": _apart(*gradients),
            }
        )
    return pd.DataFrame(rows)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _attacked(shape: Shape, attack: str) -> tuple[Array, Array]:
    """Drawn on the device, since the host would take longer over the largest table than its fit."""
    first, second = jax.random.split(jax.random.key(0))
    return tuple(ATTACKS[attack](first, jax.random.normal(second, shape), EPS)[:2])


def measure(shape: Shape) -> pd.DataFrame:
    estimate, eps, rows = estimator(), np.float32(EPS), []
    lower = functools.partial(single.lower, estimate, jax.ShapeDtypeStruct(shape, np.float32), eps)
    compiled, compiling = timed(lambda: lower().compile())
    gram = jax.jit(lambda x: jnp.matmul(x.T, x, precision="highest"))
    for attack in CASES:
        x, bad = _attacked(shape, attack)
        timed(gram, x), timed(compiled, x, eps)
        (fit, seconds), (_, unit) = best_time(compiled, x, eps), best_time(gram, x)
        good = gram(jnp.where(bad[:, None], 0, x)) / jnp.sum(~bad)
        own, least = (np.linalg.norm(each - np.eye(shape[1])) for each in (fit.covariance, good))
        rows.append(
            {
                "n": shape[0],
                "d": shape[1],
                "attack": attack,
                "excess": (own - least) / errors.unit(EPS),
                "compile, s": compiling,
                "x.T @ x, ms": 1000 * unit,
                "fit, ms": 1000 * seconds,
                "fit / x.T @ x": seconds / unit,
            }
        )
    return pd.DataFrame(rows)


def run(context: Context) -> Report:
    shape, attacks = context.shape(*CHECKED), context.pick(list(ATTACKS), list(CASES[:3]))
    compared = compare([draw(shape, attack, EPS, seed=0) for attack in attacks])
    shapes = TIMED + TIMED_ON_AN_ACCELERATOR * (jax.default_backend() != "cpu")
    shapes = context.pick(shapes, [shape])
    measured = pd.concat(measure(each) for each in context.track(shapes, "shapes"))

    measured["shape"] = measured.n.astype(str) + "×" + measured.d.astype(str)
    times = measured.groupby("shape", sort=False).agg(
        **{
            "compile, s": ("compile, s", "first"),
            "x.T @ x, ms": ("x.T @ x, ms", "median"),
            "clean fit, ms": ("fit, ms", "first"),
            "median, ms": ("fit, ms", "median"),
            "worst, ms": ("fit, ms", "max"),
            "median / x.T @ x": ("fit / x.T @ x", "median"),
            "worst excess": ("excess", "max"),
        }
    )
    device = jax.devices()[0].device_kind
    figure, (panel,) = figures.panels(1, f"Warm fits on {device}; bars span the attacks", 5)
    figures.dots(panel, measured.assign(method="jaxcov"), "shape", "fit, ms")
    panel.set(xscale="log", xlabel="ms")
    answers = compared.set_index("attack").loc[:, "excess":]
    tables = {
        f"Answers on {device} at {shape[0]}×{shape[1]}": answers,
        f"Times on {device}": times,
    }
    notes = [
        f"The default runs under `jit` at eps = {EPS}, on one seed. *Apart* is a relative "
        "difference in the Frobenius norm: of the covariance under `vmap`, and of the gradient of "
        f"its squared norm. Times are warm, over {', '.join(CASES)}, with the rows on the device. "
        "`x.T @ x` is at the highest precision, as the fit's products are."
    ]
    return Report(pd.concat([compared, measured.drop(columns="shape")]), tables, figure, notes)
