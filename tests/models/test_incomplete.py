"""Missing cells and wrong cells."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from jaxcov import Status, attacks
from jaxcov._numerics.fixed_point import Found, Norms, fixed_point
from jaxcov.sklearn import RobustCovariance, RobustOutlierDetector
from tests.samples import KEY, SHAPE, gaussian, own_error, slow

TRUTH = 0.8 ** np.abs(np.subtract.outer(np.arange(8), np.arange(8)))
ROOT = np.linalg.cholesky(TRUTH).T.astype(np.float32)
CLEAN = gaussian() @ ROOT
use = functools.partial(jaxcov.robust_covariance, incomplete="use")


def holed(x, share=0.15, seed=0):
    return np.where(np.random.default_rng(seed).random(x.shape) < share, np.nan, x)


def conditional(row, mean, covariance):
    """The row with its missing cells' conditional mean, and their covariance."""
    m, filled, spread = np.isnan(row), row.astype(float), np.zeros_like(covariance)
    slope = np.linalg.solve(covariance[~m][:, ~m], covariance[~m][:, m]).T
    filled[m] = mean[m] + slope @ (row[~m] - mean[~m])
    spread[np.ix_(m, m)] = covariance[m][:, m] - slope @ covariance[~m][:, m]
    return filled, spread


@pytest.fixture(scope="module")
def fit():
    return use(holed(CLEAN))


def test_at_eps_zero_it_is_the_likelihoods_maximum():
    x = np.where((CLEAN[:, :1] > 0.3) & (np.arange(8) % 2 == 1), np.nan, CLEAN)
    fit = use(x, 0.0)
    mean, covariance = fit.precise_location(), fit.precise_covariance() * 1999 / 2000
    rows, spreads = zip(*(conditional(row, mean, covariance) for row in x), strict=True)
    assert_allclose(np.mean(rows, 0), mean, atol=1e-3)
    assert_allclose(
        np.cov(np.array(rows).T, bias=True) + np.mean(spreads, 0), covariance, atol=1e-3
    )
    assert np.abs(mean).max() < 0.1 < 0.3 < -np.nanmean(x[:, 1])


@given(st.lists(st.booleans(), min_size=8, max_size=8), st.integers(0, 1999))
def test_impute_gives_conditional_means_and_touches_nothing_else(fit, holes, index):
    row = np.where(holes, np.nan, CLEAN[index])
    expected, _ = conditional(row, fit.precise_location(), fit.precise_covariance())
    filled = np.asarray(fit.impute(row))
    assert_allclose(filled, expected, atol=2e-3)
    assert_array_equal(filled[~np.isnan(row)], row[~np.isnan(row)])


def test_distances_of_incomplete_rows_are_those_of_complete_ones(fit):
    new = gaussian(seed=1) @ ROOT
    whole, partial = fit.mahalanobis(new), fit.mahalanobis(holed(new, 0.4))
    levels = [0.1, 0.5, 0.9, 0.99]
    assert_allclose(np.nanquantile(partial, levels), np.quantile(whole, levels), rtol=0.1)
    assert np.isnan(fit.mahalanobis(np.full(8, np.nan, np.float32)))


@pytest.mark.parametrize("seen", [8, 4, 2, 1])
@pytest.mark.parametrize("distance", [4.0, 30.0])
def test_the_adversary_may_choose_its_holes(seen, distance):
    x, bad = holed(CLEAN), np.arange(2000) < 200
    x[bad] = np.nan
    x[bad, :seen] = distance * (-1.0) ** np.arange(seen) + 0.05 * gaussian(seed=2)[bad, :seen]
    oracle = own_error(use(np.where(bad[:, None], np.nan, x), 0.0).covariance, CLEAN[~bad])
    assert own_error(use(x).covariance, CLEAN[~bad]) < oracle + 0.1
    assert own_error(use(x, 0.0).covariance, CLEAN[~bad]) > 1


@pytest.mark.parametrize("model", ["auto", pytest.param("elliptical", marks=pytest.mark.slow)])
def test_rows_of_ordinary_length_are_found_among_holes(model):
    x, bad = map(np.asarray, attacks.shell(KEY, CLEAN, 0.1))
    error = own_error(use(holed(x), model=model).covariance, x[~bad])
    assert error < 0.5 * own_error(np.cov(x.T), x[~bad])


def test_a_skewed_table_keeps_its_shape():
    x = np.exp(0.4 * CLEAN)
    fit = use(holed(x, 0.1))
    assert fit.model == "general"
    assert own_error(fit.covariance, x) < 0.4


def test_dropping_many_rows_names_the_option(fit):
    assert 'incomplete="use"' in jaxcov.robust_covariance(holed(CLEAN)).status.message
    assert jaxcov.robust_covariance(holed(CLEAN, 0.001)).status == Status.NONFINITE_ROWS
    assert (fit.status == Status.OK, fit.nonfinite_rows) == (True, 0)


@pytest.mark.parametrize("estimate", [use, jaxcov.robust_covariance_cellwise])
def test_what_is_never_seen_is_named(estimate):
    table = pd.DataFrame(CLEAN, columns=list("abcdefgh"))
    with pytest.raises(ValueError, match="'c'"):
        estimate(table.assign(c=np.nan))
    with pytest.raises(ValueError, match=r"'b' and 'e'"):
        estimate(table.assign(b=table.b.mask(table.a > 0), e=table.e.mask(table.a <= 0)))


def spoilt(seed=0):
    rng = np.random.default_rng(seed)
    wrong = rng.random(SHAPE) < 0.05
    x = holed(np.where(wrong, rng.choice([-3, 3], SHAPE), CLEAN).astype(np.float32), 0.05, seed + 1)
    return x, wrong & ~np.isnan(x)


def test_wrong_cells_are_found_beside_holes_and_bad_rows():
    x, wrong = spoilt()
    x[:100] = 20 + gaussian(seed=3)[:100]
    fit = jaxcov.robust_covariance_cellwise(x)
    assert fit.outliers[:100].all()
    x, wrong, flagged = x[100:], wrong[100:], np.asarray(fit.cell_outliers)[100:]
    assert flagged[wrong].mean() > 0.9
    assert flagged[~wrong].mean() < 0.015
    assert not flagged[np.isnan(x)].any()
    assert_array_equal(np.sign(fit.cell_scores[100:])[wrong & flagged], np.sign(x[wrong & flagged]))
    assert own_error(fit.covariance, CLEAN) < 0.3
    assert np.abs(fit.impute(x, outliers=True) - CLEAN[100:])[wrong].mean() < 0.7


def test_a_cell_may_be_ordinary_for_its_column():
    x = CLEAN.copy()
    x[5], x[5, 3] = 1.2, -1.2
    assert np.flatnonzero(jaxcov.robust_covariance_cellwise(x).cell_outliers[5]).tolist() == [3]


def test_scikit_learn_has_both():
    x, wrong = spoilt()
    estimator = RobustCovariance(cellwise=True).fit(x)
    assert estimator.cell_outliers_[wrong].mean() > 0.9
    assert np.abs(estimator.impute(x) - CLEAN)[wrong].mean() < 0.7
    assert (RobustOutlierDetector(incomplete="use").fit_predict(holed(CLEAN)) == -1).mean() < 0.01


@pytest.mark.slow
def test_under_jit_and_vmap_a_member_fails_alone():
    x, _ = spoilt()
    estimate = functools.partial(jaxcov.robust_covariance_cellwise, model="gaussian")
    fits = jax.jit(jax.vmap(estimate))(np.stack([x, np.where(np.arange(8) == 2, np.nan, x)]))
    assert own_error(fits.covariance[0], CLEAN) < 0.3
    assert fits.status.has(Status.NO_DATA).tolist() == [False, True]
    assert np.isnan(fits.covariance[1]).all()


@pytest.mark.slow
@pytest.mark.parametrize("estimate", [use, jaxcov.robust_covariance_cellwise])
def test_sharded_rows_with_holes(estimate):
    x, _ = spoilt()
    rows = jax.device_put(x, jax.NamedSharding(jax.make_mesh((4,), ("rows",)), jax.P("rows")))
    assert_allclose(estimate(rows).covariance, jax.jit(estimate)(x).covariance, atol=0.02)


def test_a_skewed_columns_own_tail_is_not_wrong_and_its_errors_are():
    x = np.exp(0.7 * gaussian()[:, :1] + 0.35 * gaussian(seed=1)).astype(float)
    x[:, 0] = 5 - x[:, 0]
    fit = jaxcov.robust_covariance_cellwise(x)
    assert fit.cell_outliers.mean() < 0.015
    np.testing.assert_allclose(np.diag(fit.covariance), x.var(0), rtol=0.15)
    np.testing.assert_allclose(fit.location, x.mean(0), rtol=0.03)

    wrong = (np.random.default_rng(0).random(x.shape) < 0.02) & (np.arange(x.shape[1]) > 0)
    spoilt = np.where(wrong, 10 * x, x)
    fit = jaxcov.robust_covariance_cellwise(spoilt)
    cleaned = fit.impute(spoilt, outliers=True)
    assert np.asarray(fit.cell_outliers)[wrong].mean() > 0.95
    assert np.median(np.abs(np.log(cleaned[wrong] / x[wrong]))) < 0.35
    np.testing.assert_allclose(fit.score_cells(spoilt), fit.cell_scores, atol=1e-3)
    extreme = np.r_[np.nan, np.nan, np.zeros(x.shape[1] - 2)]
    assert fit.impute(extreme)[1] > 0
    assert cleaned[:, 1:].min() > 0


def test_two_skewed_columns_that_agree_are_predicted_as_least_squares_would():
    x = gaussian().astype(float)
    x[:, 0] = 35 + 27 * np.exp(0.45 * x[:, 0])
    x[:, 1] = x[:, 0] + 2 * x[:, 1]
    fit, others = jaxcov.robust_covariance_cellwise(x), np.c_[x[:, 1:], np.ones(2000)]
    expected = np.asarray(fit.impute(np.c_[np.full(2000, np.nan), x[:, 1:]]))[:, 0]
    assert np.sum((expected - x[:, 0]) ** 2) < 1.01 * np.linalg.lstsq(others, x[:, 0])[1]
    residuals = x[:, 0] - expected
    assert not np.asarray(fit.cell_outliers)[np.abs(residuals) < 2 * residuals.std(), 0].any()


@given(st.integers(0, 100), st.sampled_from([3, 5, 8]))
def test_heavy_tails_are_no_wrong_cells_and_codes_among_them_are(seed, degrees):
    rng = np.random.default_rng(seed)
    x = CLEAN / np.sqrt(rng.chisquare(degrees, (2000, 1)) / degrees).astype(np.float32)
    wrong = rng.random(SHAPE) < 0.03
    flagged = np.asarray(jaxcov.robust_covariance_cellwise(np.where(wrong, -99, x)).cell_outliers)
    assert flagged[wrong].all()
    assert flagged[~wrong].mean() < 0.01


def test_a_cellwise_fit_of_heavy_tails_keeps_to_its_rate_of_false_alarms():
    rng = np.random.default_rng(0)
    x, new = (
        (gaussian(seed=seed) / np.sqrt(rng.chisquare(4, (2000, 1)) / 4)).astype(np.float32)
        for seed in (0, 1)
    )
    alarms = jaxcov.robust_covariance_cellwise(x).predict_outliers(new, false_alarm_rate=0.02)
    assert 0.01 < alarms.mean() < 0.035


def test_a_cellwise_fits_outliers_are_what_it_predicts_without_the_wrong_cells():
    x = np.exp(spoilt()[0] / 2)
    x[:40] *= 30
    fit = jaxcov.robust_covariance_cellwise(x)
    rest = np.where(fit.cell_outliers, np.nan, x)
    assert fit.outliers[:40].all()
    assert_array_equal(fit.outliers[40:], fit.predict_outliers(rest)[40:])


def test_the_key_does_not_change_which_cells_are_wrong():
    x = np.exp(spoilt()[0] / 2)
    fits = [jaxcov.robust_covariance_cellwise(x, key=jax.random.key(seed)) for seed in (1, 2)]
    assert fits[0].cell_outliers.sum() > 100
    assert_array_equal(fits[0].cell_scores, fits[1].cell_scores)


def seen_in_a_tail(correlation, beyond, seed=0):
    """The second column has a value only where the first is over `beyond`."""
    x = gaussian(seed=seed).copy()
    x[:, 1] = correlation * x[:, 0] + (1 - correlation**2) ** 0.5 * x[:, 1]
    x[x[:, 0] < beyond, 1] = np.nan
    return x


@given(st.floats(0, 0.99), st.floats(-1, 1.7), st.integers(0, 100), st.sampled_from([0.0, 0.1]))
def test_em_reaches_the_maximum_however_slow_its_steps(correlation, beyond, seed, eps):
    x = seen_in_a_tail(correlation, beyond, seed)
    fit = use(x, eps)
    kept = np.asarray(fit.weights) > 0
    others, seen = np.c_[np.delete(x, 1, 1), np.ones(2000)], ~np.isnan(x[:, 1])
    slopes = np.linalg.lstsq(others[seen & kept], x[seen & kept, 1])[0]
    assert fit.location[1] == pytest.approx(others[kept].mean(0) @ slopes, abs=0.02)
    assert not fit.status.has(Status.OUT_OF_STEPS)
    assert kept.mean() > 0.995


@pytest.mark.parametrize("least", [0, 0.01], ids=["a repelling point", "a narrow pass"])
def test_acceleration_ends_where_the_plain_steps_would(least):
    def step(x):
        return x + 0.1 * (x * jnp.abs(x + 0.1) + least) * (1 - x), None

    norms = Norms(errors=lambda change: change / 1e-5, size=lambda change: 5 * abs(change).max())
    first = Found(jnp.full(3, 0.02), None, converged=jnp.bool_(False))
    found = fixed_point(step, lambda _: norms, first)
    assert found.converged
    np.testing.assert_allclose(found.point, 1, atol=1e-3)


def test_an_iteration_that_has_no_fixed_point_says_so():
    norms = Norms(errors=lambda change: change / 1e-5, size=jnp.linalg.norm)
    first = Found(jnp.zeros(3), None, converged=jnp.bool_(False))
    assert not fixed_point(lambda point: (point + 1, None), lambda _: norms, first).converged


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("spread", [10, 50, 250, 1e4])
@pytest.mark.parametrize("share", [0.2, 0.7])
def test_no_ridge_widens_a_narrow_direction_unreported(dtype, spread, share):
    x = gaussian().astype(dtype)
    x[:, :2] = x[:, :2] @ [[spread, spread], [0, 1]]
    x[: int(share * 2000), 1] = np.nan
    fit, duration = use(x), np.eye(8)[1] - np.eye(8)[0]
    variance = duration @ fit.precise_covariance() @ duration
    assert fit.outliers.sum() <= 3
    if dtype == np.float64 or not fit.status.has(Status.ILL_CONDITIONED | Status.SINGULAR):
        assert variance == pytest.approx(np.nanvar(x[:, 1] - x[:, 0]), rel=0.1)


def test_an_exact_total_with_holes_is_singular_and_flags_nothing():
    x = CLEAN.astype(float)
    x[:, 0] = x[:, 1:4].sum(1)
    fit = use(holed(x, 0.05))
    assert (fit.rank, fit.outliers.sum()) == (7, 0)


@pytest.mark.parametrize(
    "options", [{}, slow({"assume_centered": True}), slow({"shrinkage": 0.2})], ids=str
)
def test_derivatives_follow_the_fixed_point(options):
    rng = np.random.default_rng(0)
    x, weights = holed(CLEAN[:600, :3], 0.25), rng.uniform(0.5, 1, 600).astype(np.float32)

    def summary(x, weights):
        fit = use(x, 0.0, model="gaussian", sample_weight=weights, **options)
        distances = jnp.where(np.isnan(rows).all(1), 0, fit.mahalanobis(x[:20]))
        parts = fit.location, fit.covariance, fit.precision, fit.impute(x[:20]), distances / 10
        return sum(jnp.sum(jnp.cos(jnp.arange(part.size)) * part.ravel()) for part in parts)

    rows = x[:20]
    both = jax.jit(jax.value_and_grad(summary, (0, 1)))
    gradients = both(x, weights)[1]
    assert not np.asarray(gradients[0])[np.isnan(x)].any()
    for index, gradient in enumerate(gradients):
        steps = [np.zeros_like(x), np.zeros_like(weights)]
        steps[index] = 0.01 * np.sign(gradient)
        ahead, behind = (
            both(x + side * steps[0], weights + side * steps[1])[0] for side in (1, -1)
        )
        assert_allclose((ahead - behind) / 2, np.sum(gradient * steps[index]), rtol=0.01)


def test_columns_without_tails_get_no_variance_back():
    x = np.random.default_rng(0).uniform(size=SHAPE).astype(np.float32)
    fit = jaxcov.robust_covariance_cellwise(x)
    assert_allclose(np.diag(fit.covariance), x.var(0), rtol=0.01)


@pytest.mark.parametrize("zeros", [0.3, 0.4, 0.6])
def test_a_skewed_column_that_is_often_zero_keeps_its_tail(zeros):
    x = gaussian().copy()
    x[:, 0] = np.exp(x[:, 0]) * (np.random.default_rng(9).random(2000) > zeros)
    fit = jaxcov.robust_covariance_cellwise(x)
    assert fit.cell_outliers[:, 0].mean() < 0.01
    assert fit.covariance[0, 0] > 0.6 * x[:, 0].var()


def test_a_filled_cell_is_never_a_gross_value():
    x = holed(np.exp(CLEAN / 1.5))
    x[0] = [np.nan, 1, 1, 1, 1, 1, 1, -3]
    fit = use(x, model="general")
    for flagged in fit.outliers, fit.predict_outliers(x):
        assert flagged[0]
        assert flagged.mean() < 0.005
