import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcov
from jaxcov import attacks
from tests.samples import KEY, SOLVERS, attacked, gaussian, own_error, padded

FIXED = [getattr(attacks, name) for name in attacks.__all__ if name not in ("Corrupted", "learned")]


@settings(max_examples=80)
@given(
    st.sampled_from(FIXED),
    st.sampled_from([0.01, 0.05, 0.1]),
    st.integers(0, 1000),
    st.sampled_from(SOLVERS),
)
def test_it_covers_the_error_under_every_attack(attack, eps, seed, solver):
    x, bad = attacked(attack, eps=eps, seed=seed)
    fit = jaxcov.robust_covariance(x, eps, solver=solver)
    assert own_error(fit.covariance, x[~bad]) <= fit.error_bound
    assert fit.error_bound < np.inf or not fit.certified


def test_it_covers_an_adversary_who_takes_out_the_tails():
    x = gaussian()
    truth = x.copy()
    x[np.argsort(-np.abs(x[:, 0]))[:40]] = gaussian((40, 8), 1) * 0.9
    fit = jaxcov.robust_covariance(x, 0.02)
    assert 0.1 < own_error(fit.covariance, truth) <= fit.error_bound < 0.5


@given(st.sampled_from(FIXED), st.integers(0, 1000))
def test_under_the_general_model_it_assumes_no_shape(attack, seed):
    x, bad = map(np.asarray, attack(KEY, np.exp(0.3 * gaussian(seed=seed)), 0.02))
    fit = jaxcov.robust_covariance(x, 0.02, model="general")
    # The rows that were removed may have been good ones.
    for good in (x[~bad], x):
        assert own_error(fit.covariance, good) <= fit.error_bound + 1e-4


def test_it_grows_with_eps_until_nothing_can_be_said():
    bounds = [
        float(jaxcov.robust_covariance(gaussian(), eps).error_bound) for eps in (0, 0.02, 0.1, 0.3)
    ]
    assert 0 == bounds[0] < 0.2 < bounds[1] < 0.5 < bounds[2] < 2 < bounds[3] == np.inf


def test_it_counts_the_shrinkage():
    x = gaussian() + gaussian((2000, 1), 1)
    fit = jaxcov.robust_covariance(x, 0.01, shrinkage=0.5)
    assert 1 < own_error(fit.covariance, x) <= fit.error_bound < np.inf


@pytest.mark.parametrize(
    ("x", "eps", "why"),
    [
        (padded(gaussian((10, 8))), 0.1, "so few rows"),
        (gaussian(), 0.3, "could hide"),
        (attacked(attacks.far_cluster)[0], 0.01, "more than eps"),
        (np.nan * gaussian(), 0.1, "failed"),
    ],
)
def test_the_summary_says_why_there_is_none(x, eps, why):
    fit = jaxcov.robust_covariance(x, eps)
    assert fit.error_bound == np.inf
    assert why in str(fit)
