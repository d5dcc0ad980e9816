import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxcov._numerics.quantiles import ALL_BINS, BORDERS, bin_of, both_tails, count
from tests.samples import as_on_an_accelerator

SEEDS, SCALES = st.integers(0, 1000), st.sampled_from([0.3, 1, 30])


@jax.jit
def tails_of(scores, weights):
    return both_tails(jax.vmap(count, (1, None))(scores, weights))


def sample(seed, scale):
    rng = np.random.default_rng(seed)
    return np.float32(scale * rng.standard_t(5, (2000, 3))), rng.random(2000, np.float32)


@given(st.floats(-1000, 1000, width=32))
def test_a_value_lies_between_its_cells_borders(value):
    cell, slack = int(bin_of(jnp.float32(value))), 1e-6 * (1 + abs(value))
    assert BORDERS[cell] - slack <= value <= BORDERS[cell + 1] + slack


def test_any_larger_value_falls_in_the_last_cell():
    cells = bin_of(jnp.float32([-np.inf, -1e30, 1e30, np.inf]))
    assert cells.tolist() == [0, 0, ALL_BINS - 1, ALL_BINS - 1]


@given(SEEDS, SCALES)
def test_the_weight_past_a_border_is_exact_in_both_tails(seed, scale):
    scores, weights = sample(seed, scale)
    values = np.broadcast_to(np.float32([-1, 0.5, 2, 6]) * scale, (2, 3, 4))
    borders, beyond = tails_of(scores, weights).past(jnp.asarray(values))
    signed = np.stack([scores.T, -scores.T])
    assert (borders >= values).all()
    expected = (signed[:, :, None] > np.asarray(borders)[..., None]) @ weights
    np.testing.assert_allclose(beyond, expected, rtol=1e-4)


@given(SEEDS, SCALES)
def test_quantiles_are_numpys_to_within_a_cell(seed, scale):
    scores, weights = sample(seed, scale)
    shares = np.float32([0.5, 0.25, 0.05])
    found = tails_of(scores, weights).quantiles(jnp.asarray(shares * weights.sum()))
    for side, sign in enumerate([1, -1]):
        expected = np.quantile(sign * scores, 1 - shares, 0, weights=weights, method="inverted_cdf")
        np.testing.assert_allclose(found[:, side], expected, rtol=0.07, atol=0.03)


@given(SEEDS, st.sampled_from([1e-12, 1.0]))
def test_an_accelerator_counts_alike_in_any_order_and_loses_no_light_row(seed, lightest):
    (values, weights), order = sample(seed, 1), np.random.default_rng(seed).permutation(2000)
    values = values[:, 0]
    values[0], weights[0] = 900, lightest
    with as_on_an_accelerator():
        mass, shuffled = count(values, weights), count(values[order], weights[order])
    np.testing.assert_array_equal(mass, shuffled)
    np.testing.assert_allclose(mass, count(values, weights), rtol=1e-4, atol=1e-5)
    assert mass[bin_of(jnp.float32(900))] > 0
