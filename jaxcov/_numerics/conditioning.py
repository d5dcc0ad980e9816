"""A Gaussian's conditional distributions, for rows that each lack other cells.

With P the precision, a row's missing cells m have the conditional covariance P_mm⁻¹. Gram–Schmidt
in P's inner product turns their unit vectors into u₁, u₂, … with Σ u_k u_kᵀ equal to that. So a row
costs one step for each, and nothing is inverted. A step can also choose its own cell, the one that
the others explain least, which is how wrong cells are found.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from jaxcov._numerics.distributions import NEAREST, chi_squared, chi_squared_deviate
from jaxcov._numerics.matrices import inverse_root
from jaxcov._numerics.sampling import random_normal
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import put, take
from jaxcov._runtime.sharding import is_on_mesh
from jaxcov._runtime.staging import blank, precise, stage

# The values of the vectors u that are held at one time. Each step reads the whole precision matrix,
# so even the widest rows go a few at once.
BASIS_VALUES, FEWEST_AT_ONCE = 1 << 21, 8
# On CPU a step costs by its rows and little by itself, so there are at least this many pieces, of
# between these many rows.
PIECES, FEWEST_ROWS, MOST_ROWS = 16, 64, 512
# Standardised cells are clipped here, so that their squares can be summed.
LIMIT = 1e12
# No residual's spread is taken to be under this share of its spread at the column's mean.
NARROWEST = 0.3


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

    def distance(self, standard: Array) -> Array:
        """Squared. For a row completed by conditional means, it is that of its known cells."""
        return jnp.maximum(jnp.sum(standard * (standard @ self.precision), 1), NEAREST)


def ridge(dtype: DTypeLike) -> float:
    """What is added to the correlations' diagonal, so that this type can invert them."""
    return 100 * float(jnp.finfo(dtype).eps)


def resolution(dtype: DTypeLike, d: int) -> float:
    """How finely an estimate with filled cells knows its correlations: to twice their ridge.

    Rounding can leave a singular matrix slightly indefinite, by more the more columns it has.
    """
    return 2 * ridge(dtype) * (1 + d / 16)


def gaussian(mean: Array, scale: Array, covariance: Array, jitter: Array | float = 0.0) -> Gaussian:
    """The Gaussian with this `covariance` of x / scale, and further noise of deviation `jitter`."""
    variance = jnp.diag(covariance)
    varies = variance > ridge(mean.dtype) ** 2
    deviation = jnp.sqrt(jnp.where(varies, variance, ridge(mean.dtype) ** 2) + jitter**2)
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
    """The missing cells' distribution in standardised rows, given their trusted cells.

    A loop computes all that it carries, so a part that was not asked for is None.
    """

    missing: Array  # the cells that are not trusted
    filled: Array  # with each missing cell's conditional mean
    noise: Array  # a draw from the missing cells' conditional distribution, less that mean
    variance: (
        Array  # of each missing cell; in a search, of each cell given the row's other trusted ones
    )
    spread: Array  # (d, d) the weighted sum of the missing cells' conditional covariances


class Limits(NamedTuple):
    """How large each column's standardised residual may be, given the row's other cells."""

    at_mean: Array  # (2, d) above the prediction and below it, where that is the column's mean
    slopes: Array  # (d,) their relative growth for each standard deviation of the prediction

    def widening(self, predicted: Array) -> Array:
        return jnp.maximum(1 + self.slopes * predicted, NARROWEST)

    def relative(self, residuals: Array, predicted: Array) -> Array:
        """The (n, d) residuals as multiples of their limits."""
        limits = jnp.where(residuals > 0, self.at_mean[0], self.at_mean[1])
        return residuals / (limits * self.widening(predicted))


class _Piece(NamedTuple):
    """Some rows of a table."""

    rows: Array
    missing: Array
    weights: Array | None
    bits: Array | None


class _Kept(NamedTuple):
    """What passes from one piece to the next."""

    spread: Array | None = None
    basis: Array | None = None  # only for its memory, which would take longer to clear than to fill


class _Sweep(NamedTuple):
    """The rows lie along the last axis, where a sum over their cells is quick."""

    found: Conditional
    basis: Array
    step: Array
    pull: Array | None  # in a search, P times `filled`
    precisions: Array | None  # in a search, of each trusted cell given the others


_Step = Callable[[_Kept, _Piece], tuple[_Kept, Conditional]]


def _asked(found: Conditional, **asked: bool) -> Conditional:
    return found._replace(**{part: None for part in asked if not asked[part]})  # type: ignore[arg-type]


@stage()
def _by_gram_schmidt(
    kept: _Kept, piece: _Piece, precision: Array, limits: Limits | None
) -> tuple[_Kept, Conditional]:
    known, missing, weights, bits = jax.tree.map(jnp.transpose, piece)
    d, dtype, searching = len(known), known.dtype, limits is not None
    numbers = jnp.asarray(np.tri(d), dtype) @ missing.astype(dtype)
    # A row without any value is padding, and takes no steps.
    counts = jnp.where(numbers[-1] < d, numbers[-1], 0)
    turns, most = jnp.where(missing & (counts > 0), numbers - 1, -1), counts.max()
    pull, zeros = precision @ known, jnp.zeros_like(known)
    asked = functools.partial(
        _asked,
        missing=searching,
        noise=bits is not None,
        variance=searching,
        spread=weights is not None,
    )

    def suspicion(sweep: _Sweep) -> Array:
        """Each trusted cell's score, in the rows that are to lose another cell."""
        assert sweep.pull is not None
        assert sweep.precisions is not None
        assert limits is not None
        variances = 1 / jnp.maximum(sweep.precisions, 1e-3)
        residuals = sweep.pull * jnp.sqrt(variances)
        predicted = sweep.found.filled - sweep.pull * variances
        is_over = jnp.abs(limits.relative(residuals.T, predicted.T).T) > 1
        is_trusted = ~sweep.found.missing
        return jnp.where(is_trusted & jnp.any(is_trusted & is_over, 0), residuals**2, 0)

    def advance(sweep: _Sweep) -> _Sweep:
        cell = turns == sweep.step
        if searching:
            scores, columns = suspicion(sweep), np.arange(d, dtype=np.int32)[:, None]
            # Two plain reductions are quicker than one argmax.
            worst = jnp.where(scores == scores.max(0), columns, d - 1).min(0)
            cell |= (columns == worst) & (scores > 0) & (counts <= sweep.step)
        towards = precision @ cell.astype(dtype)

        def orthogonalise(earlier: Array, u: Array) -> Array:
            return u - sweep.basis[earlier] * jnp.sum(sweep.basis[earlier] * towards, 0)

        u = loops.fori_loop(0, sweep.step, orthogonalise, cell.astype(dtype))
        u *= lax.rsqrt(jnp.maximum(jnp.sum(u * towards, 0), 1 / (2 * d)))
        # The steps are orthogonal, so only a search needs the pull of the row as it now stands.
        along, image = jnp.sum(u * (pull if sweep.pull is None else sweep.pull), 0), precision @ u
        change = Conditional(
            missing=cell,
            filled=-u * along,
            noise=u if bits is None else u * random_normal(take(bits, sweep.step)).astype(dtype),
            variance=u**2,
            spread=u if weights is None else (weights * u) @ u.T,
        )
        return _Sweep(
            found=jax.tree.map(jnp.add, sweep.found, asked(change)),
            basis=put(sweep.basis, sweep.step, u),
            step=sweep.step + 1,
            pull=jax.tree.map(lambda last: last - image * along, sweep.pull),
            precisions=jax.tree.map(lambda last: last - image**2, sweep.precisions),
        )

    def going(sweep: _Sweep) -> Array:
        return (sweep.step < most) | (searching and jnp.any(suspicion(sweep) > 0))

    spread = 0 * precision if kept.spread is None else kept.spread
    first = _Sweep(
        found=asked(Conditional(missing, filled=known, noise=zeros, variance=zeros, spread=spread)),
        basis=jnp.zeros((d, *known.shape), dtype) if kept.basis is None else kept.basis,
        step=jnp.int32(0),
        pull=pull if searching else None,
        precisions=zeros + jnp.diag(precision)[:, None] if searching else None,
    )
    found, basis, *_, precisions = loops.while_loop(going, advance, first)
    if precisions is not None:
        is_taken, trusted = found.missing & (numbers[-1] < d), 1 / jnp.maximum(precisions, 1e-3)
        found = found._replace(variance=jnp.where(is_taken, found.variance, trusted))
    return _Kept(found.spread, basis), jax.tree.map(jnp.transpose, _asked(found, spread=False))


def _by_inverses(kept: _Kept, piece: _Piece, precision: Array) -> tuple[_Kept, Conditional]:
    """The same answer from P_mm⁻¹ itself. It costs d³ for each row, but can be transposed."""
    rows, missing, weights, _ = piece
    both = missing[:, :, None] & missing[:, None, :]
    identity = jnp.eye(len(precision), dtype=precision.dtype)
    covariances = jnp.where(both, jnp.linalg.inv(jnp.where(both, precision, identity)), 0)
    filled = rows - jnp.sum(covariances * (rows @ precision)[:, None], 2)
    variance, so_far = jnp.sum(covariances * identity, 2), 0 if kept.spread is None else kept.spread
    spread = None if weights is None else so_far + jnp.tensordot(weights, covariances, 1)
    found = Conditional(missing, filled, noise=0 * filled, variance=variance, spread=precision)
    return _Kept(spread), _asked(found, missing=False, spread=False)


def _piece_by_piece(step: _Step, pieces: _Piece, joined: Callable[[Array], Array]) -> Conditional:
    first = blank(step, _Kept(), jax.tree.map(lambda part: part[0], pieces))[0]
    kept, found = loops.scan(step, first, pieces)
    return jax.tree.map(joined, found)._replace(spread=kept.spread)


def _dealt(step: _Step, table: _Piece, height: int) -> Conditional:
    """A piece is every so many rows, so that sharded rows stay put."""
    n, d = table.rows.shape
    count = -(-n // height)
    if count == 1:
        kept, found = step(_Kept(), table)
        return found._replace(spread=kept.spread)  # type: ignore[arg-type]

    def deal(array: Array) -> Array:
        array = jnp.pad(array, [(0, -n % count)] + [(0, 0)] * (array.ndim - 1))
        return array.reshape(-1, count, *array.shape[1:]).swapaxes(0, 1)

    pieces = jax.tree.map(deal, table)
    return _piece_by_piece(step, pieces, lambda part: part.swapaxes(0, 1).reshape(-1, d)[:n])


def _alike_together(step: _Step, table: _Piece, height: int) -> Conditional:
    """A piece takes as many steps as its worst row, so rows are sorted by cells missing."""
    n, d = table.rows.shape
    count = -(-n // height)
    # One integer holds the count and the row, since a sort with a payload is five times as slow.
    missing = jnp.minimum(jnp.sum(table.missing, 1, dtype=jnp.int32) % d, (2**31 - 1) // n - 1)
    order = jnp.sort(missing * n + jnp.arange(n, dtype=jnp.int32)) % n
    places = jnp.zeros_like(order).at[order].set(jnp.arange(len(order), dtype=order.dtype))
    # The last piece is filled with weightless copies, since padding a table would copy it again.
    order = jnp.pad(order, (0, -n % count)).reshape(count, -1)
    pieces = jax.tree.map(lambda array: take(array, order), table)
    is_own = jnp.arange(order.size).reshape(order.shape) < n
    weights = jax.tree.map(lambda weights: jnp.where(is_own, weights, 0), pieces.weights)
    pieces = pieces._replace(weights=weights)
    return _piece_by_piece(step, pieces, lambda part: take(part.reshape(-1, d), places))


@jax.custom_jvp
def _attach(table: _Piece, precision: Array, known: Conditional) -> Conditional:
    """`known`, with the derivatives of its means and of its missing cells' variances."""
    return known


@_attach.defjvp
@precise
def _attach_jvp(primals: tuple, tangents: tuple) -> tuple[Conditional, Conditional]:
    (table, precision, known), (moved, turned, _) = primals, tangents
    missing = table.missing & ~table.missing.all(1, keepdims=True)

    def conditionals(rows: Array, weights: Array | None, precision: Array) -> Conditional:
        step = jax.checkpoint(functools.partial(_by_inverses, precision=precision))
        return _dealt(step, _Piece(rows, missing, weights, bits=None), _height(rows))

    _, change = jax.jvp(
        conditionals, (table.rows, table.weights, precision), (moved.rows, moved.weights, turned)
    )
    asked = {part: value is not None for part, value in known._asdict().items()}
    return _attach(*primals), _asked(change._replace(missing=moved.missing), **asked)


def _height(rows: Array) -> int:
    return max(BASIS_VALUES // rows.shape[1] ** 2, FEWEST_AT_ONCE)


def condition(
    normal: Gaussian,
    x: Array,
    missing: Array,
    *,
    weights: Array | None = None,
    bits: Array | None = None,
    limits: Limits | None = None,
) -> Conditional:
    """The missing cells' means; with `weights` their spread; and with random `bits`, noise.

    `limits` start a search: while any trusted cell is beyond them, the one with the largest
    standardised residual becomes a missing cell too. That may be another, which misleads its
    prediction.
    """
    rows = jnp.where(missing, 0, normal.standardise(jnp.where(missing, 0, x)))
    table = _Piece(rows, missing, weights=weights, bits=bits)
    precision, fixed, limits = lax.stop_gradient((normal.precision, table, limits))
    step = functools.partial(_by_gram_schmidt, precision=precision, limits=limits)
    dealt = functools.partial(_dealt, step, height=_height(x))
    if is_on_mesh(x) or len(x) <= 2 * FEWEST_ROWS:
        found = dealt(fixed)
    else:
        height = min(_height(x), max(len(x) // PIECES, FEWEST_ROWS), MOST_ROWS)
        grouped = functools.partial(_alike_together, step, height=height)
        found = loops.by_platform(fixed, cpu=grouped, accelerator=dealt)
    if limits is not None:
        missing = found.missing
    return _attach(
        table._replace(missing=missing), normal.precision, found._replace(missing=missing)
    )


def full_distance(normal: Gaussian, found: Conditional) -> Array:
    """The squared distance of each row's trusted cells, as an equally unlikely whole row's."""
    seen = jnp.maximum(jnp.sum(~found.missing, 1, dtype=found.filled.dtype), 1)
    deviate = chi_squared_deviate(seen, normal.distance(found.filled))
    return chi_squared(jnp.asarray(len(normal.mean), seen.dtype), deviate)
