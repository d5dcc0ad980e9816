from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcov._numerics import saddlepoint, spectra

LARGE = 100  # too large for the exact spectrum
quadratic_law = jax.jit(saddlepoint.quadratic_law)
DEVIATES = np.array([-4.0, -2.5, -1.0, 1.0, 2.5, 4.0])


def assert_matches(law, exact_quantiles, tolerance=0.08):
    found = law.deviate(jnp.asarray(exact_quantiles, jnp.float32))
    np.testing.assert_allclose(found, DEVIATES, atol=tolerance)


@pytest.mark.parametrize(("rank", "offset"), [(2, 0.01), (8, 8), (100, 3)])
def test_distances_from_a_point_are_noncentral_chi_square(rank, offset):
    law = saddlepoint.log_distance_law(jnp.float32(rank), jnp.float32(offset))
    assert_matches(law, np.log(stats.ncx2(rank, offset).ppf(stats.norm.cdf(DEVIATES))))


@pytest.mark.parametrize(("upper", "lower"), [(3, 20), (30, 30), (32, 1_000_000)])
def test_distances_from_the_other_rows_are_beta_prime(upper, lower):
    law = saddlepoint.log_ratio_law(jnp.float32(upper), jnp.float32(lower))
    assert_matches(law, np.log(stats.betaprime(upper / 2, lower / 2).ppf(stats.norm.cdf(DEVIATES))))


def test_an_indefinite_form_has_laplace_tails():
    law = saddlepoint.quadratic_law(jnp.diag(jnp.array([0.5, 0.5, -0.5, -0.5])), jnp.zeros(4))
    assert_matches(law, stats.laplace.ppf(stats.norm.cdf(DEVIATES)))


def test_a_linear_form_is_normal():
    law = saddlepoint.quadratic_law(jnp.zeros((2, 2)), jnp.array([0.3, 0.4]))
    assert_matches(law, DEVIATES, 1e-3)


@pytest.mark.parametrize("d", [6, LARGE])
def test_a_shifted_square_is_noncentral_chi_square(d):
    law = quadratic_law(jnp.eye(d), jnp.ones(d))
    assert_matches(law, stats.ncx2(d, d).ppf(stats.norm.cdf(DEVIATES)) - d)


SPECTRA = {
    "zero": lambda rng: np.zeros(LARGE),
    "one direction": lambda rng: np.eye(LARGE)[0],
    "two levels": lambda rng: rng.choice([-1.0, 2.0], LARGE),
    "flat": lambda rng: rng.uniform(-1, 1, LARGE),
    "spike over noise": lambda rng: np.eye(LARGE)[0] + rng.normal(0, 0.01, LARGE),
    "spikes of every size": lambda rng: rng.standard_cauchy(LARGE),
    "geometric": lambda rng: rng.choice([-1, 1], LARGE) * 0.8 ** np.arange(LARGE),
}


@pytest.mark.parametrize("kind", SPECTRA)
@given(seed=st.integers(0, 1000), linear=st.sampled_from([0, 1e-4, 0.1, 10]))
def test_the_quadrature_gives_the_law_of_the_exact_spectrum(kind, seed, linear):
    rng = np.random.default_rng(seed)
    values, axes = SPECTRA[kind](rng), np.linalg.qr(rng.standard_normal((LARGE, LARGE)))[0]
    matrix = (axes * values) @ axes.T / (np.linalg.norm(values) or 1)
    vector = (linear if values.any() else 1) * rng.standard_normal(LARGE) / LARGE**0.5
    form = jnp.asarray(matrix, jnp.float32), jnp.asarray(vector, jnp.float32)
    with mock.patch.object(spectra, "ONE_THREAD", LARGE):
        exact = saddlepoint.quadratic_law(*form)
    law = quadratic_law(*form)
    assert np.isfinite(law).all()
    # Quantiles, since at a single square's sharp edge rounding alone moves the deviate.
    deviates = jnp.linspace(-6, 6, 25)
    np.testing.assert_allclose(law.quantile(deviates), exact.quantile(deviates), 2e-3, 5e-3)


def test_trimming_a_fifth_leaves_35_percent_of_the_variance():
    assert saddlepoint.trimmed_variance(jnp.float32(0.8)) == pytest.approx(0.35, abs=0.005)
