import functools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxcov
from jaxcov import attacks
from jaxcov._numerics.sampling import PILOT_ROWS
from tests.samples import KEY, SOLVERS, attacked, gaussian, slow

EXPLICIT = NamedSharding(jax.make_mesh((4,), ("rows",)), PartitionSpec("rows"))
AUTO = NamedSharding(Mesh(np.array(jax.devices()), ("rows",)), PartitionSpec("rows"))
FILTER, PRIMAL_DUAL = SOLVERS


@pytest.mark.parametrize(
    ("estimator", "solver", "sharding"),
    [
        (functools.partial(jaxcov.robust_covariance, model="gaussian"), FILTER, AUTO),
        (jaxcov.robust_covariance, FILTER, EXPLICIT),
        slow(functools.partial(jaxcov.robust_covariance, model="gaussian"), PRIMAL_DUAL, EXPLICIT),
        slow(jaxcov.robust_covariance_additive, FILTER, EXPLICIT),
        (jaxcov.robust_mean, FILTER, EXPLICIT),
    ],
)
def test_sharded_rows_give_the_same_estimate(estimator, solver, sharding):
    x, _ = attacked(attacks.point_mass, distance=4.0, spread=0.5)
    rows = jax.device_put(x, sharding)
    single, sharded = estimator(x, solver=solver), estimator(rows, solver=solver)
    assert single.outliers.sum() > 100
    np.testing.assert_allclose(sharded.location, single.location, atol=1e-4)
    assert sharded.weights.sharding.is_equivalent_to(sharding, 1)
    if estimator is not jaxcov.robust_mean:
        np.testing.assert_allclose(sharded.covariance, single.covariance, atol=1e-4)
        np.testing.assert_allclose(sharded.mahalanobis(rows), single.mahalanobis(x), rtol=1e-3)


def test_the_general_model_gives_the_same_on_sharded_rows():
    x, bad = map(np.asarray, attacks.shell(KEY, np.exp(0.4 * gaussian()), 0.1))
    rows = jax.device_put(x, EXPLICIT)
    fit = jaxcov.robust_covariance(rows, solver=FILTER)
    assert fit.model == "general"
    np.testing.assert_array_equal(fit.outliers, bad)
    np.testing.assert_array_equal(fit.predict_outliers(rows), bad)


@pytest.mark.slow
def test_a_regression_a_classifier_and_standard_errors_are_the_same_on_sharded_rows():
    x, _ = attacked(attacks.far_cluster)
    labels = (x[:, 1] > 0).astype(np.int32)

    def answers(x, labels):
        line = jaxcov.robust_regression(x[:, 1:], x[:, 0])
        classes = jaxcov.robust_discriminant(x, labels, classes=2)
        errors = jaxcov.robust_covariance(x).standard_error(lambda mean, _: mean, x)
        return line.predict(x[:, 1:]), classes.log_probabilities(x)[:, 0], errors

    sharded = jax.device_put((x, labels), EXPLICIT)
    for found in answers(*sharded), jax.jit(answers)(*sharded):
        for own, single in zip(found, answers(x, labels), strict=True):
            np.testing.assert_allclose(own, single, rtol=1e-2, atol=1e-3)


def test_no_collective_grows_with_the_rows():
    n = 4_000_004
    shape = jax.ShapeDtypeStruct((n, 4), jnp.float32, sharding=EXPLICIT)
    text = jax.jit(jaxcov.robust_covariance).lower(shape).compile().as_text()
    kinds = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"
    found = re.findall(rf"= (\(.*?\)|\S+) ({kinds})(?:-start)?\(", text)
    shapes = [s for arrays, _ in found for s in re.findall(r"\w+\[([\d,]+)\]", arrays)]
    assert max(np.prod([int(size) for size in s.split(",")]) for s in shapes) == 4 * PILOT_ROWS
    assert {kind for _, kind in found} == {"all-reduce"}


@pytest.mark.parametrize("replace", ["random", "longest"])
def test_an_attack_on_sharded_rows_is_the_same(replace):
    x = gaussian()
    single, sharded = (
        attacks.shell(KEY, rows, 0.1, replace=replace) for rows in (x, jax.device_put(x, EXPLICIT))
    )
    np.testing.assert_array_equal(sharded.bad, single.bad)
    np.testing.assert_allclose(sharded.x, single.x, atol=1e-4)
    assert sharded.x.sharding.is_equivalent_to(EXPLICIT, 2)


@pytest.mark.slow
def test_the_attack_that_learns_takes_sharded_rows():
    x = gaussian()
    found = attacks.learned(KEY, jax.device_put(x, EXPLICIT), 0.1, starts=1, steps=2)
    np.testing.assert_array_equal((np.asarray(found.x) != x).any(1), found.bad)
    assert (found.bad.sum(), found.x.sharding.is_equivalent_to(EXPLICIT, 2)) == (200, True)


def test_a_stream_takes_sharded_batches():
    running, x = jaxcov.running_covariance(0.1, capacity=500), gaussian()
    single, sharded = (
        running.update(running.update(running.init(8, KEY), rows), rows)
        for rows in (jnp.asarray(x), jax.device_put(x, EXPLICIT))
    )
    np.testing.assert_array_equal(sharded.rows, single.rows)


@pytest.mark.parametrize("spec", [(None, "rows"), ("rows",)])
def test_distances_are_measured_along_any_sharded_axis(spec):
    fit, x = jaxcov.robust_covariance(gaussian()), gaussian().reshape(4, -1, 8)
    rows = jax.device_put(x, EXPLICIT.update(spec=PartitionSpec(*spec)))
    np.testing.assert_allclose(fit.mahalanobis(rows), fit.mahalanobis(x), rtol=1e-4)
