"""One component and its seven spares make coordinates of the shape that the other tests share."""

import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcov
from jaxcov import Status
from tests.samples import gaussian, padded

N, D, BAD = 2000, 100, 100


def spiked(seed=0, shape=(N, D), deviations=(3,)):
    """The first columns are the components."""
    x = gaussian(shape, seed)
    x[:, : len(deviations)] *= np.float32(deviations)
    return x


def planted(seed=0):
    """The bad rows are much longer along one direction, and no longer in all."""
    x = spiked(seed, deviations=(2,))
    lengths = np.linalg.norm(x[:BAD], axis=1, keepdims=True)
    x[:BAD, 1] += 30 * (-1) ** np.arange(BAD)
    x[:BAD] *= lengths / np.linalg.norm(x[:BAD], axis=1, keepdims=True)
    return x


def plain(x, rank=1):
    variances, axes = np.linalg.eigh(np.cov(x.T))
    return axes[:, ::-1][:, :rank].T, variances[::-1][:rank]


def gap(ours, theirs):
    """The sine of the largest angle between two subspaces."""
    ours = np.asarray(ours, float)
    return np.linalg.norm(ours - ours @ theirs.T @ theirs, 2)


@pytest.fixture(scope="module")
def fit():
    return jaxcov.robust_pca(planted(), 1, 0.1)


def test_a_planted_direction_of_ordinary_length_is_removed(fit):
    x = planted()
    axes, variances = plain(x[BAD:])
    assert gap(plain(x)[0], axes) > 0.9
    assert gap(fit.components, axes) < 0.03
    np.testing.assert_allclose(fit.variances, variances, rtol=0.03)
    np.testing.assert_allclose(fit.location, x[BAD:].mean(0), atol=0.02)
    assert fit.outliers[:BAD].all()
    assert fit.outliers[BAD:].sum() < 10
    assert fit.status == Status.OK


def test_more_planted_directions_than_spare_components_take_more_rounds():
    x = spiked(deviations=(1.5,))
    x[:192] *= 0.3
    x[np.arange(192), 1 + np.arange(192) % 12] = 14 * (-1) ** (np.arange(192) // 12)
    fit = jaxcov.robust_pca(x, 1, 0.1)
    assert gap(plain(x)[0], plain(x[192:])[0]) > 0.3
    assert gap(fit.components, plain(x[192:])[0]) < 0.05


@given(st.integers(0, 1000), st.integers(-40, 40))
def test_without_eps_it_is_ordinary_pca_in_any_unit(seed, exponent):
    x = (spiked(seed) + 5) * np.float32(2.0**exponent)
    fit, (axes, variances) = jaxcov.robust_pca(x, 1, 0), plain(x)
    assert gap(fit.components, axes) < 2e-3
    assert fit.components[0, 0] > 0
    np.testing.assert_allclose(fit.variances, variances, rtol=1e-4)
    np.testing.assert_allclose(fit.total_variance, x.var(0, ddof=1, dtype=float).sum(), rtol=1e-4)
    assert not fit.outliers.any()


@given(st.integers(0, 1000), st.floats(1, 37))
def test_scattered_rows_of_any_size_are_removed(seed, exponent):
    x = spiked(seed)
    x[:BAD] = gaussian((BAD, D), seed + 1) * np.float32(10**exponent)
    fit = jaxcov.robust_pca(x, 1, 0.1)
    assert fit.outliers[:BAD].all()
    assert gap(fit.components, plain(x[BAD:])[0]) < 0.02


def test_rows_that_are_not_finite_are_padding():
    x = planted()[:1900]
    short, long = jaxcov.robust_pca(x, 1), jaxcov.robust_pca(padded(x), 1)
    np.testing.assert_array_equal(long.components, short.components)
    np.testing.assert_array_equal(long.weights, np.pad(short.weights, (0, 100)))
    assert (short.status, long.status) == (Status.OK, Status.NONFINITE_ROWS)
    assert long.nonfinite_rows == 100


def test_new_rows_are_projected_and_measured(fit):
    x = spiked(1, deviations=(2,))
    centred, axes = x - np.asarray(fit.location), np.asarray(fit.components)
    coordinates = centred @ axes.T
    np.testing.assert_allclose(fit.transform(x), coordinates, atol=1e-4)
    within, beyond = fit.distance_within(x), fit.distance_from(x)
    np.testing.assert_allclose(within, abs(coordinates[:, 0]) / fit.variances**0.5, atol=1e-4)
    nearest = fit.inverse_transform(coordinates)
    np.testing.assert_allclose(beyond, np.linalg.norm(x - nearest, axis=1), rtol=1e-4)
    assert 0.01 < np.mean(within > fit.within_cutoff) < 0.045
    assert 0.01 < np.mean(beyond > fit.from_cutoff) < 0.045
    x[0, 3] = np.inf
    assert np.isnan(fit.distance_from(x)).nonzero()[0].tolist() == [0]
    with pytest.raises(ValueError, match=r"x must have shape \(\.\.\., 100\)"):
        fit.transform(x[:, :5])


def test_float64_rows_keep_their_digits_beside_a_large_offset(fit):
    x = planted().astype(float) + 1e9
    moved = jaxcov.robust_pca(x, 1, 0.1)
    np.testing.assert_allclose(moved.components, fit.components, atol=5e-3)
    np.testing.assert_allclose(moved.precise_location() - 1e9, fit.location, atol=5e-3)
    np.testing.assert_allclose(moved.distance_from(x), fit.distance_from(planted()), rtol=5e-3)


def test_a_fit_is_saved_and_pickled_with_its_names(fit, tmp_path):
    frame = pd.DataFrame(planted()).add_prefix("c")
    named = jaxcov.robust_pca(frame, 1, 0.1)
    named.save(tmp_path / "fit")
    for copy in (jaxcov.load(tmp_path / "fit"), pickle.loads(pickle.dumps(named))):
        chex.assert_trees_all_equal(copy, fit.with_columns(frame.columns))
        np.testing.assert_array_equal(copy.transform(frame.iloc[:, ::-1]), fit.transform(planted()))
        assert "2000 rows, 100 columns, 1 components" in repr(copy)


def test_degenerate_tables_are_named_by_the_status():
    nothing = jaxcov.robust_pca(np.full((N, D), np.nan, np.float32), 1)
    assert nothing.status == Status.NO_DATA
    assert np.isnan(nothing.components).all()
    constant = jaxcov.robust_pca(np.full((N, D), 3, np.float32), 1)
    assert constant.status.has(Status.SINGULAR)
    assert (constant.variances[0], constant.location[0], constant.weights.sum()) == (0, 3, N)
    assert jaxcov.robust_pca(padded(spiked()[:3]), 1).status.has(Status.TOO_FEW_ROWS)
    assert jaxcov.robust_pca(spiked() * np.float32(1e25), 1).status.has(Status.OVERFLOW)


def test_rows_off_an_exact_subspace_are_the_only_outliers():
    x = gaussian((N, 1)) * gaussian((1, D), 1) + 7
    x[:5] += 0.01 * gaussian((5, D), 2)
    assert np.flatnonzero(jaxcov.robust_pca(x, 1).outliers).tolist() == [0, 1, 2, 3, 4]


@pytest.mark.parametrize(
    ("rank", "error", "message"),
    [
        (0, ValueError, "from 1 to 6"),
        (7, ValueError, "since x has 6 rows and 9 columns, not 7"),
        (2.0, TypeError, "must be an integer"),
        (True, TypeError, "must be an integer"),
    ],
)
def test_a_bad_rank_is_refused(rank, error, message):
    with pytest.raises(error, match=message):
        jaxcov.robust_pca(gaussian((6, 9)), rank)


def test_more_columns_than_rows():
    x = spiked(shape=(300, 8000), deviations=(30, 20, 15))
    x[:15, 3] += 150
    x[:15] *= 0.53
    fit = jaxcov.robust_pca(x, 3, 0.05)
    axes = np.linalg.svd(x[15:] - x[15:].mean(0), full_matrices=False)[2][:3]
    assert gap(np.linalg.svd(x - x.mean(0), full_matrices=False)[2][:3], axes) > 0.5
    assert gap(fit.components, axes) < 0.1
    new = spiked(1, (300, 8000), (30, 20, 15))
    assert np.mean(fit.distance_from(new) > fit.from_cutoff) < 0.08


@pytest.mark.slow
def test_under_jit_and_vmap_with_a_traced_eps(fit):
    tables = jnp.stack([planted(), planted(1), planted()])
    fits = jax.jit(jax.vmap(lambda x, eps: jaxcov.robust_pca(x, 1, eps)))(
        tables, jnp.array([0.1, 0.1, 0.7])
    )
    np.testing.assert_allclose(fits.components[0], fit.components, atol=2e-3)
    assert fits.outliers[:2, :BAD].all()
    assert fits.status[2] == Status.INVALID_ARGUMENT
    np.testing.assert_allclose(fits.distance_from(tables)[0], fit.distance_from(planted()), 1e-2)
    assert fits.inverse_transform(fits.transform(tables)).shape == tables.shape


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_on_sharded_rows(fit, kind):
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(kind,))
    x = jax.device_put(planted(), NamedSharding(mesh, PartitionSpec("rows")))
    sharded = jaxcov.robust_pca(x, 1, 0.1)
    np.testing.assert_allclose(sharded.components, fit.components, atol=2e-3)
    assert sharded.weights.sharding.shard_shape((N,)) == (N // 4,)
    np.testing.assert_allclose(sharded.distance_from(x), fit.distance_from(planted()), 1e-2)
