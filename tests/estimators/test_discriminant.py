import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import log_softmax
from scipy.stats import multivariate_normal

import jaxcov
from jaxcov import Status, robust_discriminant
from tests.samples import SHAPE, gaussian, own_error, root_with, slow

N, D = SHAPE
MEANS = (np.array([[0, 0], [8, 0], [0, 9]]) @ np.eye(2, D)).astype(np.float32)
TRUE = np.arange(N) % 3
X = MEANS[TRUE] + gaussian()
WRONG, GROSS = np.arange(N) < 150, np.arange(N) >= N - 20
LABELS = np.where(WRONG, (TRUE + 1) % 3, TRUE)
both = pytest.mark.parametrize("pooled", [True, False])


@both
def test_wrong_labels_and_gross_rows_are_named_and_do_no_harm(pooled):
    x = np.where(GROSS[:, None], 1e6 * gaussian(seed=1), X)
    fit = robust_discriminant(x, np.array(["a", "b", "c"])[LABELS], pooled=pooled)
    assert_allclose(fit.locations, MEANS, atol=0.15)
    assert np.abs(fit.covariance - np.eye(D)).max() < 0.2
    assert fit.outliers[WRONG | GROSS].all()
    assert fit.outliers[~WRONG & ~GROSS].mean() < 0.005
    assert_array_equal(fit.mislabelled, WRONG)
    assert fit.predict(MEANS).tolist() == ["a", "b", "c"]


@both
@given(st.integers(-10, 10), st.integers(0, 5))
def test_at_eps_zero_it_is_ordinary_discriminant_analysis(pooled, exponent, seed):
    labels, weights = np.random.default_rng(seed).integers(1, 4, (2, N))
    x = (X * labels[:, None] + 100.0 + labels[:, None]) * 10.0**exponent
    fit = robust_discriminant(x, labels, 0.0, pooled=pooled, sample_weight=weights)
    groups = [(x[labels == k], weights[labels == k]) for k in (1, 2, 3)]
    means = [np.average(rows, 0, own) for rows, own in groups]
    covariances = np.array([np.cov(rows.T, aweights=own) for rows, own in groups])
    if pooled:
        freedom = [own.sum() - own @ own / own.sum() for _, own in groups]
        covariances[:] = np.average(covariances, 0, freedom)
    logs = [
        multivariate_normal(mean, covariance).logpdf(x[:50]) + np.log(own.sum())
        for mean, covariance, (_, own) in zip(means, covariances, groups, strict=True)
    ]
    assert_allclose(fit.log_probabilities(x[:50]), log_softmax(logs, 0).T, rtol=1e-3, atol=1e-3)
    offsets = x[:50] - means[1]
    distances = np.sum(offsets @ np.linalg.inv(covariances[1]) * offsets, 1)
    assert_allclose(fit.mahalanobis(x[:50])[:, 1], distances, rtol=1e-3)


def test_a_small_class_survives_bad_rows_that_are_far_only_in_a_narrow_direction():
    root, labels = root_with([1e-4] + [1] * (D - 1)), np.where(np.arange(N) < 140, 2, TRUE % 2)
    noise = gaussian()
    noise[:35, 0] += 300
    fit = robust_discriminant(((MEANS[labels] + noise) @ root).astype(np.float32), labels)
    assert fit.outliers[:35].all()
    assert fit.outliers[35:].mean() < 0.005
    assert own_error(fit.covariance, noise[35:] @ root) < 0.2


def test_binary_columns_and_an_exact_relation_lose_no_rows():
    x = X.copy()
    x[:, 2], x[:, 3], x[:, 4] = X[:, 2] > 2 - TRUE / 2, X[:, 3] > TRUE, X[:, 0] + X[:, 5]
    fit = robust_discriminant(x, TRUE)
    assert fit.outliers.mean() < 0.002
    assert fit.rank == D - 1


def test_a_constant_column_is_ignored_unless_it_tells_the_classes_apart():
    x = gaussian()
    x[:, 0], x[:, 1], x[:, 2] = 0, TRUE == 2, x[:, 2] + 10 * (TRUE == 1)
    fit = robust_discriminant(x, TRUE)
    assert fit.status.has(Status.SINGULAR)
    new = x + 3 * np.eye(D, dtype=np.float32)[0]
    assert_array_equal(fit.predict(new), TRUE)
    assert fit.mahalanobis(new).min() > 1e6


def test_a_column_that_is_constant_in_one_class_does_not_take_over():
    x = X.copy()
    x[:, 2] = (X[:, 2] > 0) & (TRUE > 0)
    fit = robust_discriminant(x, TRUE, pooled=False)
    assert_array_equal(fit.predict(x), TRUE)
    assert not fit.outliers.any()
    assert fit.status.has(Status.SINGULAR)
    assert "'x2': constant" in repr(fit)


@pytest.mark.parametrize("wrong", [60, 120, 190])
def test_wrong_labels_may_outnumber_a_small_class(wrong):
    true, is_wrong = np.where(np.arange(N) < 100, 2, TRUE % 2), np.arange(N) >= N - wrong
    fit = robust_discriminant(MEANS[true] + gaussian(), np.where(is_wrong, 2, true))
    assert_allclose(fit.locations, MEANS, atol=0.35)
    assert_array_equal(fit.mislabelled, is_wrong)


@pytest.mark.parametrize(
    ("shape", "pooled"), [((600, 64), True), ((600, 64), False), slow((3000, 512), True)]
)
def test_embeddings_are_classified_and_strangers_are_far(shape, pooled):
    rng, (n, d) = np.random.default_rng(0), shape
    means, true = 12 * rng.standard_normal((11, d)) / d**0.5, np.arange(n) % 10
    x, new = means[true] + rng.standard_normal((2, n, d))
    labels = np.where(np.arange(n) < n // 20, (true + 1) % 10, true)
    fit = robust_discriminant(x, labels, pooled=pooled, shrinkage="auto")
    assert (fit.predict(new) == true).mean() > 0.99
    assert fit.mislabelled[: n // 20].mean() > 0.9
    known, strange = (fit.mahalanobis(rows).min(1) for rows in (new, new - means[true] + means[10]))
    assert (strange > known).mean() > 0.99


def test_a_small_class_is_named():
    labels = np.where(np.arange(N) < 3, "rare", np.array(["a", "b"])[TRUE % 2])
    fit = robust_discriminant(X, labels)
    assert fit.status.has(Status.TOO_FEW_ROWS)
    assert "too few rows to test in class 'rare'" in repr(fit)
    with pytest.raises(ValueError, match=r"Class 'rare' has too few rows.*shrinkage"):
        robust_discriminant(X, labels, pooled=False)


def test_a_class_without_usable_rows_is_never_predicted():
    fit = robust_discriminant(np.where(TRUE[:, None] == 2, np.nan, X), TRUE)
    assert fit.status.has(Status.TOO_FEW_ROWS)
    assert set(fit.predict(X)) == {0, 1}
    with pytest.raises(ValueError, match="no class at index 1"):
        fit.predict(X[:2] * [[1], [np.nan]])


@pytest.mark.parametrize(
    ("labels", "options", "message"),
    [
        (np.zeros(N), {}, "at least 2 classes"),
        (np.where(WRONG, np.nan, TRUE), {}, "index 0 is missing"),
        (np.ma.masked_equal(TRUE, 1), {}, "index 1 is missing"),
        (TRUE, {"classes": 2}, "label 2 is not among"),
        (TRUE, {"classes": 4}, "Class 3 has too few"),
        (X[:, 0], {}, "use robust_regression"),
        (TRUE[1:], {}, "one for each row"),
    ],
)
def test_wrong_labels_are_refused(labels, options, message):
    with pytest.raises(ValueError, match=message):
        robust_discriminant(X, labels, **options)


@pytest.mark.parametrize("labels", [["a", np.nan], ["a", 1], np.array([0, 1], "M8[ns]")])
def test_labels_of_other_kinds_do_not_pass_for_text_or_numbers(labels):
    labels = labels * (N // 2) if isinstance(labels, list) else np.resize(labels, N)
    with pytest.raises(TypeError, match="numbers or"):
        robust_discriminant(X, labels)


@both
def test_a_classifier_is_stored_whole(tmp_path, pooled):
    x = pd.DataFrame(X).add_prefix("c")
    fit = robust_discriminant(
        x, pd.Categorical.from_codes(LABELS, ["=1", "é", "007"]), pooled=pooled
    )
    fit.save(tmp_path / "classes")
    for copy in jaxcov.load(tmp_path / "classes"), pickle.loads(pickle.dumps(fit)):
        assert repr(copy) == repr(fit)
        assert_array_equal(copy.log_probabilities(x[x.columns[::-1]]), fit.log_probabilities(x))
        assert copy.predict(MEANS).tolist() == ["=1", "é", "007"]
    with pytest.raises(TypeError, match="cannot hold text"):
        jax.jit(fit.predict)(X)


@pytest.mark.parametrize("pooled", [True, slow(False)])
def test_traced_labels_under_jit_vmap_and_grad(pooled):
    def loss(x, labels):
        fit = robust_discriminant(x, labels, pooled=pooled, classes=3)
        return fit.locations[0, 0] + fit.log_probabilities(MEANS[1] / 2)[0], fit

    labels = np.stack([LABELS, LABELS + GROSS * 5])
    gradients, fits = jax.jit(jax.vmap(jax.grad(loss, has_aux=True), (None, 0)))(X, labels)
    assert_allclose(
        fits.locations[0], robust_discriminant(X, LABELS, pooled=pooled).locations, atol=5e-3
    )
    assert fits.status.has(Status.INVALID_ARGUMENT).tolist() == [False, True]
    assert not gradients[0, WRONG].any()
    # Moving all the rows along the first column moves the mean by 1, and the log odds by about −4.
    assert gradients[0, :, 0].sum() == pytest.approx(1 + 4, abs=2)
    new = np.stack([np.vstack([MEANS, np.full(D, np.nan)])] * 2)
    assert jax.jit(lambda fits: fits.predict(new))(fits).tolist() == [[0, 1, 2, -1], [-1] * 4]
    with pytest.raises(ValueError, match="classes=10"):
        jax.eval_shape(robust_discriminant, X, LABELS)
