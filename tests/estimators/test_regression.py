import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Ridge

import jaxcov
from jaxcov import Status, robust_regression
from tests.samples import SHAPE, gaussian, slow

N, D, BAD = SHAPE[0], SHAPE[1] - 1, 160
X, NOISE = gaussian()[:, :D], 0.5 * gaussian()[:, D]
BETA = np.full(D, D**-0.5, np.float32)
Y = X @ BETA + 2 + NOISE


def least_squares(x, y):
    """The intercept, and then the coefficients."""
    return np.linalg.lstsq(sm.add_constant(np.asarray(x, float)), y)[0]


def spoilt(attack):
    x, y, side = X.copy(), Y.copy(), np.resize(np.float32([1, -1]), BAD)
    if attack == "wrong targets":
        y[:BAD] += 6
    if attack == "far leverage":
        x[:BAD] += 20 * BETA
    if attack == "ordinary length":
        x[:BAD] = 3 * side[:, None] * BETA + 0.3 * X[:BAD]
        y[:BAD] = x[:BAD] @ BETA + 2 - 1.25 * side + 0.3 * NOISE[:BAD]
    if attack == "far and nearly on the line":
        x[:BAD] += 8 * BETA
        y[:BAD] = x[:BAD] @ BETA + 3.6 + 0.1 * NOISE[:BAD]
    return x, y


@pytest.mark.parametrize(
    "attack", ["wrong targets", "far leverage", "ordinary length", "far and nearly on the line"]
)
def test_bad_rows_do_not_move_the_line(attack):
    x, y = spoilt(attack)
    line, good = robust_regression(x, y), least_squares(x[BAD:], y[BAD:])
    found = np.append(line.intercept, line.coefficients)
    assert np.linalg.norm(found - good) < 0.03 < 0.1 < np.linalg.norm(least_squares(x, y) - good)
    assert line.outliers[:BAD].mean() > 0.9
    assert line.outliers[BAD:].mean() < 0.01
    assert line.scale == pytest.approx(0.5, rel=0.05)


def test_rows_that_are_far_in_x_and_on_the_line_count_in_full():
    x, y = spoilt("wrong targets")
    x[-20:] += 30 * BETA
    y[-20:] += 30
    line = robust_regression(x, y)
    assert (line.weights[-20:] == 1).all()
    assert_array_equal(line.outliers, np.arange(N) < BAD)
    assert_allclose(line.coefficients, least_squares(x[BAD:], y[BAD:])[1:], atol=1e-4)


def test_skewed_and_rare_binary_predictors_give_least_squares():
    x = np.c_[np.exp(X[:, :4]), X[:, 4:] > [0, 1.5, 2.5]]
    y = x @ BETA + NOISE
    line, plain = robust_regression(x, y), sm.OLS(y, sm.add_constant(x)).fit()
    assert (np.abs(line.coefficients - plain.params[1:]) < 0.2 * plain.bse[1:]).all()


@pytest.mark.parametrize(("unit", "share"), [(1, 0.002), (1, 0.03), (7.3, 0.03)])
def test_small_values_in_a_rare_flag_do_not_get_to_set_its_coefficient(unit, share):
    x, side = X.copy(), np.resize(np.float32([1, -1]), BAD)
    x[:, 0] = unit * (np.arange(N) >= N - share * N)
    y = x[:, 1:] @ BETA[1:] + NOISE
    x[:BAD, 0], y[:BAD] = 0.003 * unit * side, y[:BAD] + 0.5 * side
    assert abs(robust_regression(x, y).coefficients[0] * unit) < 1


@given(st.sampled_from([1, 20, 160, 300]), st.sampled_from([5, 7, 30, 1000]), st.booleans())
def test_a_category_with_a_large_effect_is_no_group_of_bad_rows(rows, effect, has_bad_rows):
    x = X.copy()
    x[:, 0] = np.arange(N) >= N - rows
    y, bad = x[:, 1:] @ BETA[1:] + effect * x[:, 0] + NOISE, np.arange(N) < 60 * has_bad_rows
    line = robust_regression(x, np.where(bad, 1e6, y))
    assert_array_equal(line.outliers, bad)
    assert line.standard_errors[0] == pytest.approx(0.5 / rows**0.5, rel=0.3)
    assert abs(line.coefficients[0] - effect) < 4 * line.standard_errors[0]


def test_one_heavy_row_leaves_the_scale_alone():
    line = robust_regression(X, Y, 0.0, sample_weight=np.r_[N, np.ones(N - 1)])
    assert line.scale == pytest.approx(0.5, rel=0.1)


def test_a_code_for_missing_in_a_rare_flag_is_removed():
    x = X.copy()
    x[:, 0] = np.arange(N) >= N - 100
    y = x @ BETA + NOISE
    x[:60, 0] = 999
    line = robust_regression(x, y)
    assert_array_equal(line.outliers, np.arange(N) < 60)
    assert line.coefficients[0] == pytest.approx(BETA[0], abs=0.15)


@given(st.integers(-12, 12), st.integers(-12, 12), st.sampled_from([0, 1e7]))
def test_at_eps_zero_it_is_weighted_least_squares_in_any_units(of_x, of_y, offset):
    weights, y = 1.0 + np.arange(N) % 3, Y + NOISE * np.abs(X[:, 0])
    plain = sm.WLS(y, sm.add_constant(X.astype(float)), weights).fit(cov_type="HC3")
    x, unit = (X.astype(float) + offset) * 10.0**of_x, 10.0**of_y
    line = robust_regression(x, y.astype(float) * unit, 0.0, sample_weight=weights)
    assert_allclose(line.coefficients, plain.params[1:] * unit / 10.0**of_x, rtol=1e-4)
    assert_allclose(line.standard_errors, plain.bse[1:] * unit / 10.0**of_x, rtol=1e-3)
    assert_allclose(line.predict(x) / unit, plain.fittedvalues, atol=1e-4)
    if not offset:
        found = np.divide([line.intercept, line.intercept_error], unit)
        assert_allclose(found, [plain.params[0], plain.bse[0]], rtol=1e-3)


def test_several_targets_share_their_outliers():
    x, y = X[:, 1:], np.c_[Y, X[:, 0] - X[:, 1]]
    y[:BAD, 1] += 15
    line = robust_regression(x, y)
    assert_allclose(line.coefficients, least_squares(x[BAD:], y[BAD:])[1:], atol=0.01)
    assert_allclose(line.predict(x), x @ line.coefficients + line.intercept, atol=1e-5)
    assert (line.scale.shape, line.standard_errors.shape) == ((2,), (D - 1, 2))


@pytest.mark.parametrize("centered", [False, slow(True)])
def test_shrinkage_is_ridge_regression_on_standardised_predictors(centered):
    x = (X + X[:, :1]) * np.arange(1, D + 1, dtype=np.float32)
    spread = np.sqrt(np.mean(x**2, 0)) if centered else x.std(0)
    ridge = Ridge(alpha=N * 0.2 / 0.8, fit_intercept=not centered).fit(x / spread, Y)
    line = robust_regression(x, Y, 0.0, shrinkage=0.2, assume_centered=centered)
    assert_allclose(line.coefficients, ridge.coef_ / spread, rtol=1e-3)
    assert line.intercept == pytest.approx(ridge.intercept_, abs=1e-4)


def test_an_exact_line_is_found_among_bad_rows():
    line = robust_regression(X, X @ BETA + 5 * (np.arange(N) < BAD).astype(np.float32))
    assert_allclose(line.coefficients, BETA, atol=1e-5)
    assert line.scale < 1e-5
    assert line.status == Status.OK


def test_degenerate_columns_and_missing_targets_are_named():
    x = pd.DataFrame(X, columns=list("abcdefg")).assign(b=np.float32(3), g=2 * X[:, 5])
    y = pd.Series(np.where(np.arange(N) < 3, np.nan, Y), name="price")
    line = robust_regression(x, y, 0.0)
    assert line.status.name == "SINGULAR|NONFINITE_ROWS"
    assert "'b', 'f', 'g': constant" in repr(line)
    assert "lack the target 'price'" in repr(line)
    assert_array_equal(np.isinf(line.standard_errors), x.columns.isin(list("bfg")))
    assert line.coefficients[1] == 0
    assert line.coefficients[5] / line.coefficients[6] == pytest.approx(2, rel=1e-3)
    fitted = sm.add_constant(x.to_numpy(float), has_constant="add")
    fitted = fitted @ np.linalg.lstsq(fitted[3:], y[3:], rcond=1e-6)[0]
    assert_allclose(line.predict(x[x.columns[::-1]]), fitted, atol=1e-4)
    assert robust_regression(x, y * np.nan).status == Status.NO_DATA


@pytest.mark.parametrize(
    ("y", "error", "message"),
    [(Y[1:], ValueError, "y must have shape"), (np.full(N, "a"), TypeError, "robust_discriminant")],
)
def test_wrong_targets_are_refused(y, error, message):
    with pytest.raises(error, match=message):
        robust_regression(X, y)


@pytest.mark.parametrize("y", [Y, Y[:, None]], ids=["flat", "column"])
def test_a_line_is_stored_whole(tmp_path, y):
    line = robust_regression(pd.DataFrame(X).add_prefix("c"), y)
    line.save(tmp_path / "line")
    for copy in jaxcov.load(tmp_path / "line"), pickle.loads(pickle.dumps(line)):
        assert repr(copy) == repr(line)
        assert jax.tree.structure(copy) == jax.tree.structure(line)
        assert_array_equal(copy.predict(X), line.predict(X))


@pytest.mark.slow
def test_predictors_that_differ_by_less_than_float32_resolves(tmp_path):
    start = 1.7e9 + 3e7 * X[:, 0].astype(float)
    x = np.c_[start, start + X[:, 1]]
    robust_regression(x, 2 * X[:, 1] + NOISE).save(tmp_path / "line")
    line = jaxcov.load(tmp_path / "line")
    assert_allclose(line.coefficients, [-2, 2], atol=0.05)
    assert_allclose(line.predict(x), 2 * X[:, 1], atol=0.15)


def test_the_gradient_under_jit_and_vmap_is_that_of_least_squares_on_the_kept_rows():
    x, y = spoilt("wrong targets")
    x[0] = np.nan
    slope = jax.grad(lambda x, y: robust_regression(x, y).coefficients[0], (0, 1))
    by_x, by_y = jax.jit(jax.vmap(slope, (None, 0)))(x, np.stack([y, -y]))
    exact = np.linalg.pinv(sm.add_constant(x[BAD:]))[1]
    assert_allclose(by_y, [np.pad(exact, (BAD, 0))] * 2, atol=1e-6)
    assert_allclose(by_x[0], -by_x[1], atol=1e-6)
    assert not by_x[:, :BAD].any()
