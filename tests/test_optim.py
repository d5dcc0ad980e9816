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
