import functools
import re
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcov
from jaxcov import Status, attacks
from tests.samples import KEY, SOLVERS, as_on_an_accelerator, attacked, gaussian, slow

ESTIMATORS = [jaxcov.robust_covariance, jaxcov.robust_covariance_additive, jaxcov.robust_mean]
GAUSSIAN = functools.partial(jaxcov.robust_covariance, model="gaussian")
# The additive estimator calls either solver alike, and with PrimalDual is slow to compile.
PAIRS = [(estimator, SOLVERS[0]) for estimator in ESTIMATORS] + [
    (estimator, SOLVERS[1]) for estimator in (GAUSSIAN, jaxcov.robust_mean)
]


def summary(fit, x):
    """A scalar that depends on every differentiable member."""
    if isinstance(fit, jaxcov.MeanFit):
        return jnp.sum(jnp.sin(fit.location))
    members = [fit.covariance, fit.location, fit.precision, fit.whiten(x), fit.mahalanobis(x)]
    return sum(jnp.sum(jnp.sin(member)) for member in members)


# Under a trace, a long array does not hold the rules for few rows, and its status says so.
SHORT = 4


def hard_tables(skewed=True):
    """Attacked, exactly white, singular, padded (and skewed), short, and with no usable row."""
    far, _ = attacked(attacks.far_cluster)
    white = np.linalg.qr(gaussian() - gaussian().mean(0))[0] * np.sqrt(1999)
    singular, padded = gaussian(), np.exp(0.4 * np.minimum(far, 12)) if skewed else far.copy()
    singular[:, 0], singular[:, 1] = 2.0, singular[:, 2]
    padded[:100] = np.nan
    short = np.where(np.arange(2000)[:, None] < 11, gaussian(), np.nan)
    return np.stack([far, white, singular, padded, short, np.nan * far]).astype(np.float32)


@pytest.mark.parametrize(("estimator", "solver"), [PAIRS[0], *(slow(*pair) for pair in PAIRS[1:])])
def test_a_batch_of_gradients_matches_a_loop_and_is_finite(estimator, solver):
    def loss(x, eps):
        fit = estimator(x, eps, solver=solver)
        return summary(fit, jnp.ones((1, 8))), fit

    # A Gaussian model has no stable answer on skewed rows, so only the default gets them.
    tables, levels = (
        hard_tables(estimator is jaxcov.robust_covariance),
        jnp.array([0.1, 0.05, 0.2, 0.15, 0.1, 0.1]),
    )
    gradients, fits = jax.jit(jax.vmap(jax.grad(loss, has_aux=True)))(tables, levels)
    assert fits.status[5] == Status.NO_DATA
    for i in range(5):
        single = estimator(tables[i], levels[i], solver=solver)
        if i == SHORT and estimator is not jaxcov.robust_mean:
            assert fits.status[i].has(Status.TOO_FEW_ROWS)
        else:
            np.testing.assert_allclose(fits.location[i], single.location, atol=1e-3)
            assert fits.status[i] == single.status
        assert np.isfinite(gradients[i]).all()
        assert gradients[i].any()
        assert not gradients[i][fits.weights[i] == 0].any()
    assert (fits.weights[0] == 0).sum() >= 200


def test_scan_over_vmap_traces_once_for_all_eps_and_keys():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def sweep(x, levels, keys):
        def step(_, key):
            fits = jax.vmap(
                lambda eps: jaxcov.robust_covariance(x, eps, key=key, model="gaussian")
            )(levels)
            return None, (
                fits.covariance,
                fits.status,
                fits.precision,
                fits.mahalanobis(jnp.ones((2, 8))),
            )

        return jax.lax.scan(step, None, keys)[1]

    x, bad = attacked(attacks.far_cluster)
    sweep(x, jnp.array([0.2, 0.3]), jax.random.split(jax.random.key(1)))
    covariance, status, precision, distance = sweep(x, jnp.array([0.1, 0.7]), jax.random.split(KEY))
    np.testing.assert_allclose(covariance[1, 0], np.cov(x[~bad].T), atol=1e-4)
    assert (status[:, 1] == Status.INVALID_ARGUMENT).all()
    assert all(np.isnan(member[:, 1]).all() for member in (covariance, precision, distance))


def test_a_new_concrete_eps_compiles_nothing():
    x = gaussian()
    jaxcov.robust_covariance(x, 0.1)
    with jax.no_tracing():
        fit = jaxcov.robust_covariance(x, 0.25)
    assert fit.certificate.sensitivity == pytest.approx(np.sqrt(fit.certificate.eigenvalue / 3))


def test_progress_is_reported_and_running_out_of_rounds_too():
    calls = []
    x, _ = attacked(attacks.hidden_direction)
    solver = jaxcov.Filter(max_rounds=1)
    fit = jaxcov.robust_covariance(x, solver=solver, progress=lambda *call: calls.append(call))
    jax.effects_barrier()
    assert calls == [(1, 1)]
    with mock.patch("jaxcov._solvers.filter.loop.report") as traced:
        jaxcov.robust_covariance(x, solver=solver, progress=lambda *call: calls.append("other"))
    assert not traced.called
    assert calls[1:] == ["other"]
    assert fit.status.has(Status.OUT_OF_STEPS)
    assert not fit.certified


@pytest.mark.parametrize(
    "estimator", [functools.partial(ESTIMATORS[0], model="general"), *map(slow, ESTIMATORS[1:])]
)
def test_two_orders_of_derivatives_match_finite_differences_in_float64(estimator):
    with jax.enable_x64():
        x, _ = attacked(attacks.far_cluster, (300, 3))
        x, direction = jnp.asarray(x, float), jnp.asarray(gaussian((300, 3), 1), float)

        @jax.jit
        def derivatives(x):
            function = jax.value_and_grad(lambda x: summary(estimator(x), x[:3] / 50))
            return jax.jvp(function, (x,), (direction,))

        (value, gradient), (slope, curvature) = derivatives(x)
        after, before = derivatives(x + 1e-6 * direction)[0], derivatives(x - 1e-6 * direction)[0]
        assert value.dtype == jnp.float64
        assert float(slope) == pytest.approx(float(after[0] - before[0]) / 2e-6, rel=1e-5)
        assert float(slope) == pytest.approx(float(jnp.sum(gradient * direction)), rel=1e-9)
        np.testing.assert_allclose(curvature, (after[1] - before[1]) / 2e-6, atol=1e-7)


@pytest.mark.parametrize(
    ("estimator", "solver", "dtype"),
    [
        (functools.partial(jaxcov.robust_covariance, model="elliptical"), SOLVERS[0], jnp.float32),
        (jaxcov.robust_covariance_additive, SOLVERS[1], jnp.float32),
        (jaxcov.robust_covariance, SOLVERS[1], jnp.float64),
        (jaxcov.robust_mean, SOLVERS[1], jnp.float32),
    ],
)
def test_types_are_kept_under_x64(estimator, solver, dtype):
    with jax.enable_x64():
        x = jax.ShapeDtypeStruct((100, 3), dtype)
        fit = jax.eval_shape(lambda x: estimator(x, solver=solver), x)
    assert {leaf.dtype for leaf in jax.tree.leaves(fit) if leaf.dtype.kind == "f"} == {
        np.dtype(dtype)
    }


@pytest.mark.parametrize(("estimator", "solver"), PAIRS)
def test_it_lowers_for_accelerators_at_the_highest_precision(estimator, solver):
    gradient = jax.jit(jax.value_and_grad(lambda x: summary(estimator(x, solver=solver), x)))
    shape = jax.ShapeDtypeStruct((200, 4), jnp.float32)
    text = jax.export.export(gradient, platforms=["tpu", "cuda"])(shape).mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert len(products) > 5
    assert [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line] == []
    assert "callback" not in text


def test_float64_is_never_read_as_integers():
    with jax.enable_x64():
        shape = jax.ShapeDtypeStruct((200, 4), jnp.float64)
        text = jax.export.export(jax.jit(jaxcov.robust_covariance), platforms=["tpu"])(
            shape
        ).mlir_module()
    casts = re.findall(r"bitcast_convert.*", text)
    assert casts
    assert [line for line in casts if "f64" in line] == []


@pytest.mark.slow
def test_an_accelerators_program_gives_the_same_fits():
    """It stands last, since it must clear the traces that were made for the CPU."""
    tables = hard_tables()
    singles = [jaxcov.robust_covariance(x) for x in tables]
    jax.clear_caches()
    with as_on_an_accelerator():
        fits = jax.vmap(jaxcov.robust_covariance)(tables)
    jax.clear_caches()
    assert fits.status[SHORT].has(Status.TOO_FEW_ROWS)
    for i in (0, 1, 2, 3, 5):
        single = singles[i]
        np.testing.assert_allclose(fits.covariance[i], single.covariance, atol=1e-3)
        assert (fits.status[i], fits.model[i]) == (single.status, single.model)
