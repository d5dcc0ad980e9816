import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxcov._numerics import saddlepoint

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
    law = saddlepoint.quadratic_law(jnp.array([0.5, 0.5, -0.5, -0.5]), jnp.zeros(4))
    assert_matches(law, stats.laplace.ppf(stats.norm.cdf(DEVIATES)))


def test_a_linear_form_is_normal():
    law = saddlepoint.quadratic_law(jnp.zeros(2), jnp.array([0.3, 0.4]))
    assert_matches(law, DEVIATES, 1e-3)


def test_a_shifted_square_is_noncentral_chi_square():
    law = saddlepoint.quadratic_law(jnp.ones(6), jnp.ones(6))
    assert_matches(law, stats.ncx2(6, 6).ppf(stats.norm.cdf(DEVIATES)) - 6)


def test_trimming_a_fifth_leaves_35_percent_of_the_variance():
    assert saddlepoint.trimmed_variance(jnp.float32(0.8)) == pytest.approx(0.35, abs=0.005)
