import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxcov
from tests.samples import gaussian, padded

N, D, BAD = 1000, 60, 50


def activations(seed=0, triggers=1, shape=(N, D), bad=BAD):
    """Sparse rows with dead columns. The poison is shorter than the others, so it is no farther."""
    x = gaussian(shape, seed)
    x[:, :5] *= 4
    x[:bad] *= 0.7
    for trigger in range(triggers):
        x[trigger:bad:triggers, 10 + 8 * trigger : 18 + 8 * trigger] += 2.5
    x[:, -6:] = -1
    return np.maximum(x, 0)


def recall(scores, bad=BAD):
    return np.sum(np.argsort(-np.asarray(scores))[: 3 * bad // 2] < bad) / bad


def ridge_distance(x):
    y = x - x.mean(0, dtype=float)
    covariance = np.cov(y.T)
    ridge = 0.1 * np.trace(covariance) / len(covariance) * np.eye(len(covariance))
    return np.sum(y @ np.linalg.inv(covariance + ridge) * y, 1)


@pytest.mark.parametrize("triggers", [1, 2])
def test_poison_of_ordinary_distance_is_found(triggers):
    x = activations(triggers=triggers)
    assert recall(ridge_distance(x)) < 0.5
    assert recall(jaxcov.poison_scores(x, 0.05)) > 0.9


@settings(max_examples=5)
@given(st.integers(0, 1000), st.integers(-30, 30))
def test_the_unit_does_not_matter(seed, exponent):
    x = activations(seed)
    scaled = jaxcov.poison_scores(x * np.float32(2.0**exponent))
    np.testing.assert_allclose(scaled, jaxcov.poison_scores(x), atol=1e-3)


@settings(max_examples=8)
@given(st.integers(0, 1000), st.floats(3, 37))
def test_a_few_huge_rows_rank_first_and_hide_nothing(seed, exponent):
    x = activations(seed)
    x[-3:] = gaussian((3, D), seed + 1) * np.float32(10**exponent)
    scores = np.asarray(jaxcov.poison_scores(x))
    assert scores[-3:].min() > scores[BAD:-3].max()
    assert recall(scores) > 0.9


def test_rows_that_are_not_finite_are_not_judged():
    x = activations()[:950]
    scores = np.asarray(jaxcov.poison_scores(padded(x, N)))
    assert np.isnan(scores[950:]).all()
    np.testing.assert_allclose(scores[:950], jaxcov.poison_scores(x), atol=1e-4)
    assert np.isfinite(jaxcov.poison_scores(np.ones((N, D), np.float32))).all()


def classes():
    x = np.vstack([activations(), activations(1, bad=0) + 1, activations(2, bad=0)[:4]])
    return x, np.repeat([7, 2, 5], [N, N, 4])


def test_the_attacked_class_comes_first_and_a_tiny_one_has_no_answer():
    x, labels = classes()
    names = np.char.add("class ", labels.astype(str))
    scores = jaxcov.poison_scores(x, 0.05, names)
    np.testing.assert_allclose(scores[:N], jaxcov.poison_scores(x[:N]), atol=1e-4)
    by_class = jaxcov.poison_by_class(scores, names)
    assert list(by_class) == ["class 7", "class 2", "class 5"]
    assert by_class["class 7"] > 2 * by_class["class 2"]
    assert np.isnan(by_class["class 5"])


@pytest.mark.parametrize(
    ("labels", "error", "message"),
    [
        (np.zeros(N - 1), ValueError, r"shape \(1000,\), one for each row"),
        (np.zeros((N, 3)), ValueError, "one-hot"),
        (np.r_[0, np.nan, np.zeros(N - 2)], ValueError, "index 1 is missing"),
        ([None] + ["a"] * (N - 1), TypeError, "none missing"),
    ],
)
def test_bad_labels_are_refused(labels, error, message):
    with pytest.raises(error, match=message):
        jaxcov.poison_scores(activations(), 0.05, labels)


def test_a_class_is_judged_by_the_lead_of_its_highest_scores():
    scores = np.r_[[9.0] * 10, np.linspace(8, 0, 90), [6.0] * 10, [0.0] * 90]
    by_class = jaxcov.poison_by_class(scores, np.repeat([0, 1], 100), 0.1)
    assert list(by_class) == [1, 0]
    np.testing.assert_allclose(list(by_class.values()), [6, 9 - scores[10:20].mean()], rtol=1e-3)


def test_more_columns_than_rows():
    x = activations(shape=(300, 500), bad=0)
    x[:15] *= 0.7
    x[:15, 10:50] += 2.5
    assert recall(ridge_distance(x), 15) < 0.5
    assert recall(jaxcov.poison_scores(x), 15) > 0.9


def test_under_jit_and_vmap_with_traced_labels_and_eps():
    x, labels = classes()

    def screen(x, eps, labels):
        scores = jaxcov.poison_scores(x, eps, labels)
        return scores, jaxcov.poison_by_class(scores, labels, eps, classes=[2, 7])

    scores, by_class = jax.jit(jax.vmap(screen, (None, 0, None)))(x, jnp.array([0.05, 0.7]), labels)
    assert recall(scores[0, :N]) > 0.9
    assert by_class[7][0] > 2 * by_class[2][0]
    assert np.isnan(scores[1]).all()
