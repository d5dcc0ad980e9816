"""The distributions of a good new row's two distances under principal components.

A component leans toward the rows that it was fitted to. So a new row has smaller coordinates than
they have, and lies further from the subspace.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.blocks import total
from jaxcov._numerics.distributions import (
    Distribution,
    extrapolated_deviate,
    left_out_factor,
    p_value_of,
    tabulate,
)
from jaxcov._runtime import loops

# The residuals' variance is read from the pairs among this many rows, and corrected in STEPS.
PAIRED_ROWS, STEPS = 256, 8
# Distances are floored here before their logarithm.
TINY = 1e-30


class DistanceCalibration(NamedTuple):
    within: Distribution  # of the log distance within the subspace
    beyond: Distribution  # of the log distance from it, in the table's units
    both: Distribution  # of the larger of their two deviates
    kept: Array  # the weight that was fitted


def _larger_deviate(within: Distribution, beyond: Distribution, logs: Array) -> Array:
    return jnp.maximum(extrapolated_deviate(within, logs[0]), extrapolated_deviate(beyond, logs[1]))


def _logs(within: Array, beyond: Array) -> Array:
    return jnp.log(jnp.stack([within, beyond]) + TINY)


def joint_p_values(calibration: DistanceCalibration, within: Array, beyond: Array) -> Array:
    calibration, logs = lax.stop_gradient((calibration, _logs(within, beyond)))
    return p_value_of(
        calibration.both, _larger_deviate(calibration.within, calibration.beyond, logs)
    )


def _shrinkage(variances: Array, residuals: Array, weights: Array, count: Array) -> Array:
    """How a new row's coordinates shrink, in the spiked model (Lee, Zou and Wright 2010).

    Its bulk has the trace of the `residuals`' covariance and of its square. A component within that
    bulk's edge has only the bulk's variance.
    """
    shares = weights / total(weights)
    trace = shares @ jnp.sum(residuals**2, 1) + TINY
    few, own = residuals[:PAIRED_ROWS] / jnp.sqrt(trace), weights[:PAIRED_ROWS]
    pairs = jnp.outer(own, own) * ~np.eye(len(own), dtype=bool)
    concentration = jnp.sum(pairs * (few @ few.T) ** 2) / total(pairs)

    def correct(_: Array, true: Array) -> Array:
        whole = trace + jnp.sum(variances - true)
        bulk, spill = concentration * whole, whole / count
        gap = variances - bulk - spill
        spike = (gap + jnp.sqrt(jnp.maximum(gap**2 - 4 * spill * bulk, 0))) / 2
        spike = jnp.maximum(spike, 0)
        shrunk = variances * (spike / (spike + spill)) ** 2
        return jnp.clip(shrunk, jnp.minimum(bulk, variances), variances)

    true = loops.fori_loop(0, STEPS, correct, variances)
    return jnp.sqrt(jnp.where(variances > 0, true / variances, 1))


def calibrate_distances(
    coordinates: Array,
    residuals: Array,
    weights: Array,
    variances: Array,
    *,
    count: Array,
    floor: Array,
    unit: Array,
) -> DistanceCalibration:
    """Tabulate the distances of a sample of the `count` fitted rows, each as if left out.

    No row is nearer to the subspace than `floor`. The table's units are `unit` times these.
    """
    squares = jnp.sum(residuals**2, 1)
    # A row pulls a component toward its own residual, by as much as that is long.
    pulls = squares / (weights @ squares / total(weights) + TINY)
    leaning = 1 / _shrinkage(variances, residuals, weights, count) - 1
    shrunk = coordinates / (1 + pulls[:, None] * leaning)
    squares += jnp.sum(coordinates**2 - shrunk**2, 1)
    within = jnp.sum(shrunk**2 / jnp.where(variances > 0, variances, jnp.inf), 1)
    within *= jnp.minimum(left_out_factor(within, weights, count), 10)
    logs = _logs(jnp.sqrt(within), jnp.maximum(jnp.sqrt(squares) * (1 + 1 / count), floor) * unit)
    each = tabulate(logs[0], weights), tabulate(logs[1], weights)
    both = tabulate(_larger_deviate(*each, logs), weights)
    return DistanceCalibration(*each, both, kept=count)
