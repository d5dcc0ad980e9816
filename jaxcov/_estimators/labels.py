"""From the rows' labels, which may be text, to each row's place among the classes."""

import numbers
from collections.abc import Hashable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._runtime.staging import stage


def encoded(labels: Any, n: int) -> tuple[list[Hashable] | None, Array | np.ndarray]:
    """The classes and each row's place among them, or None and the labels if they are traced."""
    is_unknown = isinstance(labels, jax.core.Tracer) or not getattr(
        labels, "is_fully_addressable", True
    )
    given, labels = labels, labels if is_unknown else np.asarray(jax.device_get(labels))
    if labels.shape != (n,):
        hint = " For one-hot labels, pass labels.argmax(1)." * (labels.shape[:-1] == (n,))
        hint = " Pass the column itself." if labels.shape == (n, 1) else hint
        raise ValueError(
            f"labels must have shape ({n},), one for each row, not {labels.shape}.{hint}"
        )
    if is_unknown:
        return None, labels
    if labels.dtype.kind == "U" and isinstance(given, list | tuple):
        labels = np.array(given, object)  # or NaN and numbers would pass for text
    try:
        missing = np.flatnonzero((labels != labels) | np.ma.getmask(given))
        classes, codes = np.unique(labels, return_inverse=True)
    except TypeError as error:
        raise TypeError("labels must be all numbers or all strings, with none missing.") from error
    if len(missing):
        raise ValueError(f"Every row needs a label, but the one at index {missing[0]} is missing.")
    return classes.tolist(), codes.astype(np.int32)


def places_among_classes(
    labels: Any, n: int, classes: int | Iterable[Hashable] | None
) -> tuple[tuple[Hashable, ...], Array | np.ndarray]:
    """The classes, which can be stored as JSON, and each row's place among them.

    A traced label that is not among them has the place −1.
    """
    if getattr(getattr(labels, "dtype", None), "kind", None) in ("m", "M"):
        raise TypeError("Labels must be numbers or text, not times.")
    found, places = encoded(labels, n)
    if isinstance(classes, numbers.Integral):
        classes = range(classes)
    if isinstance(classes, str | float):
        raise TypeError(f"classes must be a list of labels or an integer, not {classes!r}.")
    if (given := found if classes is None else classes) is None:
        raise ValueError("The labels are traced, so say how many classes there are: classes=10.")
    names = tuple(np.asarray(list(given)).tolist())  # type: ignore[arg-type]
    if not all(isinstance(name, str | int | float) for name in names):
        raise TypeError(f"Labels must be numbers or text, not {names[0]!r}.")
    if len(set(names)) < len(names):
        raise ValueError(f"classes must not name a label twice, but it is {names}.")
    if found is None:
        if isinstance(names[0], str):
            raise TypeError("Traced labels are numbers, so classes must be numbers too.")
        return names, _places(places, np.asarray(names))
    if unknown := [label for label in found if label not in names]:
        raise ValueError(f"The label {unknown[0]!r} is not among the classes.")
    return names, np.array([names.index(label) for label in found], np.int32)[places]


@stage()
def _places(labels: Any, classes: Any) -> Array:
    matches = labels[:, None] == classes
    return jnp.where(matches.any(1), matches.argmax(1), -1).astype(jnp.int32)
