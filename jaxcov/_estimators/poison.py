"""`poison_scores`: which rows of a training set carry a backdoor, and which class they attack."""

from collections.abc import Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._estimators.arguments import as_eps, as_table, check_key, valid_eps, working_type
from jaxcov._estimators.labels import encoded
from jaxcov._fits.tables import TableLike, as_numbers
from jaxcov._models import poison
from jaxcov._numerics.columns import finite_rows
from jaxcov._numerics.sampling import key_or_default
from jaxcov._numerics.simplex import take_largest
from jaxcov._runtime import loops
from jaxcov._runtime.branching import held_fixed
from jaxcov._runtime.padding import beside
from jaxcov._runtime.running import is_eager, on_rows
from jaxcov._runtime.sharding import over_rows
from jaxcov._runtime.staging import stage


def poison_scores(
    x: TableLike,
    eps: ArrayLike = 0.05,
    labels: TableLike | None = None,
    *,
    key: Array | None = None,
) -> Array:
    """Score rows of activations or embeddings by how much they look like planted poison.

    A row scores by its ridge distance from the others, and more if it belongs to a group of up to
    about `eps` of the rows that is separate along one direction. The rows may be sparse, have dead
    columns, and be fewer than the columns. The scores rank rows; they do not show that there is
    any poison. The function works under `jit` and `vmap`.

    Args:
        x: (n, d) raw rows, such as a network's last hidden layer.
        eps: An upper bound on the poisoned fraction of a class, in [0, 0.5). It may be traced.
        labels: (n,) each row's class, as numbers or strings. Each class is then scored by itself,
            on a common scale: see `poison_by_class`. Under a trace, each class costs as much as
            the whole table.
        key: A JAX random key. None stands for `jax.random.key(0)`.

    Returns:
        (n,) scores, in robust standard deviations; higher is more suspect. NaN means not judged:
        the row holds NaN or infinity, or its class has fewer than 10 finite rows, or a traced
        `eps` is out of range or a traced label is NaN.

    Raises:
        TypeError: If `x` does not hold real numbers, or the labels cannot be sorted.
        ValueError: If `x` is not a table, a concrete `eps` is out of range, or `labels` does not
            have one label for each row.

    Example:
        >>> import jax, jaxcov
        >>> x = jax.random.normal(jax.random.key(0), (2000, 100)).at[:80, :10].add(3.0)
        >>> scores = jaxcov.poison_scores(jax.nn.relu(x), eps=0.05)
        >>> bool(scores[:80].min() > scores[80:].max())
        True
    """
    check_key(key)
    n, rows, _ = as_table(x, centered=False, isotropic=True)
    eps = as_eps(eps, rows.dtype)
    codes = None if labels is None else encoded(labels, n)[1]
    if codes is None or not is_eager(rows, eps, key, codes):
        return _scores(n, held_fixed(rows), codes, eps, key).by_row
    scores, table = np.full(n, np.nan, rows.dtype), jax.device_get(rows)
    for code in np.flatnonzero(np.bincount(codes) >= poison.FEWEST_ROWS):
        members = np.flatnonzero(codes == code)
        scores[members] = jax.device_get(
            _scores(len(members), table[members], None, eps, key).by_row
        )
    return beside(scores, rows)


def poison_by_class(
    scores: TableLike,
    labels: TableLike,
    eps: ArrayLike = 0.05,
    *,
    classes: Iterable[Hashable] | None = None,
) -> dict[Hashable, Array]:
    """Say which class was attacked, by how far its highest scores stand clear of the rest.

    That is the mean of a class's highest `eps` of the scores, less that of the next `eps`. Some
    class is always first, so look for one that stands well above the others.

    Args:
        scores: (n,) from `poison_scores` with these labels.
        labels: (n,) each row's class.
        eps: The share of each class to average over; at least one row is taken.
        classes: The classes to report; by default, all. Traced labels need them.

    Returns:
        A number for each class, or NaN if none of its rows was judged, as when it has too few.
        Outside a trace the most suspect class comes first, and those with NaN last.

    Raises:
        ValueError: If the lengths differ, or the labels are traced and `classes` is not given.
    """
    scores = as_numbers(scores)
    if scores.ndim != 1:
        raise ValueError(f"scores must have shape (rows,), but its shape is {scores.shape}.")
    scores = scores.astype(working_type(scores.dtype))
    eps = as_eps(eps, scores.dtype)
    found, codes = encoded(labels, len(scores))
    if found is None and classes is None:
        raise ValueError("The labels are traced, so name the classes, as in classes=range(10).")
    places = {name: code for code, name in enumerate(found or ())}
    means = {
        name: _lead_of_highest(scores, codes, name if found is None else places.get(name, -1), eps)
        for name in (places if classes is None else classes)
    }
    if not is_eager(list(means.values())):
        return means
    return dict(sorted(means.items(), key=lambda item: np.nan_to_num(-float(item[1]), nan=np.inf)))


@on_rows()
@stage()
def _scores(x: Array, labels: Array | None, eps: Array, key: Array | None) -> tuple[Array, None]:
    usable, key = finite_rows(x) * valid_eps(eps), key_or_default(key)
    if labels is None:
        return poison.scores(x, usable, eps, key), None

    def next_class(state: tuple[Array, Array]) -> tuple[Array, Array]:
        scores, waiting = state
        members = labels == labels[jnp.argmax(waiting)]
        own = poison.scores(x, usable * members, eps, key)
        return jnp.where(members, own, scores), waiting & ~members

    first = (jnp.full_like(usable, jnp.nan), labels == labels)
    return loops.while_loop(lambda state: state[1].any(), next_class, first)[0], None


@stage()
@over_rows(by_row=False)
def _lead_of_highest(scores: Any, labels: Any, label: Hashable, eps: Any) -> Array:
    judged = (labels == label) & ~jnp.isnan(scores) & valid_eps(eps)
    scores, weights = jnp.where(judged, scores, 0), judged.astype(scores.dtype)
    count = jnp.maximum(eps * weights.sum(), 1)
    highest, twice = (take_largest(scores, weights, k * count) for k in (1, 2))
    return (2 * highest - twice) @ scores / highest.sum()
