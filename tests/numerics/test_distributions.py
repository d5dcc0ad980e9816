import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcov._numerics.distributions import (
    log_hotelling,
    p_value_of,
    score_at,
    tabulate,
    trimmed_variance,
)

DEVIATES = np.array([-2.5, -1.0, 1.0, 2.5, 4.0])


@pytest.mark.parametrize(("rank", "count"), [(3, 23), (30, 60), (32, 1_000_000)])
def test_a_new_rows_squared_distance_is_hotellings(rank, count):
    exact = (count + 1) * stats.betaprime(rank / 2, (count - rank) / 2).ppf(
        stats.norm.cdf(DEVIATES)
    )
    distribution = log_hotelling(jnp.float32(rank), jnp.float32(count))
    found = distribution.deviate(jnp.log(jnp.asarray(exact, jnp.float32)))
    np.testing.assert_allclose(found, DEVIATES, atol=0.08)


@given(st.integers(0, 1000), st.sampled_from([0.2, 0.05, 0.01]))
def test_a_table_of_scores_gives_back_their_tail(seed, rate):
    scores = jnp.asarray(np.random.default_rng(seed).gamma(2, size=2000), jnp.float32)
    distribution = tabulate(scores, jnp.ones(2000))
    limit = score_at(distribution, rate)
    assert np.mean(scores > limit) == pytest.approx(rate, rel=0.2)
    assert p_value_of(distribution, limit) == pytest.approx(rate, rel=0.05)


def test_trimming_a_fifth_leaves_35_percent_of_the_variance():
    assert trimmed_variance(jnp.float32(0.8)) == pytest.approx(0.35, abs=0.005)
