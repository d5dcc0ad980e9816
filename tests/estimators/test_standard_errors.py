import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import jaxcov
from tests.samples import SHAPE, gaussian, root_with, student

N, D = SHAPE
X = (gaussian() @ root_with(np.arange(1, D + 1)) + 5).astype(np.float32)


def correlations(_, covariance):
    spread = jnp.sqrt(jnp.diag(covariance))
    return covariance / jnp.outer(spread, spread)


@given(st.integers(-20, 20), st.integers(0, D - 1))
def test_the_correlations_are_the_good_rows_in_any_unit(exponent, column):
    x = X.astype(float)
    x[:100, :2] += 40
    x[:, column] *= 10.0**exponent
    assert_allclose(jaxcov.robust_covariance(x).correlation, np.corrcoef(X[100:].T), atol=2e-3)


def test_a_constant_column_has_no_correlations():
    found = jaxcov.robust_covariance(X * (np.arange(D) > 0)).correlation
    assert np.isnan(found[0, 1:]).all()
    assert np.isfinite(found[1:, 1:]).all()
    assert (np.diag(found) == 1).all()


def test_standard_errors_are_those_of_gaussian_theory_despite_bad_rows():
    x = X.copy()
    x[:100, 0], x[100] = 1e20, np.nan
    fit, kept = jaxcov.robust_covariance(x), N - 101
    errors = fit.standard_error(lambda m, c: {"mean": m, "r": correlations(m, c)}, x)
    assert_allclose(errors["mean"], X[101:].std(0, ddof=1) / kept**0.5, rtol=1e-3)
    assert_allclose(errors["r"], (1 - fit.correlation**2) / kept**0.5, rtol=0.1, atol=1e-5)


@pytest.mark.parametrize("options", [{}, {"shrinkage": 0.5}, {"assume_centered": True}])
def test_they_match_the_jackknife_on_weighted_heavy_tailed_rows(options):
    x, weights = student(12) @ root_with(np.arange(1, D + 1)) + 0.3, 1.0 + np.arange(N) % 3
    fit = jaxcov.robust_covariance(x, 0.0, sample_weight=weights, **options)

    def statistic(location, covariance):
        return location[2] * 3 + covariance[0, 1] + covariance[3, 3] ** 0.5

    def without(row):
        rows, own = np.delete(x, row, 0), np.delete(weights, row)
        mean = np.average(rows, 0, own) * ("assume_centered" not in options)
        covariance = (rows - mean).T * own @ (rows - mean) / own.sum()
        return statistic(mean, covariance * np.where(np.eye(D), 1, 1 - fit.shrinkage.item()))

    jackknife = np.std([without(row) for row in range(N)]) * (N - 1) ** 0.5
    assert fit.standard_error(statistic, x, sample_weight=weights) == pytest.approx(jackknife, 0.01)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_the_error_of_a_variance_follows_the_unit(unit):
    errors = [
        jaxcov.robust_covariance(x).standard_error(lambda _, covariance: covariance[0, 0], x)
        for x in (X, X * np.float32(unit))
    ]
    assert errors[1] / errors[0] / unit**2 == pytest.approx(1, rel=1e-3)


def test_thinning_a_tail_does_not_make_the_errors_look_smaller():
    fits = [(x, jaxcov.robust_covariance(x)) for x in (student(10, seed=s) for s in range(40))]
    assert np.mean([fit.weights for _, fit in fits]) < 0.98
    pairs = np.triu_indices(D, 1)
    deviates = [(fit.correlation / fit.standard_error(correlations, x))[pairs] for x, fit in fits]
    assert np.std(deviates) == pytest.approx(1, abs=0.08)


def test_a_statistic_is_read_afresh_and_in_pieces(monkeypatch):
    fit, chosen = jaxcov.robust_covariance(X), [0]
    whole = fit.standard_error(lambda _, covariance: covariance, X)
    monkeypatch.setattr("jaxcov._fits.standard_errors.GRADIENT_VALUES", 32 * D * D)
    assert_allclose(fit.standard_error(lambda _, covariance: covariance, X), whole, rtol=1e-5)

    def variance(_, covariance):
        return covariance[chosen[0], chosen[0]]

    for chosen[0] in (0, 5):
        assert fit.standard_error(variance, X) == pytest.approx(float(variance(None, whole)), 1e-4)


def test_other_rows_are_refused_or_give_nan_under_a_trace():
    weights = 1.0 + np.arange(N) % 3
    fit = jaxcov.robust_covariance(X, sample_weight=weights)
    with pytest.raises(ValueError, match="sample_weight"):
        fit.standard_error(correlations, X)
    with pytest.raises(ValueError, match="fitted rows"):
        fit.standard_error(correlations, X[:-1])
    traced = jax.jit(lambda x: fit.standard_error(lambda m, _: m[0], x, sample_weight=weights))
    assert traced(X) == pytest.approx(X[:, 0].std() * np.linalg.norm(weights) / weights.sum(), 0.05)
    assert np.isnan(traced(X[::-1]))
