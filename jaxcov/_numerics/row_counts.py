"""Which rows can be used, and how much each counts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import map_rows
from jaxcov._numerics.columns import finite_rows

# No row that has weight gets less than this share of the largest, so that it is still judged.
LIGHTEST = 1e-25


class RowCounts(NamedTuple):
    """How many rows cannot be used, for each reason."""

    nonfinite: Array  # how many rows were left out for NaN or infinity
    weightless: Array  # how many others have a sample weight of zero
    invalid: Array  # whether a sample weight is negative or not finite


def count_rows(
    x: Array, sample_weight: Array | None, *, incomplete: bool
) -> tuple[Array, RowCounts]:
    """Each row's weight, scaled so that their sum is the effective number of rows, (Σw)²/Σw².

    Every test can then count weight as it would count rows. With `incomplete`, one value is enough.
    """
    if incomplete:
        present = map_rows(lambda rows: jnp.isfinite(rows).any(1), x).astype(x.dtype)
    else:
        present = finite_rows(x)
    nonfinite = jnp.sum(present == 0, dtype=jnp.int32)
    if sample_weight is None:
        return present, RowCounts(nonfinite, weightless=jnp.int32(0), invalid=jnp.bool_(False))
    valid = jnp.isfinite(sample_weight) & (sample_weight >= 0)
    weights = jnp.where(valid, present * sample_weight, 0)
    relative = weights / jnp.maximum(weights.max(), jnp.finfo(x.dtype).tiny)
    weights = jnp.where(weights > 0, jnp.maximum(relative, LIGHTEST), 0)
    weights *= weights.sum() / jnp.maximum(jnp.sum(weights**2), 1)
    weightless = jnp.sum(weights == 0, dtype=jnp.int32) - nonfinite
    return weights, RowCounts(nonfinite, weightless, invalid=~valid.all())


def kept_share(weights: Array, usable: Array) -> Array:
    """The share of each row's weight that it kept."""
    return jnp.where(usable > 0, jnp.minimum(weights / jnp.where(usable > 0, usable, 1), 1), 0)
