from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

import jaxcov
from jaxcov import attacks
from jaxcov._estimators import wide
from tests.samples import attacked

ROWS = np.arange(100)
SCORES = wide.ComponentScores(
    pca=SimpleNamespace(outliers=ROWS >= 70),
    distance_within=ROWS.astype(float),
    distance_from=None,
    poison=None,
)


def test_both_tests_together_keep_to_one_budget():
    further, left = wide.further_outliers(SCORES, ROWS < 15, 0.1)
    assert np.flatnonzero(further).tolist() == [95, 96, 97, 98, 99]
    assert 2 * left * 95 == pytest.approx(15)


@pytest.mark.parametrize(("eps", "rows"), [(0, 0), (0.01, 2), (0.145, 29)])
def test_rounding_costs_no_row_of_the_budget(eps, rows):
    further, left = wide.further_outliers(SCORES, ROWS < 0, eps)
    assert further.sum() == rows
    assert 0 <= left < 1e-6


def test_a_fit_that_flags_those_rows_already_is_kept():
    fit, refit = SimpleNamespace(outliers=ROWS >= 70), mock.Mock()
    assert wide.without_further_outliers(fit, None, SCORES, 0.3, refit) is fit
    assert not refit.called


def test_a_large_fit_loses_its_empty_slots_and_keeps_its_scores(monkeypatch):
    x, _ = attacked(attacks.far_cluster)
    fit = jaxcov.robust_covariance(x)
    assert wide.compact(fit) is fit
    monkeypatch.setattr(wide, "LARGE", 1)
    small = wide.compact(fit)
    assert len(small._scorer.rejection.regions.matrices) == 2
    np.testing.assert_array_equal(small.covariance, fit.covariance)
    np.testing.assert_allclose(small.outlier_scores(x), fit.outlier_scores(x), rtol=1e-6)
