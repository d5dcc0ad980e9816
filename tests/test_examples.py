import numpy as np
import pytest

import jaxcov
from examples import (
    backdoor,
    decaying_returns,
    monte_carlo,
    poisoned_regression,
    two_processes,
    whitening_layer,
)
from tests.samples import optimised


@pytest.mark.slow
def test_the_whitening_layer_trains_through_poison_and_resumes(monkeypatch):
    monkeypatch.setattr(whitening_layer, "train_step", optimised(whitening_layer.train_step))
    plain, robust, resumed = whitening_layer.main()
    assert plain < 0.7 < 0.93 < robust == resumed


def test_robust_aggregation_saves_the_regression():
    plain, robust = poisoned_regression.main(rows=200, steps=80)
    assert robust < 0.2 < 2 < plain


@pytest.mark.slow
def test_the_sweep_beats_the_sample_covariance_at_every_eps():
    plain, robust = monte_carlo.main(rows=1000, columns=4, trials=3).T
    assert (robust < plain / 2).all()


@pytest.mark.slow
def test_two_processes_agree_with_one(monkeypatch):
    monkeypatch.setenv("XLA_FLAGS", "--xla_backend_optimization_level=0")
    results = two_processes.main(rows=1000)
    fit = jaxcov.robust_covariance(np.vstack([two_processes.load_rows(i, 1000) for i in (0, 1)]))
    for result, outliers in zip(results, (125, 0), strict=True):
        np.testing.assert_allclose(result["covariance"], fit.covariance, atol=1e-5)
        assert result["own_outliers"] == pytest.approx(outliers, abs=2)


def test_decay_and_the_defence_need_each_other():
    errors = decaying_returns.main()
    assert errors["both"] < 0.6 * min(errors["decay alone"], errors["jaxcov alone"])


@pytest.mark.slow
def test_dropping_the_suspects_closes_the_backdoor():
    results = backdoor.main()
    assert results["suspected class"] == backdoor.TARGET
    assert results["attack's success after"] < 0.1 < 0.9 < results["attack's success before"]
    assert results["accuracy after"] > 0.97
