"""The settings and transformations that JAX users work under."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov import attacks
from jaxcov._runtime import padding
from tests.samples import SOLVERS, attacked, gaussian

X = jnp.asarray(attacked(attacks.far_cluster)[0])
SKEWED = jnp.asarray(np.exp(0.4 * gaussian()))
ESTIMATORS = [jaxcov.robust_covariance, jaxcov.robust_covariance_additive, jaxcov.robust_mean]
MESH = jax.make_mesh((2,), ("b",), axis_types=(jax.sharding.AxisType.Auto,))


def mapped(function):
    specs = {"mesh": MESH, "in_specs": jax.P("b"), "out_specs": jax.P("b")}
    return jax.jit(jax.shard_map(lambda x: function(x[0])[None], **specs))


def test_shard_map_gives_each_table_its_own_fit_and_gradient():
    def slope(x):
        return jax.grad(lambda x: jaxcov.robust_covariance(x).covariance.trace())(x)

    for x, found in zip(
        (X, SKEWED), np.asarray(mapped(slope)(jnp.stack([X, SKEWED]))), strict=True
    ):
        fit = jaxcov.robust_covariance(x)
        expected = 2 * fit.weights[:, None] * (x - fit.location) / (fit.weights.sum() - 1)
        np.testing.assert_allclose(found, expected, atol=1e-5)


@pytest.mark.parametrize("estimator", ESTIMATORS[1:])
def test_shard_map_takes_the_other_estimators_and_solver(estimator):
    program = mapped(lambda x: estimator(x, solver=SOLVERS[1]).location)
    assert "psum" not in str(program.trace(jnp.stack([X, X])).jaxpr)


@pytest.mark.parametrize("shrinkage", [0.0, 0.3])
def test_the_gradient_in_shrinkage(shrinkage):
    assert float(SLOPE(shrinkage)) == pytest.approx(
        -float(jaxcov.robust_covariance(X[:10]).covariance[0, 1]), rel=1e-3
    )


SLOPE = jax.jit(jax.grad(lambda s: jaxcov.robust_covariance(X[:10], shrinkage=s).covariance[0, 1]))


def test_vmap_over_the_tolerance():
    def location(solver):
        return jaxcov.robust_mean(X, solver=solver).location

    solvers = jaxcov.PrimalDual(tolerance=jnp.array([0.01, 0.05]))
    assert jax.eval_shape(jax.vmap(location), solvers).shape == (2, 8)


@pytest.mark.parametrize("x", [X, SKEWED])
def test_strict_promotion_and_no_implicit_transfer(x):
    expected = jaxcov.robust_covariance(x)
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.transfer_guard("disallow"),
    ):
        fit = jaxcov.robust_covariance(x)
        members = [
            fit.covariance,
            fit.outliers,
            fit.certified,
            fit.precision,
            fit.predict_outliers(x),
            fit.impute(x),
        ]
        mean = jaxcov.robust_mean(x, sigma=2.0)
    np.testing.assert_array_equal(members[0], expected.covariance)
    np.testing.assert_array_equal(members[1], expected.outliers)
    assert np.abs(mean.location - fit.location).max() < 0.1


def test_an_exported_function_that_returns_a_fit_serialises():
    exported = jax.export.export(jax.jit(lambda x: jaxcov.robust_covariance(x)))(X[:10])
    fit, expected = (
        jax.export.deserialize(exported.serialize()).call(X[:10]),
        jaxcov.robust_covariance(X[:10]),
    )
    np.testing.assert_allclose(fit.mahalanobis(X[:10]), expected.mahalanobis(X[:10]), rtol=1e-3)
    assert fit.status == expected.status


@pytest.mark.parametrize("x", [np.asarray(X), np.asarray(SKEWED, float), X])
def test_another_number_of_rows_compiles_nothing(x):
    def use(x):
        fit = jaxcov.robust_covariance(x)
        values = [
            fit.weights,
            fit.outliers,
            fit.mahalanobis(x),
            fit.outlier_scores(x),
            fit.whiten(x),
        ]
        assert {len(value) for value in values} == {len(x)}
        return fit

    tables = [x[:1999], x[:1501]]
    use(tables[0])
    with jax.no_tracing():
        fit = use(tables[1])
    assert (fit.nonfinite_rows, fit.status.has(jaxcov.Status.NONFINITE_ROWS)) == (0, False)


def test_rows_are_padded_on_an_accelerator_without_a_transfer_or_a_nan(monkeypatch):
    x = jax.device_put(gaussian())
    expected = jaxcov.robust_covariance(x, model="gaussian")
    monkeypatch.setattr(padding, "is_on_host", lambda _: False)
    with jax.transfer_guard("disallow"), jax.debug_nans(True):
        padded = padding.pad(x)
        assert (len(padded), len(padding.cut(padded, len(x)))) == (2048, 2000)
    fit = jaxcov.robust_covariance(x, model="gaussian")
    np.testing.assert_array_equal(fit.covariance, expected.covariance)
    assert (fit.status, fit.nonfinite_rows) == (expected.status, 0)
