"""How far a table is from Gaussian, by a measure that eps of its rows cannot make large.

An adversary can add rows anywhere, but can take away only eps of them. So cut a Gaussian into bins
and add up the mass that the rows lack in each: for the true Gaussian, that *shortfall* is at most
eps plus sampling noise. It says how far the estimate may move from the Gaussian test's answer.
"""

from statistics import NormalDist

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erf, xlogy

from jaxcov._runtime.kernels import broadcast_like, once
from jaxcov._solvers.filter.scores import LENGTH_SPREAD
from jaxcov._solvers.filter.tails import Summary
from jaxcov._solvers.problem import Problem

# The bins are equally likely under the Gaussian with a score's median and quartiles.
BINS = 12
EDGES = np.array([NormalDist().inv_cdf(k / BINS) for k in range(1, BINS)])
# Bad rows move the median and the log of the spread by at most REACH · eps / (1 − eps).
# The Gaussian that leaves the least shortfall is sought there, on a grid.
REACH, GRID = 2.6, np.linspace(-1, 1, 11)
# Sampling adds under NOISE over the root of the rows to a shortfall, and rounding this many steps.
NOISE, ROUNDING = 1.7, 0.25
# The tests may remove this multiple of eps before that counts against a Gaussian. Or, if that is
# more, eps + OVERLAP · e³, where e is what the cuts have left of eps: the larger an attack without
# a gap, the more good rows are thinned with it.
OVERSHOOT, OVERLAP = 1.1, 10.0
# Beyond this eps the radius takes the departure in ever smaller units, down to FINEST. In units of
# a large eps every table would be near a Gaussian, and would lose its own tails.
LARGE_EPS, FINEST = 0.2, 0.05
# No unit is under this over the root of the rows, or at a tiny eps noise would refute a Gaussian.
FINEST_IN_NOISE = 0.7
# With SHORT rows a shortfall can hide in its noise, so the table counts as one eps from Gaussian. A
# departure under IGNORED, as the Gaussian test itself leaves, counts as none.
SHORT, IGNORED = 300.0, 0.2
# The radius is this many units of eps·ln(1/eps) per eps of departure, and infinite from FAR on.
RADIUS, FAR = 4.0, 1.3
# A column with this share of its rows at the median is a flag or a count, and no rounded Gaussian.
MOSTLY_TIED = 0.45


def is_discrete(problem: Problem) -> Array:
    """Whether the table has more ties than rounding and an adversary could give Gaussian rows."""
    tied, most = problem.columns.tied, jnp.maximum(MOSTLY_TIED, problem.eps + 0.1)
    return jnp.any((tied < 1) & (tied > most)) | problem.discrete


def shortfalls(
    summary: Summary,
    eps: Array,
    resolution: Array,
    root: Array,
    is_length: Array | np.ndarray,
    first: int = 0,
) -> Array:
    """(k,) the share of the rows that each score's bins lack against the nearest Gaussian's, less
    what sampling and rounding explain.

    It is for k scores from the `first` on. Each is a column, or else `is_length`: a Mahalanobis
    length in `root`² dimensions.
    """
    own, dtype = slice(first, first + len(resolution)), eps.dtype
    edges, is_length = jnp.asarray(EDGES, dtype), is_length[:, None]
    median, step = summary.median[0, own, None], resolution[:, None]
    width = jnp.where(is_length, 1, summary.spread[own, None])
    # The length's quantiles over its median are by Wilson and Hilferty's cube root.
    root = broadcast_like(jnp.maximum(root, 1), jnp.zeros((len(resolution), BINS - 1)))
    stretch = jnp.maximum(1 + edges * root * 18**0.5 / (9 * root**2 - 2), 0) ** 1.5
    offsets = jnp.where(is_length, (median + root / LENGTH_SPREAD) * (stretch - 1), width * edges)
    beyond = summary.tails.weight_beyond(once(median + offsets), first, smear=step)
    seen = -jnp.diff(beyond / summary.kept, axis=1, prepend=1, append=0)

    shifts, widths = (jnp.asarray(grid[..., None], dtype) for grid in np.meshgrid(GRID, GRID))
    eps, rows = (broadcast_like(value, shifts * edges) for value in (eps, summary.kept))
    reach = REACH * eps / (1 - eps) + 1 / jnp.sqrt(rows)
    below = once(erf((edges - reach * shifts) * jnp.exp(reach * widths) / 2**0.5) / 2)
    gaussians = jnp.diff(below, axis=-1, prepend=-0.5, append=0.5)
    # The length's spread follows from the dimension, and is not free.
    gaussians = jnp.where(is_length[..., None, None] & (widths != 0), 1, gaussians)
    lacking = jnp.maximum(gaussians - seen[:, None, None], 0).sum(-1).min((1, 2))
    rounding = ROUNDING * jnp.minimum(step / (width + 1e-6), 1)[:, 0]
    return jnp.maximum(
        lacking - NOISE / jnp.sqrt(broadcast_like(summary.kept, lacking)) - rounding, 0
    )


def departure(shortfall: Array, cut: Array, kept: Array, eps: Array, rows: Array) -> Array:
    """How far from a Gaussian the rows are, once so many are `cut` and, after thinning, `kept`.

    It is (shortfall + the removed share beyond its allowance) / eps + SHORT/n − IGNORED, or 0.
    Returns two values: in units of eps, and in the finer units that the radius uses at a large eps.
    """
    largest = jnp.maximum(2 * LARGE_EPS - eps, FINEST)
    units = jnp.stack([eps, jnp.minimum(eps, largest)])
    rows = broadcast_like(rows, units)
    units = jnp.maximum(units, FINEST_IN_NOISE / jnp.sqrt(rows))
    eps = broadcast_like(eps, units)
    allowed = jnp.maximum(OVERSHOOT * eps, eps + OVERLAP * (eps - cut / rows) ** 3)
    excess = shortfall + jnp.maximum(1 - kept / rows - allowed, 0)
    return jnp.maximum(excess / units + SHORT / rows - IGNORED, 0)


def table_departure(
    problem: Problem, lacking: Array, cut: Array, kept: Array, rows: Array
) -> Array:
    """How far a table is from Gaussian, in the two units of `departure`: infinitely if discrete.

    `lacking` is the share of the rows that each of the d columns, and then the length, lacks
    against the nearest Gaussian. Of the `rows`, so many were `cut`, and so many are still `kept`.
    """
    largest = jnp.where(jnp.append(problem.columns.tied < 1, True), lacking, 0).max()
    found = departure(largest, cut, kept, problem.eps, rows)
    return jnp.where(is_discrete(problem), jnp.inf, found)


def radius(departure: Array, eps: Array) -> Array:
    """The error that the estimate may have against the Gaussian test's answer.

    For a departure z it is RADIUS·eps·ln(1/eps)·z / (1 − (z/FAR)²), which has the order of the
    paper's Theorem 1.2 unless z is near FAR.
    """
    room = 1 - (departure / FAR) ** 2
    return jnp.where(room > 0, -RADIUS * xlogy(eps, eps) * departure / room, jnp.inf)
