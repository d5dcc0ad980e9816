"""The paper's corruption model: see the rows, then replace an eps-fraction of them."""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcov._estimators.arguments import as_eps, working_type
from jaxcov._fits.tables import TableLike, as_matrix
from jaxcov._runtime.sharding import over_rows
from jaxcov._runtime.staging import stage


class Corrupted(NamedTuple):
    """A corrupted sample.

    Attributes:
        x: (n, d) the rows, of which ⌊eps·n⌋ have been replaced.
        bad: (n,) booleans that say which.
    """

    x: Array
    bad: Array


# Maps a key, standard normal rows and eps to bad rows, where good rows are N(0, I).
Recipe = Callable[..., Array]
# Which rows go: one of these names, or a rank for each row, of which the lowest go.
Choice = Literal["random", "tail", "notch", "middle", "longest"] | ArrayLike


def _lengths(x: Array) -> Array:
    mean, root = colouring(x)
    return jnp.sum(((x - mean) @ jnp.linalg.pinv(root)) ** 2, 1)


_RANKS: dict[str, Callable[[Array], Array]] = {
    "tail": lambda x: x[:, 0],
    "notch": lambda x: jnp.abs(x[:, 0] - x[:, 0].mean() - x[:, 0].std()),
    "middle": lambda x: jnp.abs(_lengths(x) - jnp.median(_lengths(x))),
    "longest": lambda x: -_lengths(x),
}


@stage("name")
@over_rows(by_row=True)
def _named_ranks(x: Array, *, name: str) -> Array:
    return _RANKS[name](x)


def ranks_of(x: Array, replace: Choice) -> Array | None:
    """None for a random choice."""
    if isinstance(replace, str) or replace is None:
        if replace != "random" and replace not in _RANKS:
            names = ", ".join(map(repr, ["random", *_RANKS]))
            raise ValueError(f"replace must be one of {names}, or ranks, not {replace!r}.")
        return None if replace == "random" else _named_ranks(x, name=replace)
    ranks = jnp.asarray(replace)
    if not isinstance(ranks, jax.core.Tracer) and jnp.isnan(ranks).any():
        raise ValueError("replace must hold ranks, but some of them are NaN.")
    if ranks.shape != x.shape[:1]:
        raise ValueError(f"replace must have a rank for each of {len(x)} rows, not {ranks.shape}.")
    if ranks.dtype == bool:
        raise TypeError(
            "replace must hold ranks, of which the lowest go. For a mask, pass 1 - mask."
        )
    return ranks


def checked(x: TableLike, eps: ArrayLike) -> tuple[Array, Array]:
    rows = jnp.asarray(as_matrix(x))
    rows = rows.astype(working_type(rows.dtype))
    return rows, jnp.asarray(as_eps(eps, rows.dtype))


def choose_rows(key: Array, n: int, eps: Array, ranks: Array | None) -> Array:
    """⌊eps·n⌋ rows. The nudge keeps 0.07 · 100 from rounding down to 6."""
    places = jax.random.permutation(key, n) if ranks is None else jnp.argsort(jnp.argsort(ranks))
    return places < jnp.floor(eps * n * (1 + 1e-6))


def colouring(x: Array) -> tuple[Array, Array]:
    """The mean, and a root R with RᵀR the covariance, of the rows that the adversary sees."""
    mean = x.mean(0)
    scale = jnp.where(x.std(0) > 0, x.std(0), 1)
    standard = (x - mean) / scale
    values, axes = jnp.linalg.eigh(standard.T @ standard / len(x))
    return mean, (axes * jnp.sqrt(jnp.maximum(values, 0))) @ axes.T * scale


@stage()
@over_rows(by_row=(True, True, False, False))
def _draw(x: Array, key: Array, eps: Array, ranks: Array | None) -> tuple[Array, Array, Array, Any]:
    """What every attack on one table starts from: its rows, noise, a key, and the `colouring`."""
    choice_key, noise_key, recipe_key = jax.random.split(key, 3)
    noise = jax.random.normal(noise_key, x.shape, x.dtype)
    return choose_rows(choice_key, len(x), eps, ranks), noise, recipe_key, colouring(x)


@stage("recipe")
@over_rows(by_row=True)
def _replace(
    x: Array, eps: Array, draws: tuple, *options: ArrayLike | None, recipe: Recipe
) -> Corrupted:
    bad, noise, key, (mean, root) = draws
    rows = mean + recipe(key, noise, eps, *options) @ root
    return Corrupted(jnp.where(bad[:, None], rows, x), bad)


def corrupt(
    recipe: Recipe,
    key: Array,
    x: ArrayLike,
    eps: ArrayLike,
    replace: Choice,
    *options: ArrayLike | None,
) -> Corrupted:
    """Replace rows by the recipe's, mapped from whitened coordinates to those of `x`."""
    x, eps = checked(x, eps)
    return _replace(x, eps, _draw(x, key, eps, ranks_of(x, replace)), *options, recipe=recipe)
