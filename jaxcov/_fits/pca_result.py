"""The result of `robust_pca`, and what it says about rows."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcov._fits import exporting
from jaxcov._fits.base import Fit, overflows
from jaxcov._fits.containers import TableLike, as_numbers
from jaxcov._fits.measures import for_each_fit, or_nan
from jaxcov._runtime.staging import stage
from jaxcov._status import Finding


class _Axes(NamedTuple):
    """What rows are measured by. The variances are in the table's units."""

    components: Array
    variances: Array
    offset: Array  # the location in the fit's units
    unit: ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PCAFit(Fit):
    """The result of `robust_pca`.

    The methods take rows of shape (..., d) and give NaN for a row that is not finite. On a batch
    of fits from `jax.vmap`, the rows must have the batch's leading axes.

    Attributes:
        components: (rank, d) orthonormal rows, each with its largest entry positive.
        variances: (rank,) the kept rows' variance along each component, descending.
        total_variance: The sum of the kept rows' variances over all d columns.
        location: (d,) the mean of the kept rows.
        weights: (n,) in [0, 1], where 1 is fully kept.
        status: What was found, with advice in `status.message`.
        certificate: That of the kept rows' coordinates in the leading components.
        within_cutoff: The `distance_within` that one Gaussian row in 40 exceeds.
        from_cutoff: The `distance_from` that about one new good row in 40 exceeds.
        nonfinite_rows: How many rows hold NaN or infinity.
    """

    components: Array
    variances: Array
    total_variance: Array
    within_cutoff: Array
    from_cutoff: Array

    def transform(self, x: TableLike) -> Array:
        """(..., rank) the coordinates (x − location) componentsᵀ."""
        return self._measure(_coordinates, self._axes, x)

    def inverse_transform(self, coordinates: TableLike) -> Array:
        """(..., d) the points of the subspace that have these coordinates, in `location`'s type."""
        coordinates = as_numbers(coordinates)
        self._check_shape("coordinates", coordinates, self.variances.shape[-1])
        points = for_each_fit(_points, self.location.ndim - 1)
        return points(self.location, self.components, coordinates)

    def distance_within(self, x: TableLike) -> Array:
        """The length of each row's coordinates, in standard deviations: the score distance.

        A component without variance does not count.
        """
        return self._measure(_distance_within, self._axes, x)

    def distance_from(self, x: TableLike) -> Array:
        """Each row's distance from the subspace, in the units of `x`: the orthogonal distance."""
        return self._measure(_distance_from, self._axes, x)

    def _details(self) -> str:
        return f", {self.variances.shape[-1]} components"

    def _accuracy(self) -> str:
        total = float(self.total_variance)
        share = float(jax.device_get(self.variances).sum()) / total if total else 1.0
        return f"  explained    {share:.1%} of the kept rows' variance\n"

    @property
    def _axes(self) -> _Axes:
        fit = self._precise
        return _Axes(
            components=fit.components,
            variances=fit.variances,
            offset=fit._offset,
            unit=fit._units.unit,
        )

    def _in_float32(self) -> Self:
        lost = overflows(self.total_variance) | overflows(self.variances, squares=True).any(-1)
        return super()._in_float32()._finding(Finding.OVERFLOW, lost)


exporting.register(PCAFit)


@stage()
def _points(location: Array, components: Array, coordinates: Array) -> Array:
    return location + coordinates.astype(location.dtype) @ components


def _length(rows: Array) -> Array:
    """It overflows only if the length itself does."""
    size = jax.lax.stop_gradient(jnp.abs(rows).max(1))
    size = jnp.clip(size, jnp.finfo(rows.dtype).tiny, jnp.finfo(rows.dtype).max / 8)
    return size * jnp.linalg.norm(rows / size[:, None], axis=1)


def _centred(axes: _Axes, x: Array) -> Array:
    return or_nan(jnp.isfinite(x).all(1), (x - axes.offset) * axes.unit)


def _coordinates(axes: _Axes, x: Array) -> Array:
    return _centred(axes, x) @ axes.components.T


def _distance_within(axes: _Axes, x: Array) -> Array:
    deviations = jnp.where(axes.variances == 0, jnp.inf, jnp.sqrt(axes.variances))
    return _length(_coordinates(axes, x) / deviations)


def _distance_from(axes: _Axes, x: Array) -> Array:
    return _length(_centred(axes, x) - _coordinates(axes, x) @ axes.components)
