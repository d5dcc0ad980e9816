from unittest import mock

import numpy as np
from numpy.testing import assert_allclose

import jaxcov
from jaxcov._estimators.overflow import fit_in_range
from tests.samples import gaussian

X = gaussian().astype(np.float64) + 3


def test_variances_beyond_float32_come_back_in_the_tables_units():
    units = 2.0 ** np.linspace(-90, 70, X.shape[1]).round()
    assert jaxcov.robust_covariance(X * units).status.has(jaxcov.Status.OVERFLOW)
    fit = fit_in_range(jaxcov.robust_covariance, X * units, centered=False)
    plain = jaxcov.robust_covariance(X)
    assert fit.status == plain.status
    assert_allclose(fit.covariance / np.outer(units, units), plain.covariance, atol=1e-5)
    assert_allclose(fit.precise_location() / units, plain.location, atol=1e-5)
    assert_allclose(fit.mahalanobis(X * units), plain.mahalanobis(X), rtol=1e-4)


def test_a_table_in_range_is_fitted_once():
    estimate = mock.Mock(wraps=jaxcov.robust_covariance)
    fit_in_range(estimate, X, centered=False)
    assert estimate.call_count == 1
