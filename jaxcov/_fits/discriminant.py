"""The result of `robust_discriminant`, and what it says about rows."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._fits.base import Fit, result_class
from jaxcov._fits.estimate import (
    OFF_RANGE_DISTANCE,
    Estimate,
    coordinates,
    or_nan,
    squared_lengths,
    total_distance,
)
from jaxcov._fits.supervised import SupervisedFit, in_columns, listed
from jaxcov._fits.tables import TableLike
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage
from jaxcov._solvers.problem import SPARE_ROWS
from jaxcov._status import is_concrete

# A row is as far off one class's range as off another's if the two are within this factor.
EQUALLY_FAR = 1.01


class Gaussians(NamedTuple):
    """A Gaussian for each of k classes, in the fit's units."""

    locations: Array  # (k, d)
    estimates: Estimate  # with a leading axis of k, or of 1 if the classes share a covariance
    log_determinants: Array  # of those covariances


def class_lengths(gaussians: Gaussians, x: Array) -> tuple[Array, Array]:
    """(n, k) squared distances on each covariance's range, and off it."""

    def of_covariance(_: None, own: tuple[Estimate, Array]) -> tuple[None, Any]:
        (inside, outside), centres = coordinates(own[0], x), coordinates(*own)
        return loops.scan(
            lambda _, at: (None, squared_lengths(inside - at[0], outside - at[1])), None, centres
        )

    k, d = gaussians.locations.shape
    locations = gaussians.locations.reshape(len(gaussians.log_determinants), -1, d)
    inside, outside = loops.scan(of_covariance, None, (gaussians.estimates, locations))[1]
    return inside.reshape(k, -1).T, outside.reshape(k, -1).T


def _class_distances(gaussians: Gaussians, x: Array) -> Array:
    distances = total_distance(*class_lengths(gaussians, x))
    return or_nan(jnp.isfinite(x).all(1) & ~jnp.isnan(gaussians.locations[0, 0]), distances)


def log_likelihoods(gaussians: Gaussians, inside: Array, outside: Array) -> Array:
    """(n, k) each class's Gaussian log density, up to a constant in each row.

    It is from the squared distances on each covariance's range and off it. What is off every
    class's range does not count.
    """
    is_off = outside > EQUALLY_FAR * outside.min(1, keepdims=True)
    inside -= jax.lax.stop_gradient(inside.min(1, keepdims=True))
    return -(inside + gaussians.log_determinants + OFF_RANGE_DISTANCE * is_off) / 2


def _log_probabilities(parameters: tuple[Gaussians, Array], x: Array) -> Array:
    gaussians, priors = parameters
    logs = log_likelihoods(gaussians, *class_lengths(gaussians, x))
    logs += jnp.log(jnp.where(priors == 0, 1, priors))
    return or_nan(jnp.isfinite(x).all(1), jax.nn.log_softmax(jnp.where(priors == 0, -np.inf, logs)))


@result_class
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class DiscriminantFit(SupervisedFit):
    """The result of `robust_discriminant`, for k classes in the order of `classes`.

    The methods take rows of shape (..., d). On a batch of fits from `jax.vmap`, the rows must have
    the batch's leading axes.

    Attributes:
        locations: (k, d) the mean of each class's kept rows.
        priors: (k,) each class's share of the usable rows that are not `mislabelled`.
        mislabelled: (n,) booleans: the outliers that are ordinary rows of another class, in which
            they are over 100 times as likely as in their own.
        class_rows: (k,) how many usable rows have each label.
        collinear: (d,) booleans: the columns that are constant within the classes, or follow from
            others there. If not pooled, one class is enough.
        location: (d,) the mean of the `locations` under the `priors`.
        rank: That of the covariance, or the least of the classes' own.
        weights: (n,) in [0, 1], where 1 is fully kept.
        status: What was found in any class, with advice in `status.message`.
        certificate: That of the rows about their classes' centres, or the worst class's own.
        nonfinite_rows: How many rows hold NaN or infinity.
    """

    locations: Array
    priors: Array
    mislabelled: Array
    class_rows: Array
    _covariances: Array
    _gaussians: Gaussians

    _KIND: ClassVar[str] = "discriminant"
    _MEASURING: ClassVar[tuple[str, ...]] = (*Fit._MEASURING, "_gaussians")

    @property
    def classes(self) -> tuple[Any, ...]:
        """The labels: in the order that was given, or else sorted."""
        return self._labels

    @property
    def _label_count(self) -> int:
        return self.priors.shape[-1]

    @property
    def _is_pooled(self) -> bool:
        return self._covariances.shape[-3] == 1

    @property
    def covariance(self) -> Array:
        """(d, d) the pooled covariance within the classes, or (k, d, d) one for each."""
        return self._covariances.squeeze(-3) if self._is_pooled else self._covariances

    def mahalanobis(self, x: TableLike) -> Array:
        """(..., k) squared distances to each class, or NaN for a row that is not finite.

        The least of a row's is the usual score for being out of distribution. A row that leaves a
        singular covariance's range gets over 10⁶.
        """
        return self._measure(_class_distances, self._precise._gaussians, x)

    def log_probabilities(self, x: TableLike) -> Array:
        """(..., k) the log of each class's posterior probability. NaN if the row is not finite."""
        return self._measure(_log_probabilities, (self._precise._gaussians, self.priors), x)

    def predict(self, x: TableLike) -> Array | np.ndarray:
        """The most probable label of each row. Outside a trace the labels are a NumPy array.

        Raises:
            ValueError: If a row is not finite, or the fit failed. Under a trace such a row gets
                −1, or one less than the least label if that is negative.
            TypeError: If the labels are text and the call is traced.
        """
        logs, labels = self.log_probabilities(x), np.asarray(self.classes)
        if is_concrete(logs) and logs.is_fully_addressable:
            known = jax.device_get(logs)
            if len(unknown := np.argwhere(np.isnan(known[..., :1]))):
                raise ValueError(
                    f"x has no class at index {', '.join(map(str, unknown[0, :-1])) or 0}: that "
                    "row is not finite, or the fit failed. log_probabilities gives NaN there."
                )
            return labels[known.argmax(-1)]
        if labels.dtype.kind == "U":
            raise TypeError("A trace cannot hold text. Use log_probabilities(x).argmax(-1).")
        if np.abs(labels, dtype=float).max() > 2**24 and not jax.config.values["jax_enable_x64"]:
            raise TypeError("Such large labels need x64. Use log_probabilities(x).argmax(-1).")
        return _most_probable(logs, np.append(labels, min(labels.min(), 0) - 1))

    def _summary(self) -> tuple[str, dict[str, str]]:
        fit, d = jax.device_get(self), len(self.location)
        table = [["", "rows", "prior"]]
        for label, rows, prior in zip(self.classes, fit.class_rows, fit.priors, strict=True):
            table.append([str(label), str(rows), f"{prior:.3f}"])
        lines = {"classes": in_columns(table)}
        lines["labels"] = f"{fit.mislabelled.sum()} outliers look like rows of another class"
        if (small := is_small(fit.class_rows, d, pooled=self._is_pooled)).any():
            lines["too small"] = f"too few rows to test in class {listed(self.classes, small)}"
        kind = "a pooled covariance" if self._is_pooled else "a covariance for each class"
        return f", rank {fit.rank}, {kind}", lines | super()._summary()[1]


def is_small(class_rows: Any, d: int, *, pooled: bool) -> Any:
    """Which classes have too few rows to tell a bad one from the others."""
    return class_rows <= SPARE_ROWS + d * (not pooled)


@stage()
def _most_probable(logs: Array, labels: Any) -> Array:
    """Of the k + 1 `labels`, the last stands for a row without probabilities."""
    places = jnp.where(jnp.isnan(logs[..., 0]), len(labels) - 1, logs.argmax(-1))
    return jnp.where(places[..., None] == np.arange(len(labels)), labels, 0).sum(-1)
