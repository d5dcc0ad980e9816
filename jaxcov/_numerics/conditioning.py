"""A Gaussian's conditional laws, for rows that each lack other cells.

With P the precision and m a row's holes, the holes have covariance P_mm⁻¹. Gram–Schmidt in P's
inner product turns the holes' unit vectors into u₁, u₂, … with Σ u_k u_kᵀ equal to that, so a row
costs as many steps as it has holes, and nothing is inverted. A step can also choose its own cell,
the one that the others explain least, which is how wrong cells are found.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcov._numerics.distances import NEAREST, chi_squared, chi_squared_deviate
from jaxcov._numerics.matrices import inverse_root
from jaxcov._runtime import loops
from jaxcov._runtime.sharding import is_on_mesh
from jaxcov._runtime.staging import precise

# The values of the vectors u that are held at one time.
BASIS_VALUES = 1 << 21
# On CPU a step costs by its rows and little by itself, so there are at least this many pieces, of
# between these many rows.
PIECES, FEWEST_ROWS, MOST_ROWS = 16, 64, 512
# Standardised cells are clipped here, so that their squares can be summed.
LIMIT = 1e12


class Gaussian(NamedTuple):
    """Cells are standardised as (x − mean) / deviation, and then have this precision."""

    mean: Array
    deviation: Array
    whitener: Array  # of the correlations with their ridge
    precision: Array
    varies: Array  # whether each column does. One that does not is filled with its mean.

    def standardise(self, x: Array) -> Array:
        return jnp.clip((x - self.mean) / self.deviation, -LIMIT, LIMIT)

    def restore(self, standard: Array) -> Array:
        return self.mean + jnp.where(self.varies, standard, 0) * self.deviation


def ridge(dtype: DTypeLike) -> float:
    """What is added to the correlations' diagonal, so that this type can invert them."""
    return 100 * float(jnp.finfo(dtype).eps)


def resolution(dtype: DTypeLike, d: int) -> float:
    """How finely an estimate with filled holes knows its correlations: to twice their ridge.

    Rounding can leave a singular matrix slightly indefinite, by more the more columns it has.
    """
    return 2 * ridge(dtype) * (1 + d / 16)


def gaussian(mean: Array, scale: Array, covariance: Array, blur: Array | float = 0.0) -> Gaussian:
    """The law with this `covariance` of x / scale, and further noise of deviation `blur`."""
    variance = jnp.diag(covariance)
    varies = variance > ridge(mean.dtype) ** 2
    deviation = jnp.sqrt(jnp.where(varies, variance, ridge(mean.dtype) ** 2) + blur**2)
    correlation = jnp.where(jnp.outer(varies, varies), covariance, 0) / jnp.outer(
        deviation, deviation
    )
    diagonal = jnp.eye(len(mean), dtype=bool)
    added = resolution(mean.dtype, len(mean)) / 2
    root = inverse_root(jnp.where(diagonal, 1 + added, correlation))
    # One more term of the series for the inverse takes the ridge out of all but null directions.
    precision = root @ root.T
    precision += added * precision @ precision
    return Gaussian(mean, scale * deviation, whitener=root, precision=precision, varies=varies)


class Conditional(NamedTuple):
    """For standardised rows, given their trusted cells."""

    holes: Array  # the cells that are not trusted
    filled: Array  # with each hole's conditional mean
    noise: Array  # a draw from the holes' conditional law, less that mean
    variance: Array  # of each cell, given the row's other trusted cells
    pull: Array  # P times `filled`; times its variance, a trusted cell's residual
    spread: Array  # (d, d) the weighted sum of the holes' conditional covariances


class _Sweep(NamedTuple):
    found: Conditional  # `variance` is that of the holes so far
    precisions: Array  # of each trusted cell, given the others
    pending: Array
    basis: Array
    step: Array


def _condition(
    rows: Array, holes: Array, draws: Array, weights: Array, precision: Array, limit: float | None
) -> Conditional:
    d = rows.shape[1]

    def urgency(sweep: _Sweep) -> Array:
        """Positive for the cells that are yet to become holes."""
        if limit is None:
            return sweep.pending
        scores = sweep.found.pull**2 / jnp.maximum(sweep.precisions, 1e-3)
        return jnp.where(
            sweep.pending, jnp.inf, jnp.where(~sweep.found.holes & (scores > limit), scores, 0)
        )

    def take(sweep: _Sweep) -> _Sweep:
        found, urgent = sweep.found, urgency(sweep)
        # Two plain reductions are quicker than one argmax.
        column = jnp.where(urgent == urgent.max(1, keepdims=True), jnp.arange(d), d - 1).min(1)
        cell = (jnp.arange(d) == column[:, None]) & (urgent > 0)
        towards = precision[column]

        def orthogonalise(earlier: Array, u: Array) -> Array:
            return u - sweep.basis[earlier] * jnp.sum(
                sweep.basis[earlier] * towards, 1, keepdims=True
            )

        u = loops.fori_loop(0, sweep.step, orthogonalise, cell.astype(rows.dtype))
        length = jnp.sqrt(jnp.maximum(jnp.sum(u * towards, 1, keepdims=True), 1 / (2 * d)))
        u = jnp.where(cell.any(1, keepdims=True), u / length, 0)
        along, image = jnp.sum(u * found.pull, 1, keepdims=True), u @ precision
        found = Conditional(
            holes=found.holes | cell,
            filled=found.filled - u * along,
            noise=found.noise + u * jnp.sum(jnp.where(cell, draws, 0), 1, keepdims=True),
            variance=found.variance + u**2,
            pull=found.pull - image * along,
            spread=found.spread + (weights[:, None] * u).T @ u,
        )
        basis = sweep.basis.at[sweep.step].set(u)
        return _Sweep(
            found, sweep.precisions - image**2, sweep.pending & ~cell, basis, sweep.step + 1
        )

    known, zeros = jnp.where(holes, 0, rows), jnp.zeros_like(rows)
    found = Conditional(holes & False, known, zeros, zeros, known @ precision, 0 * precision)
    # A row without any value is padding, and takes no steps.
    pending = holes & ~holes.all(1, keepdims=True)
    first = _Sweep(
        found,
        zeros + jnp.diag(precision),
        pending,
        jnp.zeros((d, *rows.shape), rows.dtype),
        jnp.int32(0),
    )
    last = loops.while_loop(lambda sweep: jnp.any(urgency(sweep) > 0), take, first)
    found = last.found
    variance = jnp.where(found.holes, found.variance, 1 / jnp.maximum(last.precisions, 1e-3))
    return found._replace(holes=found.holes | holes, variance=variance)


def _in_pieces(
    function: Callable[..., Conditional], arrays: tuple[Array, ...], height: int, *, runs: bool
) -> Conditional:
    """A piece is a run of the rows, or else every so many, so that sharded rows stay put."""
    n, d = arrays[0].shape
    pieces = -(-n // height)
    if pieces == 1:
        return function(*arrays)

    def deal(array: Array) -> Array:
        array = jnp.pad(array, [(0, -n % pieces)] + [(0, 0)] * (array.ndim - 1))
        if runs:
            return array.reshape(pieces, -1, *array.shape[1:])
        return array.reshape(-1, pieces, *array.shape[1:]).swapaxes(0, 1)

    def collect(part: Array) -> Array:
        return (part if runs else part.swapaxes(0, 1)).reshape(-1, d)[:n]

    def step(spread: Array, piece: list[Array]) -> tuple[Array, Conditional]:
        found = function(*piece)
        return spread + found.spread, found._replace(spread=jnp.zeros((0, d)))

    spread, found = loops.scan(step, jnp.zeros((d, d), arrays[0].dtype), list(map(deal, arrays)))
    return jax.tree.map(collect, found)._replace(spread=spread)


def _alike_together(
    function: Callable[..., Conditional], arrays: tuple[Array, ...], height: int
) -> Conditional:
    """A piece takes as many steps as its worst row, so rows are grouped by their count of holes."""
    n, d = arrays[1].shape
    # One integer holds the count and the row, since a sort with a payload is five times as slow.
    counts = jnp.minimum(jnp.sum(arrays[1], 1, dtype=jnp.int32) % d, (2**31 - 1) // n - 1)
    order = jnp.sort(counts * n + jnp.arange(n, dtype=jnp.int32)) % n
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    found = _in_pieces(function, tuple(array[order] for array in arrays), height, runs=True)
    return Conditional._make([*(part[places] for part in found[:-1]), found.spread])


def _by_inverses(rows: Array, holes: Array, weights: Array, precision: Array) -> Conditional:
    """The same laws from P_mm⁻¹ itself. It costs d³ for each row, but can be transposed."""
    both = holes[:, :, None] & holes[:, None, :]
    identity = jnp.eye(len(precision), dtype=precision.dtype)
    covariances = jnp.where(both, jnp.linalg.inv(jnp.where(both, precision, identity)), 0)
    filled = rows - jnp.sum(covariances * (rows @ precision)[:, None], 2)
    return Conditional(
        holes=jnp.zeros_like(rows),
        filled=filled,
        noise=jnp.zeros_like(rows),
        variance=jnp.sum(covariances * identity, 2),
        pull=filled @ precision,
        spread=jnp.tensordot(weights, covariances, 1),
    )


@jax.custom_jvp
def _attach(rows: Array, weights: Array, precision: Array, known: Conditional) -> Conditional:
    """`known`, with the derivatives of its means and of its holes' variances."""
    return known


@_attach.defjvp
@precise
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Conditional, Conditional]:
    holes = primals[3].holes & ~primals[3].holes.all(1, keepdims=True)

    def laws(rows: Array, weights: Array, precision: Array) -> Conditional:
        piece = jax.checkpoint(functools.partial(_by_inverses, precision=precision))
        return _in_pieces(piece, (rows, holes, weights), _height(rows), runs=False)

    _, moved = jax.jvp(laws, primals[:3], tangents[:3])
    return _attach(*primals), moved._replace(holes=tangents[3].holes)


def _height(rows: Array) -> int:
    return max(BASIS_VALUES // rows.shape[1] ** 2, 1)


def condition(
    law: Gaussian,
    x: Array,
    holes: Array,
    *,
    weights: Array | None = None,
    draws: Array | None = None,
    limit: float | None = None,
) -> Conditional:
    """The holes' laws. `draws` are standard normal values for the noise.

    With a `limit`, the trusted cell with the largest squared standardised residual becomes a hole
    too, again and again, until none is over it.
    """
    rows = jnp.where(holes, 0, law.standardise(jnp.where(holes, 0, x)))
    weights = jnp.zeros_like(rows[:, 0]) if weights is None else weights
    draws = jnp.zeros_like(rows) if draws is None else draws
    precision, arrays = lax.stop_gradient((law.precision, (rows, holes, draws, weights)))
    piece = functools.partial(_condition, precision=precision, limit=limit)
    dealt = functools.partial(_in_pieces, piece, height=_height(x), runs=False)
    if is_on_mesh(x) or len(x) <= 2 * FEWEST_ROWS:
        return _attach(rows, weights, law.precision, dealt(arrays))
    height = min(_height(x), max(len(x) // PIECES, FEWEST_ROWS), MOST_ROWS)
    grouped = functools.partial(_alike_together, piece, height=height)
    found = loops.by_platform(arrays, cpu=grouped, accelerator=dealt)
    return _attach(rows, weights, law.precision, found)


def full_distance(found: Conditional) -> Array:
    """The squared distance of each row's trusted cells, as an equally unlikely whole row's."""
    d = found.holes.shape[1]
    seen = jnp.maximum(jnp.sum(~found.holes, 1, dtype=found.filled.dtype), 1)
    distance = jnp.maximum(
        jnp.sum(jnp.where(found.holes, 0, found.filled * found.pull), 1), NEAREST
    )
    return chi_squared(jnp.asarray(d, seen.dtype), chi_squared_deviate(seen, distance))
