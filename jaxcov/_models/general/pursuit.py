"""Directions along which a group of rows may stand apart.

Every search starts at a row or a column, and none draws a random number. Each step picks the rows
that lie far out along the direction, and turns to Fisher's direction between them and the rest,
which among whitened rows is just their mean.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxcov._numerics.matrices import inverse_root
from jaxcov._operator.points import total
from jaxcov._runtime import loops

# Rows of all lengths, most of them long, that are compared with one another to choose the starts.
CANDIDATES = 256
# Searches for a group on one side and on both, and how many of each kind are tested in the end.
ONE_SIDED, TWO_SIDED, TESTED = 24, 32, 4
# They pick this much of the share that is looked for, so that nearly all picks are in the group.
PICKED = 0.8
# Each step but the last two overshoots, by taking back this much of the old direction.
STEPS, OVERSHOOT = 8, 0.75
# Searches for a large group start at columns, and pick these shares of the rows.
LARGE_SHARES = (0.5, 0.3, 0.3)
# Searches for a small group pick the rows within this cosine of their direction, in a few steps.
SMALL, SMALL_STEPS = 14, 2
ALIGNED, ALIGNED_IN_FEW_COLUMNS, FEW_COLUMNS = 0.7, 0.9, 6
# Steps that turn a direction until its group is thinnest, and the first one's kernel width as a
# share of the group's distance.
THINNINGS, KERNEL = 4, 0.12
# Rows are shortened to this multiple of the median squared length, or one would set the metric.
LONGEST = 25.0


class Directions(NamedTuple):
    vectors: Array  # (k, d), of unit length
    pulls: Array  # (k, n): the vectors are these combinations of the rows


def _unit(vectors: Array) -> tuple[Array, Array]:
    scale = lax.rsqrt(jnp.sum(vectors**2, -1, keepdims=True) + 1e-30)
    return vectors * scale, scale


def _diverse(units: Array, merit: Array, count: int) -> Array:
    """Vectors of high merit that differ from one another."""

    def choose(merit: Array, _: None) -> tuple[Array, Array]:
        best = jnp.argmax(merit)
        return merit * jnp.maximum(1 - (units @ units[best]) ** 2, 0) ** 2, best

    return loops.scan(choose, merit, length=count)[1]


def _starts(
    rows: Array, lengths: Array, weights: Array, share: Array
) -> tuple[Array, Array, Array]:
    """Rows to start from: for small groups, for one side and for both."""
    order, count = jnp.argsort(jnp.where(weights > 0, -lengths, jnp.inf)), jnp.sum(weights > 0)

    def at(places: Array) -> Array:
        return order[jnp.minimum(places.astype(jnp.int32), jnp.maximum(count - 1, 0))]

    places = jnp.arange(CANDIDATES, dtype=rows.dtype)
    spare = jnp.maximum(count - CANDIDATES, 0).astype(rows.dtype)
    candidates = rows[at(places + spare * (places / CANDIDATES) ** 2.5)]
    units, scale = _unit(candidates)
    present = jnp.arange(CANDIDATES) < count
    support = (
        jnp.sum(jnp.where(present[None] & present[:, None], units @ units.T, 0) ** 8, 1) - 0.999
    )
    merits = jnp.stack([support / scale[:, 0], support])
    small, one_sided = jax.vmap(lambda merit: _diverse(units, merit, ONE_SIDED))(merits)
    evenly = (places[:TWO_SIDED] + 0.5) / TWO_SIDED * 2.5 * share * count.astype(rows.dtype)
    return candidates[small[:SMALL]], candidates[one_sided], rows[at(evenly)]


def _small_groups(rows: Array, shares: Array, starts: Array) -> Directions:
    """Toward the rows that are nearly parallel to each start, and not much shorter."""
    aligned = ALIGNED if rows.shape[1] > FEW_COLUMNS else ALIGNED_IN_FEW_COLUMNS
    vectors, scale = _unit(starts)
    cone = jnp.maximum(aligned * jnp.linalg.norm(rows, axis=1)[None], 0.6 / scale)

    def turn(_: Array, last: Directions) -> Directions:
        projections = last.vectors @ rows.T
        pulls = jnp.where(jnp.abs(projections) > cone, jnp.sign(projections) * shares[None], 0)
        vectors, scale = _unit(pulls @ rows + 1e-10 * last.vectors)
        return Directions(vectors, pulls * scale)

    return loops.fori_loop(0, SMALL_STEPS, turn, Directions(vectors, jnp.zeros_like(cone)))


def _outer_groups(
    rows: Array, shares: Array, starts: Array, two_sided: np.ndarray, target: Array
) -> tuple[Directions, Array]:
    """Toward the `target` share of the rows that lie farthest out, and where those rows begin."""
    norms = jnp.sum(rows**2, 1)[None]

    def turn(step: Array, state: tuple[Directions, Array]) -> tuple[Directions, Array]:
        (vectors, pulls), cut = state
        # A row's own pull is left out, or any set of rows would confirm itself.
        projections = vectors @ rows.T - pulls * norms
        outward = jnp.where(two_sided, jnp.abs(projections), projections)
        picked = jnp.where(outward > cut, shares[None], 0)
        # The cut follows the target, since a quantile would take many passes.
        cut += 0.3 * jnp.log((picked.sum(1, keepdims=True) / target + 0.3) / 1.3)
        # The farthest rows pull least, or every search would end in a long tail.
        fresh = (
            jnp.where(two_sided & (projections < 0), -picked, picked) / jnp.maximum(outward, 1) ** 2
        )
        mean = fresh @ rows
        back = jnp.sum(mean * vectors, 1, keepdims=True) * jnp.where(
            step < STEPS - 2, OVERSHOOT, 0
        ).astype(cut.dtype)
        vectors, scale = _unit(mean - (back - 1e-10) * vectors)
        return Directions(vectors, (fresh - back * pulls) * scale), cut

    first = Directions(_unit(starts)[0], jnp.zeros((len(starts), len(rows)), rows.dtype))
    cut = 1.1 * jnp.sqrt(-jnp.log(jnp.where(two_sided, 1, 2) * target))
    return loops.fori_loop(0, STEPS, turn, (first, cut))


def _thinned(rows: Array, shares: Array, found: Directions, two_sided: np.ndarray) -> Directions:
    """A few steps of least squares toward directions along which the picked rows are constant."""

    def thin(step: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        vectors, kernel = state
        projections = vectors @ rows.T
        values = jnp.where(two_sided, jnp.abs(projections), projections)
        centre = jnp.sum(kernel * values, 1, keepdims=True) / (kernel.sum(1, keepdims=True) + 1e-20)
        width = KERNEL * jnp.abs(centre) * 0.75 ** step.astype(rows.dtype) + 1e-6
        kernel = shares[None] * jnp.exp(-jnp.minimum(((values - centre) / width) ** 2 / 2, 50))
        slope = (kernel * (values - centre) * jnp.sign(projections)) @ rows
        slope, scale = _unit(slope - jnp.sum(slope * vectors, 1, keepdims=True) * vectors)
        curvature = jnp.sum(kernel * (slope @ rows.T) ** 2, 1, keepdims=True) + 1e-12
        return _unit(vectors - slope * jnp.minimum(1 / (scale * curvature), 0.3))[0], kernel

    first = (found.vectors, jnp.abs(found.pulls))
    return found._replace(
        vectors=loops.fori_loop(jnp.int32(0), jnp.int32(THINNINGS), thin, first)[0]
    )


def pursue(
    whitened: Array, weights: Array, median: Array, blur: Array, columns: Array, share: Array
) -> tuple[Array, Array]:
    """Unit directions for small groups, for groups of about this `share` and for large ones; and
    the rows' projections on them, each without the row's own pull.

    `median` is the rows' typical squared length, `blur` the covariance of what rounding leaves
    unknown, and `columns` are the directions that the searches for a large group start from.
    """
    d, dtype = whitened.shape[1], whitened.dtype
    lengths, shares = jnp.sum(whitened**2, 1), weights / total(weights)
    rows = whitened * lax.rsqrt(jnp.maximum(lengths / (LONGEST * median), 1))[:, None]
    rows -= (shares @ rows)[None]
    covariance = (shares[:, None] * rows).T @ rows + blur + 1e-3 * jnp.eye(d, dtype=dtype)
    transform = inverse_root(covariance)
    rows = rows @ transform

    small, one_sided, two_sided = _starts(rows, lengths, weights, share)
    starts = jnp.vstack([one_sided, two_sided, columns @ covariance @ transform])
    kind = np.repeat([0, 1, 2], [ONE_SIDED, TWO_SIDED, len(LARGE_SHARES)])[:, None]
    target = jnp.append(
        jnp.full(ONE_SIDED + TWO_SIDED, PICKED * share), jnp.asarray(LARGE_SHARES, dtype)
    )
    outer, cuts = _outer_groups(rows, shares, starts, kind == 1, target[:, None])

    # A search has done well if all its picks lie far out, and no long tail can make up for that.
    merits = jnp.where(np.arange(2)[:, None] == kind.T, cuts.T**2, 0)
    best = jax.vmap(lambda merit: _diverse(outer.vectors, merit, TESTED))(merits).ravel()
    best = jnp.append(best, np.flatnonzero(kind == 2).astype(best.dtype))
    tested = jax.tree.map(lambda part: part[best], outer)
    tested = _thinned(rows, shares, tested, np.arange(len(best))[:, None] // TESTED == 1)
    found = jax.tree.map(
        lambda *parts: jnp.vstack(parts), _small_groups(rows, shares, small), tested
    )

    vectors, scale = _unit(found.vectors @ transform.T)
    return vectors, vectors @ whitened.T - scale * found.pulls * jnp.sum(rows**2, 1)[None]
