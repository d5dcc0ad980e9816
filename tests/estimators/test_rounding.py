"""A direction that the input resolves is resolved in what is returned, or the status says not."""

import functools
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import jaxcov
from jaxcov import Status
from jaxcov._operator.whitening import Whitening, refit, whiten
from jaxcov.sklearn import RobustCovariance
from tests.samples import SHAPE, gaussian, own_error, root_with

N, D = SHAPE
DURATION = np.eye(D)[1] - np.eye(D)[0]
decades = st.floats(-12, 12).map(lambda power: 10**power)


def start_and_end(spread, seed=0, origin=0.0):
    """The second column follows the first by one unit of noise."""
    x = np.random.default_rng(seed).standard_normal(SHAPE)
    x[:, 0] = origin + spread * x[:, 0]
    x[:, 1] += x[:, 0]
    return x


def least_correlation_eigenvalue(covariance):
    covariance = np.asarray(covariance, float)
    spread = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), 1))
    return np.linalg.eigvalsh(covariance / np.outer(spread, spread))[0]


@given(st.floats(0, 6.8), st.integers(0, 100), st.sampled_from([np.float32, np.float64]))
@example(3.5, 0, np.float64)
@example(4.4, 0, np.float32)
def test_a_narrow_direction_is_held_or_reported(decade, seed, dtype):
    x = start_and_end(10**decade, seed).astype(dtype)
    fit, variance = jaxcov.robust_covariance(x, 0.0), np.var(x.astype(float) @ DURATION, ddof=1)
    assert least_correlation_eigenvalue(fit.covariance) > 0
    if fit.status.has(Status.SINGULAR):
        assert (dtype, decade > 5) == (np.float32, True)
        return
    assert DURATION @ fit.precise_covariance() @ DURATION == pytest.approx(variance, rel=0.05)
    assert np.mean(fit.mahalanobis(x)) == pytest.approx(D, rel=0.01)
    shown = DURATION @ np.asarray(fit.covariance, float) @ DURATION
    assert fit.status.has(Status.ILL_CONDITIONED) or shown == pytest.approx(variance, rel=0.05)
    assert decade > 2 or fit.status == Status.OK


@given(st.floats(0, 11), st.integers(0, 100), st.booleans())
def test_eps_zero_is_np_cov_in_every_direction(decades, seed, weighted):
    x = gaussian(seed=seed) @ root_with(np.logspace(0, -decades, D), seed) + 3
    weights = np.random.default_rng(seed).random(N) if weighted else None
    fit = jaxcov.robust_covariance(x, 0.0, sample_weight=weights)
    unroot = np.linalg.inv(np.linalg.cholesky(np.cov(x.T, aweights=weights)))
    assert_allclose(unroot @ fit.precise_covariance() @ unroot.T, np.eye(D), atol=3e-3)


@given(st.lists(decades, min_size=D, max_size=D), decades, st.booleans())
def test_shifts_and_scales_change_nothing_else(scales, shift, skewed):
    x = np.exp(gaussian() / 2, dtype=float) if skewed else gaussian().astype(float)
    x[:100] += 9
    moved = (x + shift) * scales
    fit, other = jaxcov.robust_covariance(x), jaxcov.robust_covariance(moved)
    assert (other.status.name, other.outliers.tolist()) == (fit.status.name, fit.outliers.tolist())
    assert_allclose(
        other.precise_covariance() / np.outer(scales, scales), fit.covariance, atol=1e-3
    )
    assert_allclose(other.precise_location() / scales - shift, fit.location, atol=1e-3)
    assert_allclose(other.mahalanobis(moved), fit.mahalanobis(x), rtol=3e-3)


@given(st.integers(1, D - 1), st.integers(0, 100))
def test_a_singular_covariance_is_not_indefinite(rank, seed):
    rng = np.random.default_rng(seed)
    x = (rng.standard_normal((N, rank)) @ rng.standard_normal((rank, D))).astype(np.float32)
    fit = jaxcov.robust_covariance(x)
    assert fit.rank == rank
    assert least_correlation_eigenvalue(fit.covariance) >= 0
    assert least_correlation_eigenvalue(fit.precise_covariance()) >= 0


def test_a_frame_stays_invertible_as_a_direction_leaves_its_range_and_returns():
    x = gaussian() @ root_with(np.logspace(0, -2, D)).astype(np.float32)
    x[20:, 3] = x[20:, 0] + x[20:, 5]
    identity = jnp.eye(D)
    frame = Whitening(jnp.zeros(D), jnp.ones(D), identity, identity, identity)
    for weights in 4 * [np.arange(N) >= 20] + 4 * [np.ones(N)]:
        frame = refit(frame, whiten(x, frame), jnp.float32(weights), centered=False).whitening
    assert own_error(frame.standard_covariance, x) < 3e-3


def test_a_near_copy_leaves_a_finite_likelihood():
    x = start_and_end(1e9)
    unmixed = np.column_stack([x[:, 0], x @ DURATION, x[:, 2:]])
    scores = [RobustCovariance().fit(rows).score(rows) for rows in (x, unmixed)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-3)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, jnp.float16])
def test_the_rounding_of_a_half_type_is_no_direction(dtype):
    x = (gaussian() - gaussian().mean(1, keepdims=True)).astype(dtype)
    for fit in jaxcov.robust_covariance(jnp.asarray(x)), RobustCovariance().fit(x).result_:
        assert (fit.rank, fit.outliers.sum(), fit.predict_outliers(x).sum()) == (D - 1, 0, 0)
    assert jax.tree.structure(fit) == jax.tree.structure(jaxcov.robust_covariance(gaussian()))


@pytest.mark.parametrize(
    ("convert", "spread"),
    [(np.int64, 3e7), (np.float64, 2e6), (lambda x: jnp.asarray(x, jnp.int32), 3e7)],
)
def test_whole_numbers_are_exact(convert, spread):
    x = np.round(3 * start_and_end(spread / 3))
    x[:20, 1] += 40
    fit = jaxcov.robust_covariance(convert(x))
    assert np.flatnonzero(fit.outliers).tolist() == list(range(20))


def test_values_that_were_float32_keep_its_rounding():
    x = gaussian().copy()
    x[:, 0] = x[:, 1:].sum(1)
    assert jaxcov.robust_covariance(x.astype(float)).rank == D - 1


@pytest.fixture(scope="module")
def refit_and_rows():
    x = start_and_end(1e8, origin=1.7e9)
    return jaxcov.robust_covariance(x), x


def test_a_refit_keeps_its_digits_wherever_it_goes(refit_and_rows):
    fit, x = refit_and_rows
    expected, plain = fit.mahalanobis(x), jaxcov.robust_covariance(gaussian())
    assert expected.mean() == pytest.approx(D, rel=0.01)
    batch = jax.tree.map(lambda *leaves: jnp.stack(leaves), fit, plain)
    both = batch.mahalanobis(np.stack([x, gaussian()]))
    assert_allclose(both[1], plain.mahalanobis(gaussian()), rtol=1e-4)
    for found in (
        both[0],
        jax.device_put(fit).mahalanobis(x),
        jax.jit(lambda fit: fit)(fit).mahalanobis(x),
        jax.lax.cond(True, lambda: fit, lambda: plain).mahalanobis(x),
        pickle.loads(pickle.dumps(jax.device_put(fit))).mahalanobis(x),
    ):
        assert found.dtype == np.float32
        assert_allclose(found, expected, rtol=1e-3)
    assert_allclose(batch.precise_location()[0], fit.precise_location(), rtol=0, atol=1e-4)
    assert not jax.device_put(fit).predict_outliers(x).any()
    gradient = jax.jit(jax.grad(lambda x, fit: fit.mahalanobis(x).sum()))(np.float32(x), fit)
    assert np.isfinite(gradient).all()


def test_under_a_trace_a_refit_is_as_precise_as_float32_rows():
    x = start_and_end(1e5)
    fit = jaxcov.robust_covariance(x)
    assert fit._precise._offset.dtype == np.float64
    rows = jnp.asarray(x[:64], jnp.float32).reshape(2, 2, 16, -1)
    scanned = functools.partial(jax.lax.map, fit.mahalanobis)
    expected = fit.mahalanobis(x[:64]).reshape(2, 2, 16)
    for mapped in (
        jax.vmap(jax.vmap(jax.jit(fit.mahalanobis))),
        jax.vmap(scanned),
        functools.partial(jax.jit(jaxcov.CovarianceFit.mahalanobis), fit),
        fit.mahalanobis,
    ):
        assert_allclose(mapped(rows), expected, rtol=0.02)
    assert_allclose(jax.jit(fit.p_values)(rows), fit.p_values(rows), atol=0.01)


def test_a_refit_fills_cells_to_the_noise(refit_and_rows):
    fit, x = refit_and_rows
    for each in fit, jax.device_put(fit):
        assert np.abs(each.impute(np.where(DURATION > 0, np.nan, x)) @ DURATION).max() < 0.5


def test_a_refit_that_float32_cannot_show_says_so(refit_and_rows):
    x = refit_and_rows[1] * 1e15
    fit = jaxcov.robust_covariance(x)
    assert fit.status.has(Status.OVERFLOW)
    assert np.isfinite(fit.precise_covariance()).all()
    assert fit.mahalanobis(x).mean() == pytest.approx(D, rel=0.01)


def test_weights_that_underflow_make_no_outliers():
    fit = jaxcov.robust_covariance(gaussian(), sample_weight=0.94 ** np.arange(N))
    assert (fit.outliers.sum() <= 5, fit._weightless_rows) == (True, 0)


@pytest.mark.parametrize("estimate", [jaxcov.robust_mean, lambda x: jaxcov.robust_pca(x, 2)])
def test_a_buffer_may_be_refilled_after_the_call(estimate):
    memory = np.empty(2048 * D + 16, np.float32)
    buffer = memory[-memory.ctypes.data % 64 // 4 :][: 2048 * D].reshape(2048, D)
    fits = []
    for shift in range(8):
        buffer[:] = gaussian((2048, D)) + shift
        fits.append(estimate(buffer))
    assert_allclose([fit.location.mean() for fit in fits], range(8), atol=0.05)


ANSWERS = """
def answers(fit, x):
    if hasattr(fit, "components"):
        return fit.distance_from(x), fit.precise_location() - x[0]
    return fit.mahalanobis(x), fit.outlier_scores(x), fit.precise_location() - x[0]
"""
OPEN = f"""
import functools
import pickle, sys, numpy as np, jaxcov
{ANSWERS}
for path, fit, x, expected in pickle.load(sys.stdin.buffer):
    for each in fit, jaxcov.load(path):
        for found, value in zip(answers(each, x), expected):
            np.testing.assert_allclose(found, value, rtol=1e-4, atol=1e-4)
"""


@pytest.mark.parametrize("made_in_float64", [True, False])
def test_a_stored_fit_answers_alike_under_the_other_setting(made_in_float64, tmp_path):
    exec(ANSWERS, scope := {})
    x, cases = start_and_end(1e4, origin=1e12), []
    with jax.enable_x64(made_in_float64):
        for fit in jaxcov.robust_covariance(x), jaxcov.robust_pca(x, 1):
            fit.save(path := tmp_path / type(fit).__name__)
            cases.append((path, fit, x, jax.device_get(scope["answers"](fit, x))))
        stored = pickle.dumps(cases)
    setting = f"import jax; jax.config.update('jax_enable_x64', {not made_in_float64})"
    done = subprocess.run([sys.executable, "-c", setting + OPEN], input=stored, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()[-2000:]


def test_a_float64_fit_passes_through_float32_whole(tmp_path):
    with jax.enable_x64(True):
        fit = jax.device_get(jaxcov.robust_covariance(gaussian().astype(float)))
    fit.save(tmp_path / "first")
    jaxcov.load(tmp_path / "first").save(tmp_path / "second")
    with np.load(tmp_path / "first") as first, np.load(tmp_path / "second") as second:
        for name in first:
            assert_array_equal(first[name], second[name], strict=True)
