import dataclasses
import pickle
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxcov
from jaxcov import Status, attacks
from tests.samples import attacked, gaussian, padded, root_with

X = gaussian()
ESTIMATORS = [
    "robust_covariance",
    "robust_covariance_additive",
    "robust_covariance_crude",
    "robust_mean",
]


@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize(
    ("arguments", "error", "cause"),
    [
        ({"x": X[:, 0]}, ValueError, r"shape \(rows, columns\)"),
        ({"x": X[None]}, ValueError, "vmap"),
        ({"x": X[:0]}, ValueError, "empty"),
        ({"x": [[1, 2], [3]]}, ValueError, "same length"),
        ({"x": X.astype(complex)}, TypeError, "complex"),
        ({"x": [["1", "2"]]}, TypeError, "real numbers"),
        ({"x": pd.DataFrame({"a": [1], "name": ["2"]})}, TypeError, "column 'name'"),
        ({"x": None}, TypeError, "NoneType"),
        ({"eps": 0.5}, ValueError, r"eps must be a fraction in \[0, 0.5\)"),
        ({"eps": -0.1}, ValueError, "eps"),
        ({"eps": float("nan")}, ValueError, "eps"),
        ({"eps": "0.1"}, TypeError, "eps"),
        ({"eps": jnp.array([0.1, 0.2])}, ValueError, "scalar"),
        ({"key": 3}, TypeError, "key"),
        ({"solver": jaxcov.Filter}, TypeError, "solver"),
    ],
)
def test_bad_arguments_name_their_cause(estimator, arguments, error, cause):
    with pytest.raises(error, match=cause):
        getattr(jaxcov, estimator)(**{"x": X} | arguments)


@pytest.mark.parametrize(
    ("function", "options"),
    [
        (jaxcov.robust_covariance, {"x": X, "model": "t"}),
        (jaxcov.robust_covariance, {"x": X, "shrinkage": 2}),
        (jaxcov.robust_mean, {"x": X, "sigma": 0}),
        (jaxcov.robust_mean, {"x": X, "tau": -1}),
        (jaxcov.Filter, {"max_rounds": 0}),
        (jaxcov.Filter, {"starts": -1}),
        (jaxcov.PrimalDual, {"sketch": 1.5}),
        (jaxcov.PrimalDual, {"tolerance": 1.0}),
    ],
)
def test_bad_options_are_named(function, options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        function(**options)


def test_missing_values_of_pandas_and_masked_arrays_count_as_nan():
    frame = pd.DataFrame(X).astype("Float64")
    frame.iloc[0, 0] = pd.NA
    masked = np.ma.masked_array(X, np.arange(X.size).reshape(X.shape) == 0)
    for table in (frame, masked):
        fit = jaxcov.robust_covariance(table)
        assert (fit.nonfinite_rows, fit.weights[0]) == (1, 0)


@pytest.mark.parametrize("dtype", [jnp.float16, jnp.bfloat16, jnp.int32, jnp.int8])
def test_narrow_types_are_computed_in_float32(dtype):
    x = jnp.asarray(10 * X).astype(dtype)
    fit = jaxcov.robust_covariance(x)
    assert fit.covariance.dtype == fit.mahalanobis(x).dtype == jnp.float32
    np.testing.assert_allclose(fit.covariance, np.cov(np.asarray(x, float).T), atol=1e-3)


def test_the_members_agree_with_the_covariance():
    x, bad = attacked(attacks.hidden_direction)
    x = (x @ root_with(np.geomspace(1, 100, 8)) + 3).astype(np.float32)
    fit = pickle.loads(pickle.dumps(jaxcov.robust_covariance(x)))
    covariance = np.asarray(fit.covariance, float)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), (x - fit.location).T).T
    np.testing.assert_array_equal(covariance, covariance.T)
    np.testing.assert_allclose(fit.precision @ covariance, np.eye(8), atol=1e-4)
    np.testing.assert_allclose(fit.whiten(x), whitened, atol=1e-3)
    np.testing.assert_allclose(fit.mahalanobis(x), (whitened**2).sum(1), rtol=1e-4)
    assert fit.mahalanobis(x[0]).shape == ()
    assert np.median(np.abs(fit.direction_scores(x)[bad])) > 3
    eigenvalue, _, sensitivity = fit.certificate
    assert sensitivity == pytest.approx(np.sqrt(eigenvalue / 9))
    with pytest.raises(ValueError, match=r"shape \(\.\.\., 8\)"):
        fit.whiten(x[:, :3])
    with pytest.raises(dataclasses.FrozenInstanceError):
        fit.covariance = 0


@pytest.mark.parametrize("size", [20, 1e300])
def test_contributions_blame_the_column_that_was_changed(size):
    x = X.astype(float) * np.geomspace(1e-3, 1e3, 8)
    x[0, 2] = size * x[:, 2].std()
    shares = np.asarray(jaxcov.robust_covariance(x).contributions(x))
    np.testing.assert_allclose(shares.sum(1), 1, rtol=1e-5)
    assert shares.min() >= 0
    assert shares[0, 2] > 0.9


def test_the_summary_is_short():
    text = str(jaxcov.robust_covariance(attacked(attacks.far_cluster)[0]))
    assert len(text.splitlines()) == 5
    assert all(
        part in text for part in ["2000 rows, 8 columns", "200 rows", "holds", "off by", "OK"]
    )


def test_the_summary_leaves_padding_out_of_the_weight_removed():
    x = padded(attacked(attacks.far_cluster, (500, 8))[0])
    text = str(jaxcov.robust_covariance(x))
    assert "50 rows; 10.0% of the weight removed; 1500 more not finite" in text


@pytest.mark.parametrize(
    ("finding", "eigenvalue", "verdict"),
    [
        (Status.SINGULAR, 2.0, "holds"),
        (Status.NOT_CERTIFIED, 4.0, "fails"),
        (
            Status.TOO_MANY_OUTLIERS | Status.SINGULAR,
            2.0,
            "does not count, because of TOO_MANY_OUTLIERS",
        ),
        (
            Status.NOT_GAUSSIAN | Status.NOT_CERTIFIED,
            4.0,
            "does not apply, as the rows are not Gaussian",
        ),
    ],
)
def test_the_summary_says_why_there_is_no_certificate(finding, eigenvalue, verdict):
    fit = jaxcov.robust_covariance(X)
    certificate = fit.certificate._replace(eigenvalue=eigenvalue, threshold=3.0)
    fit = dataclasses.replace(fit, status=Status(jnp.int32(finding)), certificate=certificate)
    assert f"certificate  {verdict}: top eigenvalue" in str(fit)


def test_the_summary_says_when_the_table_is_too_short_for_the_test():
    x = gaussian()
    assert "so few rows" not in str(jaxcov.robust_covariance(x))
    x[200:] = np.nan
    assert "holds, but with so few rows" in str(jaxcov.robust_covariance(x))


def test_a_clean_skewed_table_has_one_finding_in_its_name():
    status = jaxcov.robust_covariance(np.exp(0.4 * gaussian())).status
    assert status.name == "NOT_GAUSSIAN"
    assert status == Status.NOT_GAUSSIAN


def test_advice_is_given_once():
    findings = Status.TOO_MANY_OUTLIERS | Status.NOT_CERTIFIED
    assert Status(jnp.int32(findings)).message.count('model="general"') == 1


def test_a_status_is_a_set_of_findings():
    status = Status(jnp.array([0, Status.SINGULAR | Status.NONFINITE_ROWS]))
    assert (status == Status.OK).tolist() == [True, False]
    assert status.has(Status.SINGULAR).tolist() == [False, True]
    assert (status[0].name, status[1].name) == ("OK", "SINGULAR|NONFINITE_ROWS")
    assert (bool(status[0]), bool(status[1])) == (False, True)
    with pytest.raises(TypeError, match=r"Status\.SINGULAR"):
        status.has("SINGULAR")
    messages = {Status(jnp.int32(finding)).message for finding in type(Status.OK)}
    assert len(messages - {""}) == len(type(Status.OK))


def test_importing_is_light_and_changes_no_setting():
    program = (
        "import sys, jax; before = dict(jax.config.values); from jaxcov import *\n"
        "assert before.items() <= jax.config.values.items()\n"
        "print(sorted({'pandas', 'matplotlib', 'sklearn'} & set(sys.modules)))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "[]\n"


@pytest.mark.parametrize("estimator", [jaxcov.robust_covariance, jaxcov.robust_covariance_additive])
def test_a_covariance_that_memory_cannot_hold_is_refused_at_once(estimator):
    with pytest.raises(ValueError, match=r"1,000,000 columns needs at least .* robust_pca"):
        estimator(np.zeros((2, 10**6), np.float32))
