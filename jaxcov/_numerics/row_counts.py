"""Which rows can be used, and how much each counts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import map_rows
from jaxcov._numerics.columns import finite_rows
from jaxcov._runtime import loops

# Dropping rows with holes is worth a word once it loses this share of the rows that hold anything.
NOTABLE_LOSS = 0.03
# No row that has weight gets less than this share of the largest, so that it is still judged.
LIGHTEST = 1e-25


class RowCounts(NamedTuple):
    """Of the rows that cannot be used."""

    nonfinite: Array  # how many rows were left out for NaN or infinity
    weightless: Array  # how many others have a sample weight of zero
    lossy: Array  # whether many rows were left out that hold some values
    invalid: Array  # whether a sample weight is negative or not finite


def count_rows(x: Array, sample_weight: Array | None, *, holes: bool) -> tuple[Array, RowCounts]:
    """Each row's weight, scaled so that their sum is the effective number of rows, (Σw)²/Σw².

    Every test can then count weight as it would count rows. With `holes`, one value is enough.
    """

    def holds_any() -> Array:
        return map_rows(lambda rows: jnp.isfinite(rows).any(1), x).astype(x.dtype)

    present = holds_any() if holes else finite_rows(x)
    count, nonfinite = present.sum(), jnp.sum(present == 0, dtype=jnp.int32)
    lossy = loops.cond(
        (nonfinite > NOTABLE_LOSS * count) & (not holes),
        lambda: (1 - NOTABLE_LOSS) * holds_any().sum() > count,
        lambda: jnp.bool_(False),
    )
    if sample_weight is None:
        return present, RowCounts(nonfinite, jnp.int32(0), lossy, jnp.bool_(False))
    valid = jnp.isfinite(sample_weight) & (sample_weight >= 0)
    weights = jnp.where(valid, present * sample_weight, 0)
    relative = weights / jnp.maximum(weights.max(), jnp.finfo(x.dtype).tiny)
    weights = jnp.where(weights > 0, jnp.maximum(relative, LIGHTEST), 0)
    weights *= weights.sum() / jnp.maximum(jnp.sum(weights**2), 1)
    weightless = jnp.sum(weights == 0, dtype=jnp.int32) - nonfinite
    return weights, RowCounts(nonfinite, weightless, lossy, ~valid.all())


def kept_share(weights: Array, usable: Array) -> Array:
    """The share of each row's weight that it kept."""
    return jnp.where(usable > 0, jnp.minimum(weights / jnp.where(usable > 0, usable, 1), 1), 0)
