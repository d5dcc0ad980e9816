import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcov._numerics.sampling import random_bits, random_normal

COUNT = 20_000


def noise(key, stream=0):
    return np.asarray(random_normal(random_bits(key, COUNT, stream)))


@given(seed=st.integers(0, 2**31 - 2))
def test_the_noise_is_normal_and_unrelated_to_its_neighbours(seed):
    key = jax.random.key(seed)
    drawn = noise(key)
    assert stats.kstest(drawn, "norm").pvalue > 1e-5
    for other in (np.roll(drawn, 1), noise(key, stream=1), noise(jax.random.key(seed + 1))):
        for power in (1, 2):
            assert abs(np.corrcoef(drawn**power, other**power)[0, 1]) < 5 / COUNT**0.5
    assert len(np.intersect1d(random_bits(key, COUNT), random_bits(key, COUNT, 1))) < 10


@pytest.mark.parametrize("make", [jax.random.PRNGKey, lambda n: jax.random.key(n, impl="rbg")])
def test_every_kind_of_key_gives_its_own_noise(make):
    assert abs(np.corrcoef(noise(make(1)), noise(make(2)))[0, 1]) < 5 / COUNT**0.5
