"""Whether rows with holes say anything about every pair of columns."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import Blocks, is_long, sum_over_rows
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import Problem


class UnobservedError(ValueError):
    """Its arguments are the two columns' positions, which are the same for an empty column."""

    def describe(self, name: Callable[[int], str]) -> str:
        first, second = map(name, self.args)
        if first == second:
            return f"column {first} has no value in any row that counts. Leave it out."
        return (
            f"columns {first} and {second} never have a value in the same row, so nothing is known "
            "of their covariance. Leave one of them out."
        )


@stage()
def _unobserved(problem: Problem) -> tuple[Array, Array]:
    def together(rows: Array, weights: Array) -> Array:
        seen = (jnp.isfinite(rows) & (weights[:, None] > 0)).astype(weights.dtype)
        return seen.T @ seen

    x = problem.x
    counts = sum_over_rows(together, Blocks(x) if is_long(x) else x, problem.usable)
    # An empty column comes first, since it is the cause of all its pairs.
    gaps = (counts == 0) * (1 + jnp.eye(len(counts)))
    return gaps.any() & problem.usable.any(), jnp.argmax(gaps)


def check_overlap(problem: Problem) -> Array:
    """Whether some pair of columns is never seen together. If that is known now, it raises."""
    unobserved, place = _unobserved(problem)
    if not isinstance(unobserved, jax.core.Tracer) and jax.device_get(unobserved):
        raise UnobservedError(*divmod(int(jax.device_get(place)), problem.x.shape[1]))
    return unobserved
