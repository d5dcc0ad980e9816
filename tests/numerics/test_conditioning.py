import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxcov._numerics.conditioning import Limits, condition, gaussian
from jaxcov._numerics.sampling import random_bits
from tests.samples import KEY

ROWS, COLUMNS = 301, 5
COVARIANCE = 0.7 ** np.abs(np.subtract.outer(range(COLUMNS), range(COLUMNS)))


@functools.partial(jax.jit, static_argnums=(0,))
def laws(asked, x, holes, weights):
    law = gaussian(jnp.zeros(COLUMNS), jnp.ones(COLUMNS), jnp.asarray(COVARIANCE))
    bits = random_bits(KEY, x.size).reshape(x.shape)
    endless = Limits(jnp.full((2, COLUMNS), jnp.inf), slopes=jnp.zeros(COLUMNS))
    options = {"weights": weights, "bits": bits, "limits": endless}
    return condition(law, x, holes, **{asked: options[asked]})


def schur_complement(holes):
    slopes = np.linalg.solve(COVARIANCE[~holes][:, ~holes], COVARIANCE[~holes][:, holes])
    covariance = np.zeros_like(COVARIANCE)
    covariance[np.ix_(holes, holes)] = (
        COVARIANCE[holes][:, holes] - COVARIANCE[holes][:, ~holes] @ slopes
    )
    return slopes, covariance


@pytest.mark.parametrize("asked", ["weights", "limits"])
@given(seed=st.integers(0, 1000), missing=st.floats(0, 0.9))
def test_each_part_that_is_asked_for_is_the_schur_complements(asked, seed, missing):
    rng = np.random.default_rng(seed)
    x, weights = rng.normal(size=(ROWS, COLUMNS)), rng.random(ROWS) / ROWS
    holes = rng.random(x.shape) < missing
    holes[np.arange(ROWS), rng.integers(COLUMNS, size=ROWS)] = False
    found = laws(asked, x, holes, weights)
    slopes, covariances = zip(*map(schur_complement, holes), strict=True)
    means = [row[~lacks] @ slope for row, lacks, slope in zip(x, holes, slopes, strict=True)]

    np.testing.assert_allclose(found.filled[holes], np.concatenate(means), atol=1e-4)
    assert found.noise is None
    if asked == "weights":
        np.testing.assert_allclose(found.spread, np.tensordot(weights, covariances, 1), atol=1e-4)
    else:
        variances = np.einsum("ijj->ij", covariances)
        np.testing.assert_allclose(found.variance[holes], variances[holes], atol=1e-4)


def test_the_noise_has_the_holes_conditional_covariance():
    lacks, rows = np.array([True, True, False, True, False]), 20_000
    x = np.zeros((rows, COLUMNS))
    noise = np.asarray(laws("bits", x, np.tile(lacks, (rows, 1)), np.ones(rows)).noise)
    assert not noise[:, ~lacks].any()
    np.testing.assert_allclose(noise.T @ noise / rows, schur_complement(lacks)[1], atol=0.025)
