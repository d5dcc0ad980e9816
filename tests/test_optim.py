import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcov
from tests.samples import gaussian

PARAMS = {"w": jnp.zeros((2, 3)), "rest": (jnp.zeros((), jnp.bfloat16),)}


def test_any_pytree_is_aggregated_and_keeps_its_types():
    rows = gaussian((400, 7)) + 1
    rows[:30], rows[30] = 50, np.nan
    gradients = {
        "w": rows[:, :6].reshape(-1, 2, 3),
        "rest": (jnp.asarray(rows[:, 6], jnp.bfloat16),),
    }
    optimiser = optax.chain(jaxcov.optim.robust_aggregate(0.1), optax.sgd(1.0))
    updates, (state, _) = jax.jit(optimiser.update)(gradients, optimiser.init(PARAMS), PARAMS)
    assert jax.tree.map(jax.typeof, updates) == jax.tree.map(jax.typeof, PARAMS)
    np.testing.assert_allclose(updates["w"].ravel(), -rows[31:, :6].mean(0), atol=0.03)
    assert (state.steps, state.status) == (1, jaxcov.Status.NONFINITE_ROWS)


def test_gradients_that_are_already_averaged_are_refused():
    aggregate = jaxcov.optim.robust_aggregate(0.1)
    for params in (PARAMS, {"w": PARAMS["w"]}):
        with pytest.raises(ValueError, match="per-example"):
            aggregate.update(params, aggregate.init(params), params)


ROWS = np.where(np.arange(400)[:, None] < 30, 50, gaussian((400, 7)) + 1)


@pytest.mark.parametrize(
    "wrapped",
    [
        optax.MultiSteps(optax.sgd(1.0), 1).gradient_transformation(),
        optax.apply_if_finite(optax.sgd(1.0), 3),
    ],
)
def test_wrappers_go_after_it(wrapped):
    optimiser = optax.chain(jaxcov.optim.robust_aggregate(0.1), wrapped)
    updates, _ = optimiser.update(ROWS, optimiser.init(jnp.zeros(7)), jnp.zeros(7))
    np.testing.assert_allclose(updates, -ROWS[30:].mean(0), atol=0.03)


def test_a_masked_group_may_be_empty():
    optimiser, params = (
        optax.masked(jaxcov.optim.robust_aggregate(0.1), {"w": False}),
        {"w": jnp.zeros(7)},
    )
    updates, _ = optimiser.update({"w": ROWS}, optimiser.init(params), params)
    np.testing.assert_array_equal(updates["w"], ROWS)


def test_mixed_types_pass_under_strict_settings():
    gradients = {"w": jnp.ones((50, 2), jnp.bfloat16), "b": jnp.full((50, 3), 2.0)}
    aggregate = jaxcov.optim.robust_aggregate(0.1)
    with jax.numpy_dtype_promotion("strict"), jax.transfer_guard("disallow"):
        updates, state = aggregate.update(gradients, aggregate.init(gradients))
    assert (updates["w"].dtype, updates["b"].tolist(), state.steps) == (jnp.bfloat16, [2] * 3, 1)
