"""Robust aggregation of per-example gradients, as an optax transformation."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxcov._estimators.arguments import as_eps, check_key, check_solver
from jaxcov._estimators.mean import robust_mean
from jaxcov._fits.results import MeanFit
from jaxcov._numerics.sampling import key_or_default
from jaxcov._runtime.staging import stage
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import Solver
from jaxcov._status import Status

__all__ = ["RobustAggregateState", "robust_aggregate"]


class RobustAggregateState(NamedTuple):
    """The state of `robust_aggregate`.

    Attributes:
        steps: The number of updates so far.
        status: The code of the last robust mean's status; read it with `jaxcov.Status(code)`.
        removed: The share of the last batch's weight that was removed.
    """

    steps: Array
    status: Array
    removed: Array


def robust_aggregate(
    eps: ArrayLike,
    *,
    key: Array | None = None,
    sigma: ArrayLike | None = None,
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
) -> optax.GradientTransformation:
    """Turn per-example gradients into their robust mean. It goes first in an `optax.chain`.

    Every leaf of the updates has the batch as its leading axis, as `jax.vmap(jax.grad(loss))` gives
    it. The leaves are joined, so an example is kept or removed as a whole. An example whose
    gradient is not finite is ignored; if all are, the update is NaN.

    `optax.MultiSteps` and `optax.apply_if_finite` need updates shaped like the parameters, so they
    go after it in the chain, and not around it.

    Args:
        eps: An upper bound on the fraction of poisoned examples in a batch.
        key: A JAX random key, which is folded with the step count.
        sigma: A bound on the good gradients' standard deviation in any direction. By default it is
            estimated from each batch.
        solver: `Filter()` or `PrimalDual()`.

    Example:
        >>> import jax.numpy as jnp, jaxcov, optax
        >>> optimiser = optax.chain(jaxcov.optim.robust_aggregate(0.1), optax.sgd(1.0))
        >>> gradients = {"w": jnp.ones((50, 2)).at[0].set(1e6)}
        >>> optimiser.update(gradients, optimiser.init({"w": jnp.zeros(2)}))[0]["w"].tolist()
        [-1.0, -1.0]
    """
    as_eps(eps, np.dtype(np.float32))
    check_key(key)
    check_solver(solver)

    def init(params: optax.Params) -> RobustAggregateState:
        zeros = jax.device_put((np.int32(0), np.int32(Status.OK), np.float32(0)))
        return RobustAggregateState(*zeros)

    def update(
        updates: optax.Updates, state: RobustAggregateState, params: optax.Params | None = None
    ) -> tuple[optax.Updates, RobustAggregateState]:
        leaves, structure = jax.tree.flatten(updates)
        if not leaves:  # as for a group of `optax.masked` that has no parameter
            return updates, state
        _check_batch(leaves, params)
        rows, step_key = _joined(leaves, key, state.steps)
        fit = robust_mean(rows, eps, key=step_key, sigma=sigma, solver=solver)
        means, following = _parted(leaves, fit, state.steps)
        return jax.tree.unflatten(structure, means), following

    return optax.GradientTransformation(init, update)


@stage()
def _joined(leaves: list[Array], key: Array | None, steps: Array) -> tuple[Array, Array]:
    rows = jnp.concatenate([leaf.reshape(len(leaf), -1) for leaf in leaves], 1)
    return rows, jax.random.fold_in(key_or_default(key), steps)


@stage()
def _parted(
    leaves: list[Array], fit: MeanFit, steps: Array
) -> tuple[list[Array], RobustAggregateState]:
    ends = np.cumsum([leaf.size // len(leaf) for leaf in leaves])
    means = [
        part.reshape(leaf.shape[1:]).astype(leaf.dtype)
        for part, leaf in zip(jnp.split(fit.location, ends[:-1]), leaves, strict=True)
    ]
    removed = (1 - fit.weights.mean()).astype(jnp.float32)
    return means, RobustAggregateState(
        steps=optax.safe_increment(steps), status=fit.status.code, removed=removed
    )


def _check_batch(leaves: list[Array], params: optax.Params | None) -> None:
    shapes = [jnp.shape(leaf) for leaf in leaves]
    batched = len({shape[:1] for shape in shapes}) == 1 and shapes[0][:1] not in [(), (0,)]
    if batched and params is not None:
        batched = [shape[1:] for shape in shapes] == [jnp.shape(p) for p in jax.tree.leaves(params)]
    if not batched:
        raise ValueError(
            "robust_aggregate needs per-example gradients, each leaf shaped (batch, *parameter), "
            f"but the leaves have shapes {shapes}. Use jax.vmap(jax.grad(loss)), and put "
            "robust_aggregate first in the chain, outside MultiSteps and apply_if_finite."
        )
