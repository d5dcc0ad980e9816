"""What says nothing about the rows does not change the default's answer."""

import jax
import numpy as np
import pytest

import jaxcov
from jaxcov import attacks
from jaxcov._numerics.sampling import key_or_default, pilot_rows
from tests.samples import SHAPE, attacked, gaussian, own_error, student

N, D = SHAPE
RNG = np.random.default_rng(0)
SKEWED = np.exp(0.7 * gaussian((N, 1), 1) + 0.7 * gaussian()).astype(float)
TABLES = {
    "smeared": attacked(attacks.smear)[0].astype(float),
    "skewed": SKEWED,
    "drifted": SKEWED + 12 * (np.arange(N) < 60)[:, None] * np.eye(D)[3],
    "heavy": student(4),
    "counts": np.c_[RNG.poisson(2, (N, 4)), RNG.random((N, 2)) < 0.1, gaussian((N, 2)).round(1)],
}
JITTED = jax.jit(jax.vmap(lambda x: jaxcov.robust_covariance(x).covariance))


def gap(covariance, other):
    return jaxcov.metrics.multiplicative_error(covariance, other)


@pytest.mark.parametrize("name", TABLES)
def test_order_units_float_type_and_key_hardly_matter(name):
    x, rng = TABLES[name], np.random.default_rng(1)
    units, fit = 10 ** rng.uniform(-3, 3, D), jaxcov.robust_covariance
    turned = np.asarray(fit((x * units)[:, ::-1]).covariance)
    others = [
        fit(rng.permutation(x)).covariance,
        turned[::-1, ::-1] / np.outer(units, units),
        fit(x.astype(np.float32)).covariance,
        fit(x, key=jax.random.key(5)).covariance,
    ]
    assert max(gap(other, fit(x).covariance) for other in others) < 0.05


def test_a_jitted_batch_agrees_with_plain_calls():
    tables = np.stack(list(TABLES.values())).astype(np.float32)
    for x, covariance in zip(tables, JITTED(tables), strict=True):
        assert gap(covariance, jaxcov.robust_covariance(x).covariance) < 0.05


@pytest.mark.parametrize("where", ["in the sample", "outside it"])
@pytest.mark.parametrize("distance", [6.0, 1e4])
def test_an_adversary_who_knows_the_sampled_rows_gains_nothing(where, distance):
    x = gaussian((100_000, 2))
    sampled = np.asarray(pilot_rows(key_or_default(None), np.ones(len(x), np.float32), 2))
    bad = np.isin(np.arange(len(x)), sampled)
    if where == "outside it":
        bad = ~bad & (np.arange(len(x)) % 12 == 0)
    x[bad] = 0.3 * x[bad] + [distance, 0]
    assert own_error(jaxcov.robust_covariance(x).covariance, x[~bad]) < 0.03
