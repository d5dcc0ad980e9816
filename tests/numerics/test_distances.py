import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxcov._numerics.distributions import (
    ROWS_BEYOND,
    chi_squared,
    chi_squared_deviate,
    last_deviate,
    left_out_factor,
    trim_by_length,
)
from jaxcov._numerics.pursuit import Turn, pursue
from jaxcov._operator.whitening import ridge_whitening
from tests.samples import gaussian

SEEDS = st.integers(0, 1000)


@pytest.mark.parametrize("count", [1.0, 50.0, 1e4, 1e8])
def test_the_last_deviate_leaves_a_hundredth_of_a_row_beyond(count):
    exact = stats.norm.isf(ROWS_BEYOND / count)
    assert float(last_deviate(jnp.float32(count))) == pytest.approx(exact, abs=5e-4)


@given(freedom=st.floats(5, 500), deviate=st.floats(-1.5, 3))
def test_chi_squared_quantiles_and_their_inverse(freedom, deviate):
    value = chi_squared(jnp.float32(freedom), deviate)
    assert value == pytest.approx(stats.chi2.ppf(stats.norm.cdf(deviate), freedom), rel=0.02)
    back = chi_squared_deviate(jnp.float32(freedom), value)
    assert back == pytest.approx(deviate, abs=1e-3)


@given(seed=SEEDS)
def test_the_left_out_factor_gives_the_distance_from_the_other_rows(seed):
    x = gaussian((60, 10), seed)
    mean, transform = ridge_whitening(jnp.asarray(x), jnp.ones(60), jnp.zeros(10))
    norms = jnp.sum(((x - mean) @ transform) ** 2, 1)
    found = norms * left_out_factor(norms, jnp.ones(60), 60.0)
    offset = x[0] - x[1:].mean(0)
    exact = offset @ np.linalg.solve(np.cov(x[1:].T, bias=True), offset)
    assert norms[0] < 0.98 * exact
    assert found[0] == pytest.approx(exact, rel=0.04)


@given(seed=SEEDS, share=st.floats(0, 0.5))
def test_trimming_takes_the_longest_rows_and_no_more_than_its_share(seed, share):
    norms, weights = np.random.default_rng(seed).exponential(size=(2, 100)).astype(np.float32)
    kept = np.asarray(trim_by_length(norms, weights, np.float32(share)))
    assert norms[kept > 0].max() < norms[kept == 0].min(initial=np.inf)
    lost = weights.sum() - kept.sum()
    assert share * weights.sum() - weights.max() <= lost <= share * weights.sum() + 1e-3


def toward_the_far_rows(_, projections, memory):
    return Turn((projections > 2).astype(projections.dtype)), memory


def test_pursuit_turns_toward_a_group_and_stays_in_the_projectors_range():
    rows = gaussian((1000, 6))
    rows[:100, 0] += 5
    projector = jnp.diag(jnp.array([1.0, 1, 1, 1, 1, 0]))
    found = pursue(rows, jnp.ones((1, 6)), toward_the_far_rows, 0, 10, projector=projector)
    assert found.directions[0, 0] > 0.98
    assert found.directions[0, 5] == 0


def test_a_row_does_not_confirm_itself_in_a_pursuit():
    rows = jnp.asarray(gaussian((30, 200)))
    norms = jnp.sum(rows**2, 1)
    found = pursue(rows, rows[:1], toward_the_far_rows, 0, 1, norms=norms)
    along = (found.directions @ rows.T)[0, 0]
    assert along > 8
    assert abs(along - found.own[0, 0]) < 4
