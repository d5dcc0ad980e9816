import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal
from sklearn.covariance import EmpiricalCovariance
from sklearn.decomposition import PCA
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator, parametrize_with_checks

import jaxcov
from jaxcov.sklearn import (
    RobustCovariance,
    RobustDiscriminantAnalysis,
    RobustLinearRegression,
    RobustOutlierDetector,
    RobustPCA,
)

pytestmark = pytest.mark.usefixtures("padded_alike")

ROOT = np.array([[2, 0, 0], [1, 1, 0], [0, -1, 0.5]])
CLEAN = np.random.default_rng(0).normal(size=(480, 3)) @ ROOT.T + [5, -3, 100]
BAD = np.arange(480) % 16 == 0
X = np.where(BAD[:, None], CLEAN + np.array([0, 30, 0]), CLEAN)
LABELS = np.where(BAD, -1, 1)


def expected_failures(estimator):
    """Two checks want an outlier in a table that has none, unless a share is asked for."""
    reason = 'contamination="auto" flags no row of a clean table'
    is_auto = getattr(estimator, "contamination", None) == "auto"
    return dict.fromkeys(["check_outliers_train", "check_outliers_fit_predict"] * is_auto, reason)


# The checks' toy tables are not Gaussian, and the estimators rightly say so.
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:fit keeps no rows")
@parametrize_with_checks(
    [
        RobustCovariance(),
        RobustOutlierDetector(),
        RobustPCA(),
        RobustLinearRegression(),
        RobustDiscriminantAnalysis(),
    ],
    expected_failed_checks=expected_failures,
)
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("ignore:fit keeps no rows")
@pytest.mark.parametrize("kind", [RobustCovariance, RobustOutlierDetector])
def test_scikit_learns_own_checks_under_the_gaussian_model(kind):
    estimator = kind(model="gaussian")
    check_estimator(estimator, on_skip=None, expected_failed_checks=expected_failures(estimator))


def test_attributes_are_those_of_the_good_rows():
    estimator = RobustCovariance().fit(X)
    assert_allclose(estimator.covariance_, np.cov(X[~BAD].T), rtol=0.05, atol=0.05)
    assert_allclose(estimator.location_, X[~BAD].mean(axis=0), atol=0.05)
    assert_allclose(estimator.precision_ @ estimator.covariance_, np.eye(3), atol=1e-4)
    assert not estimator.support_[BAD].any()
    assert estimator.support_[~BAD].mean() > 0.98
    centred = X - estimator.location_
    distances = np.einsum("ij,jk,ik->i", centred, estimator.precision_, centred)
    assert_allclose(estimator.dist_, distances, rtol=1e-3, atol=1e-4)
    assert_array_equal(estimator.mahalanobis(X[:7]), estimator.dist_[:7])


def test_padding_leaves_no_trace():
    result = RobustCovariance().fit(X).result_
    assert result.status == jaxcov.Status.OK
    assert (result.nonfinite_rows, result.outliers.shape) == (0, (480,))
    assert_allclose(
        RobustCovariance(eps=0).fit(CLEAN).covariance_, np.cov(CLEAN.T), rtol=1e-4, atol=1e-5
    )


def test_rows_with_nan_are_left_out():
    x = np.vstack([X, [np.nan, 0, 0], [0, np.inf, 0]])
    detector = RobustOutlierDetector().fit(x)
    assert detector.result_.nonfinite_rows == 2
    assert detector.result_.status.has(jaxcov.Status.NONFINITE_ROWS)
    assert_array_equal(detector.predict(x[-2:]), [-1, -1])
    assert_allclose(detector.covariance_, RobustCovariance().fit(X).covariance_, atol=0.02)
    with pytest.raises(ValueError, match="at least 2 rows"):
        detector.fit(x[-3:])


def test_score_is_the_gaussian_log_likelihood():
    estimator = RobustCovariance(store_precision=False).fit(X)
    assert estimator.precision_ is None
    expected = multivariate_normal(estimator.location_, estimator.covariance_).logpdf(CLEAN).mean()
    assert estimator.score(CLEAN) == pytest.approx(expected, abs=1e-3)
    units = np.array([1e-7, 1, 1e7])
    assert RobustCovariance().fit(X * units).score(CLEAN * units) == pytest.approx(
        expected, abs=0.01
    )


def test_score_on_a_singular_covariance():
    x = np.column_stack([CLEAN[:, :2], CLEAN[:, :2].sum(axis=1)])
    estimator = RobustCovariance(eps=0).fit(x)
    expected = multivariate_normal(x.mean(axis=0), np.cov(x.T), allow_singular=True).logpdf(x)
    assert estimator.score(x) == pytest.approx(expected.mean(), abs=1e-3)


def test_feature_names():
    frame = pd.DataFrame(X, columns=["a", "b", "c"])
    detector = RobustOutlierDetector(contamination=0.05).fit(frame)
    assert detector.feature_names_in_.tolist() == ["a", "b", "c"]
    with pytest.raises(ValueError, match="feature names"):
        detector.mahalanobis(frame[["b", "a", "c"]])


def test_the_evidence_decides_how_many_rows_are_flagged():
    assert (RobustOutlierDetector().fit_predict(CLEAN) == -1).mean() <= 0.01
    predicted = RobustOutlierDetector().fit_predict(X)
    assert (predicted[BAD] == -1).all()
    assert (predicted[~BAD] == -1).mean() <= 0.01
    assert (RobustOutlierDetector(contamination=0.25).fit_predict(X) == -1).sum() == 120


def test_without_evidence_no_row_is_flagged():
    x = np.random.default_rng(0).uniform(size=(480, 3))
    assert (RobustOutlierDetector().fit_predict(x) == 1).all()


def test_a_short_clean_table_raises_few_false_alarms_on_new_rows():
    rng, shares = np.random.default_rng(0), []
    for _ in range(40):
        detector = RobustOutlierDetector().fit(rng.normal(size=(30, 3)))
        shares.append((detector.predict(rng.normal(size=(480, 3))) == -1).mean())
    assert np.median(shares) == 0 <= np.mean(shares) <= 0.01


@pytest.mark.parametrize("share", [0.02, 0.05, 0.3])
def test_equal_scores_share_a_verdict_near_the_share_asked_for(share):
    x = np.random.default_rng(0).poisson(0.3, (500, 3))
    detector = RobustOutlierDetector(contamination=share).fit(x)
    flagged, scores = detector.predict(x) == -1, detector.score_samples(x)
    assert flagged.tolist() == (detector.decision_function(x) < 0).tolist()
    possible = np.sum(scores[:, None] <= scores, 0)
    assert abs(flagged.sum() - 500 * share) == abs(possible - 500 * share).min()


def test_a_point_mass_is_flagged_whole_even_if_it_exceeds_the_share():
    x = np.random.default_rng(0).standard_normal((500, 3))
    x[:60] = 9
    flagged = RobustOutlierDetector(contamination=0.05).fit_predict(x) == -1
    assert np.flatnonzero(flagged).tolist() == list(range(60))


def test_a_table_of_flags_has_no_outlier():
    flags = np.random.default_rng(0).integers(0, 2, (500, 3))
    assert (RobustOutlierDetector().fit_predict(flags) == 1).all()


def test_a_small_weighted_fit_keeps_its_names():
    frame = pd.DataFrame(X[:10], columns=list("abc"))
    fitted = RobustOutlierDetector().fit(frame, sample_weight=np.arange(1, 11))
    assert fitted.result_.columns == ("a", "b", "c")


@pytest.mark.parametrize("kind", [RobustCovariance, RobustOutlierDetector])
def test_metadata_is_routed(kind):
    weights = np.linspace(0.1, 1, len(X))
    with sklearn.config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(kind().set_fit_request(sample_weight=True))
        routed = pipeline.fit(X, sample_weight=weights)[-1].covariance_
    np.testing.assert_array_equal(routed, kind().fit(X, sample_weight=weights).covariance_)


def test_rows_that_are_not_gaussian_give_no_warning():
    assert RobustCovariance().fit(np.exp(CLEAN - [5, -3, 100]) ** 0.3).result_.model == "general"


def test_too_much_corruption_warns():
    with pytest.warns(ConvergenceWarning, match=r"eps=0\.0\d removes them"):
        RobustCovariance(eps=0.01).fit(X)


@pytest.mark.parametrize(
    "options", [{"eps": 0.5}, {"model": "t"}, {"solver": "filter"}, {"contamination": 0}]
)
def test_bad_parameters_are_named(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        RobustOutlierDetector(**options).fit(X)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_grid_search_over_a_pipeline_pickles():
    pipeline = make_pipeline(StandardScaler(), RobustOutlierDetector(solver=jaxcov.Filter()))
    search = GridSearchCV(pipeline, {"robustoutlierdetector__eps": [0.0, 0.1]}, cv=3).fit(X, LABELS)
    assert search.best_params_ == {"robustoutlierdetector__eps": 0.1}
    restored = pickle.loads(pickle.dumps(search))
    assert_array_equal(restored.decision_function(X), search.decision_function(X))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_grid_search_by_the_likelihood_of_clean_rows():
    pipeline = make_pipeline(StandardScaler(), RobustCovariance())
    folds = [(np.arange(320), 320 + np.flatnonzero(~BAD[320:]))]
    search = GridSearchCV(pipeline, {"robustcovariance__eps": [0.0, 0.1]}, cv=folds).fit(X)
    assert search.best_params_ == {"robustcovariance__eps": 0.1}


def test_discriminant_analysis_survives_poison():
    classes = np.arange(960) < 480  # so each has the shape of the other tests' table
    clean = np.random.default_rng(0).normal(size=(960, 3)) @ ROOT.T + np.outer(classes, [0, 3, 0])
    poisoned = clean + np.outer(np.tile(BAD, 2) * (-1.0) ** (np.arange(960) // 32), [0, 40, 0])

    def accuracy(covariance):
        model = LinearDiscriminantAnalysis(solver="lsqr", covariance_estimator=covariance)
        return model.fit(poisoned, classes).score(clean, classes)

    assert accuracy(RobustCovariance()) > 0.95 > 0.8 > accuracy(EmpiricalCovariance())


def test_robust_components_are_those_of_the_good_rows():
    frame = pd.DataFrame(X, columns=list("abc"))
    ours, theirs = RobustPCA(2).set_output(transform="pandas").fit(frame), PCA(2).fit(X[~BAD])
    assert abs(PCA(2).fit(X).components_[0] @ theirs.components_[0]) < 0.7
    assert_allclose(ours.components_, theirs.components_, atol=0.02)
    assert_allclose(ours.explained_variance_ratio_, theirs.explained_variance_ratio_, atol=0.01)
    assert not ours.support_[BAD].any()
    coordinates = ours.transform(frame)
    assert list(coordinates) == ["robustpca0", "robustpca1"]
    assert_allclose(coordinates, ours.result_.transform(X), atol=1e-3)
    restored = theirs.inverse_transform(theirs.transform(X))
    assert_allclose(ours.inverse_transform(coordinates)[~BAD], restored[~BAD], atol=0.1)
    with pytest.raises(ValueError, match="n_components=4 must be at most 3"):
        RobustPCA(4).fit(X)


def test_copies_of_the_training_rows_raise_no_false_alarms():
    rng = np.random.default_rng(0)
    x, new = rng.normal(size=(20, 30)), rng.normal(size=(30, 30))
    x[3] *= 5
    detector = RobustOutlierDetector().fit(np.vstack([x, x]))
    assert np.flatnonzero(~detector.support_).tolist() == [3, 23]
    assert (detector.predict(new) == -1).mean() < 0.1


@pytest.mark.parametrize("weight", [-1, np.nan])
def test_the_detector_names_a_bad_weight_among_copies(weight):
    weights = np.where(np.arange(12) == 7, weight, 1)
    with pytest.raises(ValueError, match="at index 7"):
        RobustOutlierDetector().fit(np.vstack([CLEAN[:6]] * 2), sample_weight=weights)
