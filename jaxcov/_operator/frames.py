"""Fitting a whitening frame to weighted rows."""

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.whitening import Frame, Refinement, refine, whiten_extended, with_constant
from jaxcov._operator.points import moments_of
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage

# A refinement that moves the moments by less than this lost no digits to conditioning.
WELL_CONDITIONED = 0.9
# Each pass resolves a factor of 1e3 to 1e7 in scale, so this many span float32's whole range.
MAX_PASSES = 6


@stage("centered")
def refit(
    frame: Frame,
    whitened: Array,
    weights: Array,
    *,
    centered: bool,
) -> Refinement:
    """Refine `frame` to the weighted moments of the rows that it whitened. One product."""
    return refine(frame, *moments_of(with_constant(whitened), weights, centered=centered))


@stage("centered")
def fit_frame(
    x: Array, weights: Array, frame: Frame, floor: Array | float = 0.0, *, centered: bool
) -> tuple[Frame, Array]:
    """`refit` until `frame` whitens the weighted rows. Also returns the products used.

    No standardised column is resolved more finely than its `floor`.
    """

    def step(state: tuple[Frame, Array, Array]) -> tuple[Frame, Array, Array]:
        frame, _, passes = state
        moments = moments_of(whiten_extended(x, frame), weights, centered=centered)
        refined = refine(frame, *moments, floor)
        return refined.frame, refined.movement, passes + 1

    frame, _, passes = loops.while_loop(
        lambda state: (state[1] > WELL_CONDITIONED) & (state[2] < MAX_PASSES),
        step,
        (frame, jnp.asarray(jnp.inf, x.dtype), jnp.int32(0)),
    )
    return frame, 2 * passes
