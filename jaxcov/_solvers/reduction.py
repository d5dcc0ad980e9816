"""The paper's reduction from finding good weights to finding the bad rows."""

from jax import Array

from jaxcov._runtime.staging import stage


@stage()
def suspect_rows(weights: Array) -> Array:
    """S = {i : w_i ≤ 1/(2n)}, as booleans, once the weights are scaled to sum to 1.

    On the hard instance, weights that are capped at 1/((1−eps)n) and give a good estimate make S
    hold at most 2·eps·n rows and at least half of the bad ones. So finding weights is as hard as
    telling those rows apart.
    """
    return weights <= weights.mean() / 2
