"""The scores along which a round looks for bad rows. They come from two matrix products.

    d   each column's residual given the others
    d   the table's columns
    1   the Mahalanobis length
    2   the lengths within the subspaces where a quadratic form is large, and where it is negative
    2   the two main axes of that form, which is usually Ψ's top eigenvector
    1   the length of the standardised row, which no group can mask
    32  nearness to dense points, along which a tight cluster is a far tail

Each is shifted and scaled to be roughly standard normal for Gaussian rows.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.blocks import row_sums
from jaxcov._numerics.columns import Columns
from jaxcov._numerics.distributions import QUARTILE
from jaxcov._numerics.matrices import eigenpairs
from jaxcov._numerics.quantiles import count
from jaxcov._operator.whitening import Whitening
from jaxcov._runtime import loops
from jaxcov._runtime.kernels import broadcast_like, diagonal, once, take
from jaxcov._solvers.rejection import squares

# The places of the scores that follow the first 2d.
LENGTH, LARGE, NEGATIVE, FIRST_AXIS, LAST_AXIS, STANDARD_LENGTH, FIRST_POINT = range(7)
POINTS = 32
# A Gaussian row's length has about this standard deviation, in any dimension.
LENGTH_SPREAD = 0.7
# A subspace holds the eigenvalues over this share of the most extreme one of their sign, unless
# they are under NEGLIGIBLE in a form of unit norm. So that one spike cannot hide an attack with
# many parts, it also holds those over TYPICAL times the root mean square of all.
SUBSPACE, NEGLIGIBLE, TYPICAL = 0.4, 0.01, 0.7
# Squared distances, per dimension: a row's neighbours are within the first, and nearness levels
# off within the second, so that a few copies of a good row are no cluster.
NEIGHBOURHOOD, SOFTENING = 0.3, 0.06

# Point number DISTANT, which 11% of the rows exceed, is moved out to FAR_AWAY typical row lengths.
DISTANT, FAR_AWAY = 28, 5.0


def places(d: int) -> np.ndarray:
    """Each score's index minus 2d, to compare with LENGTH, …, FIRST_POINT."""
    return np.arange(-2 * d, FIRST_POINT + POINTS, dtype=np.int32)


def _in_order(affine: Array, lengths: Array, nearness: Array) -> Array:
    """One value for each score, from those of `Scores.matrix`'s columns, lengths and points."""
    d = len(affine) // 3
    axes = affine[2 * d : 2 * d + 1], affine[-1:]
    return jnp.concatenate([affine[: 2 * d], lengths[:3], *axes, lengths[3:], nearness])


def _parts(d: int) -> np.ndarray:
    """(k, 3): each score's column of `Scores.matrix`, its subspace and its point, or −1."""
    own = [(j, -1, -1) for j in range(2 * d)] + [(-1, j, -1) for j in range(3)]
    own += [(2 * d, -1, -1), (3 * d - 1, -1, -1), (-1, 3, -1)]
    return np.array(own + [(-1, 0, j) for j in range(POINTS)], np.int32)


def _pick(array: Array, index: Array) -> Array:
    """`array[index]`, or zeros for the index −1."""
    return jnp.where(index >= 0, take(array, jnp.maximum(index, 0)), 0)


class Scores(NamedTuple):
    # (d + 1, 3d): from a row (s, 1) to its residuals, its columns, and its whitened coordinates y
    # along the form's axes
    matrix: Array
    subspaces: Array  # (3d, 4): 1 for each of those coordinates that a length takes in
    toward: Array  # (d + 1, POINTS): from a row to ‖y − p‖² − ‖y‖² for each point p
    points: Array  # (POINTS, d) along the form's axes
    softening: Array  # added to a squared distance from a point
    offset: Array  # (k,) a score is (its raw value − offset) · gain
    gain: Array
    resolution: Array  # (k,) what a score moves by when a discrete column takes its next value

    def histograms(self, rows: Array, weights: Array) -> Array:
        """(k, ALL_BINS) for rows (s, 1). One score at a time stays in a CPU's cache."""
        image, toward = self.matrix.T @ rows.T, self.toward.T @ rows.T
        d = self.points.shape[1]
        lengths = self.subspaces[d:].T @ squares(image[d:])

        def histogram(score: tuple) -> Array:
            (column, subspace, point), offset, gain = score
            value = _pick(image, column) + _pick(lengths, subspace) + _pick(toward, point)
            root = jnp.sqrt(jnp.maximum(value, 0) + jnp.where(point < 0, 0, self.softening))
            raw = jnp.where(subspace < 0, value, jnp.where(point < 0, root, 1 / root))
            return count((raw - offset) * gain, weights)

        return loops.each(histogram, (_parts(d), self.offset, self.gain))

    def with_resolution_at(self, median: Array) -> "Scores":
        """These scores, with each length's `resolution` taken at its own (k,) `median`.

        When a discrete column takes its next value, a row moves by some r. At right angles to a row
        of length m, that adds only √(m² + r²) − m to the length.
        """
        _, subspace, point = _parts(self.points.shape[1]).T
        typical = jnp.maximum(median + self.offset * self.gain, 0) * ((subspace >= 0) & (point < 0))
        return self._replace(resolution=once(jnp.sqrt(typical**2 + self.resolution**2) - typical))

    def region(self, tail: Array, borders: Array) -> tuple[Array, Array, Array]:
        """One of the 2k tails in the terms of `rejection.score_by`: its matrix, a sign, and the
        `borders` as values of the signed score, which grows along the tail."""
        d = self.points.shape[1]
        tails = [(j, side, *own) for side in (1, -1) for j, own in enumerate(_parts(d))]
        index, side, column, subspace, point = take(jnp.asarray(np.array(tails, np.int32)), tail)
        direction = _pick(self.matrix.T, column)
        factor = self.matrix * _pick(self.subspaces.T, subspace)
        factor = factor[:, d : 2 * d] + factor[:, 2 * d :]
        factor -= (np.arange(d + 1) == d)[:, None] * _pick(self.points, point)

        raw = side * borders / take(self.gain, index) + take(self.offset, index)
        distances = jnp.sqrt(jnp.maximum(jnp.maximum(raw, 1e-15) ** -2 - self.softening, 0))
        sign = jnp.where(point >= 0, -side, side).astype(raw.dtype)
        matrix = once(jnp.hstack([factor, direction[:, None]]))
        return matrix, sign, once(sign * jnp.where(point >= 0, distances, raw))


def dense_points(rows: Array, weights: Array, rank: Array) -> Array:
    """Some whitened `rows` (y, 1) at even ranks by length, each moved to its neighbours' mean.

    Every group of a few percent gets a point, in whatever order the rows come. One point lies far
    away instead, in the mean direction of the longer rows. Nearness to it is a projection, which
    shows a loose group when a few rows of a heavy tail have taken Ψ's top eigenvector.
    """
    norms, present = row_sums(rows**2), (jnp.sign(weights) @ rows)[-1]
    # Floats of one sign are in the order of their bits, which are five times as quick to sort.
    keys = jnp.where(weights > 0, norms, jnp.inf).astype(jnp.float32).view(jnp.int32)
    ranks = jnp.asarray((np.arange(POINTS) + 0.5) / POINTS, norms.dtype) * present
    targets = take(jnp.sort(keys, stable=False), ranks)
    picked = take(rows, jnp.argmax(keys == targets[:, None], 1))
    own = targets.view(jnp.float32).astype(norms.dtype)
    apart = norms[:, None] + own - 2 * rows @ picked.T
    is_distant = np.arange(POINTS) == DISTANT
    pulls = jnp.where(keys[:, None] > targets, lax.rsqrt(broadcast_like(norms[:, None], apart)), 0)
    sums = (jnp.where(is_distant, pulls, apart <= NEIGHBOURHOOD * rank) * weights[:, None]).T @ rows
    lengths = jnp.sqrt(jnp.sum(sums[:, :-1] ** 2, 1) / jnp.maximum(rank, 1)) / FAR_AWAY
    return sums[:, :-1] / (jnp.where(is_distant, lengths, sums[:, -1])[:, None] + 1e-30)


def choose_scores(
    columns: Columns, steps: Array, whitening: Whitening, rank: Array, form: Array, points: Array
) -> Scores:
    """The scores of a (d, d) `form` and of `points`, both in whitened coordinates.

    `steps` are the distances between neighbouring values of the standardised columns.
    """
    d, transform = len(steps), whitening.transform
    axes, values = eigenpairs(form)
    affine = jnp.vstack(
        [transform, (columns.centre - whitening.centre) / whitening.scale @ transform]
    )
    precision = affine @ transform.T
    plain = jnp.where(np.eye(d + 1, d, dtype=bool), QUARTILE / columns.narrowing, 0)
    residuals, squared = precision * lax.rsqrt(diagonal(precision[:d])), jnp.sum(points**2, 1)
    toward = once((np.arange(d + 1) == d)[:, None] * squared - 2 * (affine @ points.T))
    matrix = once(jnp.hstack([residuals, plain, affine @ axes]))

    highest = max(TYPICAL / d**0.5, NEGLIGIBLE)
    large = values > jnp.clip(SUBSPACE * values[-1], NEGLIGIBLE, highest)
    negative = -values > jnp.clip(-SUBSPACE * values[0], NEGLIGIBLE, highest)
    inside = jnp.stack([jnp.ones_like(large), large, negative, jnp.zeros_like(large)], 1)
    first = np.zeros((2 * d, 4), bool)
    first[d:, -1] = True
    subspaces = once(jnp.vstack([first, inside]).astype(form.dtype))
    dimensions = jnp.where(np.arange(4) == 0, rank, subspaces.sum(0))

    moves = steps[:, None] * matrix[:-1]
    squared_moves = moves**2 @ subspaces
    roots, length_moves = jnp.sqrt(dimensions), jnp.sqrt(squared_moves.max(0)) / LENGTH_SPREAD
    softening = once(SOFTENING * rank + squared_moves[:, 0].sum() + 1e-6)
    usual, largest = lax.rsqrt(rank + squared + softening), jnp.abs(moves).max(0)
    point_moves = usual**2 * jnp.abs(steps[:, None] * toward[:-1]).max(0) / 2
    ones, unit = jnp.ones_like(largest), d**0.5 / LENGTH_SPREAD
    return Scores(
        matrix=matrix,
        subspaces=subspaces,
        toward=toward,
        points=points @ axes,
        softening=softening,
        offset=_in_order(0 * ones, roots, usual),
        gain=_in_order(ones, jnp.full_like(roots, 1 / LENGTH_SPREAD), unit / usual),
        resolution=_in_order(largest, length_moves, unit * point_moves),
    )
