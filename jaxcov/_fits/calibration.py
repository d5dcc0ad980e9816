"""The law of a good new row's outlier score, from which p-values follow.

It is tabulated by scoring stand-ins for new rows. Under the Gaussian law they are drawn from it,
when p-values are asked for. Otherwise they are the kept rows, each as if it had been left out.
"""

import warnings
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcov._fits import scoring
from jaxcov._fits.containers import as_scalar
from jaxcov._fits.naming import outside_the_package
from jaxcov._fits.scoring import Calibration, ScoreParams, Scorer
from jaxcov._models.answer import NAMES
from jaxcov._models.em import Cells
from jaxcov._numerics import tabulation
from jaxcov._numerics.blocks import total
from jaxcov._numerics.pursuit import unit
from jaxcov._numerics.saddlepoint import Law
from jaxcov._numerics.sampling import key_or_default, random_bits, random_normal
from jaxcov._runtime import loops
from jaxcov._runtime.branching import on_host
from jaxcov._runtime.padding import beside
from jaxcov._runtime.running import is_for_numpy
from jaxcov._runtime.staging import stage
from jaxcov._status import is_concrete

# The models whose good rows follow no law that is known.
BY_ROWS = np.array([NAMES.index("general"), NAMES.index("elliptical")], np.int32)
# Drawn rows have lengths at even steps of the normal deviate, and weights to match. They then
# resolve the tail as this many rows would.
DRAWN, DEVIATES, RESOLVED = 8192, (-4.0, 6.0), 1e6
# A fit with holes is as noisy as one of fewer rows, by this power of the share of cells seen.
# It is fitted to simulations with a tenth to two fifths of the cells missing at random.
HOLES_POWER = 3.7


def is_by_rows(made_by: Array) -> Array:
    return (on_host(made_by)[..., None] == BY_ROWS).any(-1)


def blank(like: Array, inflation: Array | float = 0.0) -> Calibration:
    knots = jnp.zeros(tabulation.KNOTS, like.dtype)
    return Calibration(Law(knots, knots), inflation=jnp.asarray(inflation, like.dtype))


def inflation_by(table: Cells, rank: Array) -> Array:
    """What these holes add to a new row's log squared distance. Wrong cells took the tails too."""

    def by_noise(count: Array) -> Array:
        return jnp.log(count / jnp.maximum(count - rank, 0.1 * count))

    holes, weights, _, lost = lax.stop_gradient(table)
    count = total(weights)
    seen = jnp.maximum(1 - weights @ holes.mean(1, weights.dtype) / count, 0.01)
    return (
        by_noise(count * seen**HOLES_POWER) - by_noise(count) + (0 if lost is None else lost.mean())
    )


@stage()
def of_kept_rows(params: ScoreParams, x: Array, weights: Array) -> Law:
    return tabulation.tabulate(scoring.outlier_scores(params, x, fitted=weights), weights)


def _of_drawn_rows(params: ScoreParams, inflation: Array | float) -> Law:
    tests = params.detector
    frame, d = tests.frame, len(tests.rounding)
    deviates = np.linspace(*DEVIATES, DRAWN, dtype=frame.scale.dtype)
    weights = np.exp(-(deviates**2) / 2)

    logs = tests.distance_law.quantile(jnp.asarray(deviates)) + inflation
    noise = random_normal(random_bits(key_or_default(None), DRAWN * d)).reshape(DRAWN, d)
    whitened = unit(noise.astype(logs.dtype) @ frame.projector) * jnp.exp(logs / 2)[:, None]
    rows = frame.centre + frame.scale * (whitened @ frame.root)
    scores = scoring.scores_of_whole_rows(params._replace(ranking=None), rows)
    return tabulation.tabulate(scores, jnp.asarray(RESOLVED * weights / weights.sum()))


@stage()
def _law(params: ScoreParams, stored: Calibration | None, by_rows: Array) -> Law:
    params, stored = lax.stop_gradient((params, stored))
    unknown = jax.tree.map(lambda zeros: zeros + jnp.nan, blank(params.detector.kept).law)
    return loops.cond(
        by_rows,
        lambda: unknown if stored is None else stored.law,
        lambda: _of_drawn_rows(params, 0.0 if stored is None else stored.inflation),
    )


def score_distribution(scorer: Scorer) -> Law:
    """For one fit."""
    by_rows = is_by_rows(scorer.made_by)
    if is_concrete(by_rows) and by_rows:
        assert scorer.calibration is not None
        return scorer.calibration.law
    return _law(scoring.score_params(scorer), scorer.calibration, by_rows)


def p_values(parameters: tuple[ScoreParams, Law], x: Array) -> Array:
    params, law = parameters
    return tabulation.p_values(lax.stop_gradient(law), scoring.outlier_scores(params, x))


def ask_for_a_refit() -> NoReturn:
    raise ValueError(
        "This fit was stored by an earlier release, without the law of its scores, so it has no "
        "p-values. Fit the rows again. Without a rate, a covariance's predict_outliers still works."
    )


def checked_rate(rate: ArrayLike, rows: Array) -> Array | np.ndarray:
    """`rate` as a scalar, with a warning if so many `rows` are too few to resolve it."""
    rate = as_scalar(
        "false_alarm_rate", rate, np.dtype(float), "between 0 and 1", lambda p: 0 < p < 1
    )
    if is_concrete(rate) and is_concrete(rows):
        fewest = float(np.min(jax.device_get(rows)))
        if rate * (fewest + 1) < 1:
            warnings.warn(
                f"A false-alarm rate of {float(rate):g} is an extrapolation: the fit's "
                f"{fewest:,.0f} rows resolve none under {1 / (fewest + 1):.2g}.",
                stacklevel=outside_the_package(),
            )
    return rate


def alarms(p_values: Array, rate: Array | np.ndarray) -> Array:
    """A row without a p-value is an alarm too, and so is every row if a traced rate is invalid."""
    if is_for_numpy(p_values, rate):
        return beside(~(jax.device_get(p_values) > rate.astype(p_values.dtype)), p_values)
    return _alarms(p_values, rate)


@stage()
def _alarms(p_values: Array, rate: Array | np.ndarray) -> Array:
    return ~((p_values > rate.astype(p_values.dtype)) & (rate > 0))
