import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from jaxcov._numerics.columns import describe_columns, finite_rows, repeat_share
from jaxcov._numerics.quantiles import interpolate, quantile
from jaxcov._numerics.sampling import pilot_rows, pilot_size, subsample
from tests.samples import KEY, as_on_an_accelerator, gaussian

FLOATS = st.floats(width=32, allow_nan=False, allow_infinity=False, allow_subnormal=False)
COUNTS = arrays(np.float32, 16, elements=st.integers(0, 4)).filter(np.any)
ACCELERATED = jax.jit(quantile.__wrapped__)


@given(arrays(np.float32, (16, 2), elements=FLOATS), COUNTS, st.sampled_from([0.25, 0.5, 1.0]))
def test_quantile_is_numpys_at_any_magnitude(values, weights, level):
    expected = np.quantile(values, level, axis=0, weights=weights, method="inverted_cdf")
    np.testing.assert_array_equal(quantile(values, weights, level), expected)


@given(arrays(np.float32, (16, 2), elements=FLOATS), COUNTS, st.sampled_from([0.25, 0.5, 1.0]))
def test_an_accelerators_quantile_is_the_same(values, weights, level):
    with as_on_an_accelerator():
        found = ACCELERATED(values, weights, level)
    np.testing.assert_array_equal(found, quantile(values, weights, level))


def test_a_nan_has_no_weight():
    values = np.float32([[1, 1], [np.nan, 2], [np.nan, 3], [2, 4], [3, 5]])
    np.testing.assert_array_equal(quantile(values, np.ones(5, "f4"), 0.5), [2, 3])


def test_an_infinite_quantile_is_the_largest_float_on_any_device():
    values, weights = np.float32([1, np.inf, np.inf, np.inf]), np.ones(4, np.float32)
    with as_on_an_accelerator():
        found = ACCELERATED(values, weights, 0.5)
    assert found == quantile(values, weights, 0.5) == np.finfo(np.float32).max


def test_quantile_is_exact_in_float64():
    values = 1e12 + np.random.default_rng(0).standard_normal(101)
    with jax.enable_x64():
        assert quantile(values, np.ones(101), 0.5) == np.median(values)


def test_interpolate_clamps_and_allows_repeated_knots():
    knots, values = jnp.array([0.0, 0.0, 2.0]), jnp.array([1.0, 2.0, 4.0])
    np.testing.assert_allclose(interpolate(jnp.array([-1.0, 1, 3]), knots, values), [1, 3, 4])


def test_columns_have_a_scale_when_most_values_are_tied():
    x = gaussian((4000, 4))
    x[:, 1], x[:, 2], x[:, 3] = 3.0 * (np.arange(4000) < 200), 0, np.round(4 * x[:, 3])
    columns = describe_columns(x, np.ones(4000, np.float32), centered=False)
    np.testing.assert_allclose(columns.scale, [0.6745, 3, 0.6745, 3], rtol=0.05)
    np.testing.assert_allclose(columns.rounding * columns.scale, [0, 3, 0, 1], rtol=0.2)


def test_a_point_mass_is_not_mistaken_for_rounding():
    x = gaussian((4000, 4))
    x[:400] = 0
    assert not describe_columns(x, np.ones(4000, np.float32), centered=False).rounding.any()


def test_finite_rows_is_not_fooled_by_overflow():
    big = np.finfo(np.float32).max
    x = np.array([[big, big], [np.inf, -np.inf], [np.nan, 0], [1, np.inf]], np.float32)
    assert finite_rows(jnp.asarray(x)).tolist() == [1, 0, 0, 0]


@pytest.mark.parametrize(("distinct", "share"), [(1, 1), (5, 0.2), (2000, 0)])
def test_repeat_share_is_the_chance_of_a_collision(distinct, share):
    x = gaussian()[np.arange(2000) % distinct]
    assert repeat_share(x, np.ones(2000, np.float32)) == pytest.approx(share, abs=2e-3)


def test_a_pilot_is_not_aligned_with_any_period_of_the_rows():
    size = pilot_size(1 << 17, 4)
    assert size == pilot_size(1 << 24, 4) < 1 << 17
    rows = pilot_rows(KEY, np.ones(1 << 17), 4)
    first, second = (subsample(rows, turn, jnp.arange(1 << 17))[0] for turn in (0, 1))
    assert len(set(first.tolist())) == size
    assert len(np.intersect1d(first, second)) < size / 16
    np.testing.assert_allclose(np.bincount(first % 16) / size, 1 / 16, rtol=0.2)


@given(st.integers(1, 1 << 17))
def test_a_pilot_does_not_see_the_padding(rows):
    usable = np.arange(1 << 18) < rows
    picks = np.asarray(pilot_rows(KEY, usable, 4))
    np.testing.assert_array_equal(picks, pilot_rows(KEY, usable[: 1 << 17], 4))
    assert len(set(picks[picks < rows])) == min(rows, len(picks))


@given(seed=st.integers(0, 1000))
def test_interpolate_is_numpys(seed):
    rng = np.random.default_rng(seed)
    knots, values = np.sort(rng.normal(size=(2, 70)).astype(np.float32))
    x = np.append(2 * rng.normal(size=50), knots[::10]).astype(np.float32)
    found = interpolate(*map(jnp.asarray, (x, knots, values)))
    np.testing.assert_allclose(found, np.interp(x, knots, values), atol=1e-5)
