import numpy as np
from numpy.testing import assert_allclose

import jaxcov
from tests.samples import gaussian

X = gaussian().astype(np.float64) + 3


def test_variances_beyond_float32_come_back_in_the_tables_units():
    units = 2.0 ** np.linspace(-90, 70, X.shape[1]).round()
    fit = jaxcov.robust_covariance(X * units)
    plain = jaxcov.robust_covariance(X)
    assert (fit.status, plain.status) == (jaxcov.Status.OVERFLOW, jaxcov.Status.OK)
    assert_allclose(fit.precise_covariance() / np.outer(units, units), plain.covariance, atol=1e-5)
    assert_allclose(fit.precise_location() / units, plain.location, atol=1e-5)
    assert_allclose(fit.mahalanobis(X * units), plain.mahalanobis(X), rtol=1e-4)
