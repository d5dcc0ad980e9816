"""The result of `robust_pca`, and what it says about rows."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxcov._fits.base import Fit, check_is_known, result_class
from jaxcov._fits.estimate import or_nan
from jaxcov._fits.measures import for_each_fit
from jaxcov._fits.pca_calibration import DistanceCalibration, joint_p_values
from jaxcov._fits.precision import overflows
from jaxcov._fits.tables import TableLike, as_numbers
from jaxcov._numerics.distributions import ROWS_BEYOND
from jaxcov._runtime.staging import stage
from jaxcov._status import Finding


class _Axes(NamedTuple):
    """What rows are measured by. The variances are in the table's units."""

    components: Array
    variances: Array
    offset: Array  # the location in the fit's units
    unit: ArrayLike


@result_class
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
        within_cutoff: The `distance_within` that one good new row in 40 exceeds.
        from_cutoff: The same for `distance_from`.
        nonfinite_rows: How many rows hold NaN or infinity.
    """

    components: Array
    variances: Array
    total_variance: Array
    within_cutoff: Array
    from_cutoff: Array
    _calibration: DistanceCalibration

    _KIND: ClassVar[str] = "components"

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

    def p_values(self, x: TableLike) -> Array:
        """The share of good new rows that would be at least as far out, by either distance.

        Raises:
            ValueError: If the fit was stored in format 1.
        """
        return self._measure(_p_values, (self._axes, self._known_calibration), x)

    def predict_outliers(self, x: TableLike, *, false_alarm_rate: ArrayLike | None = None) -> Array:
        """Whether each row's p-value is at most `false_alarm_rate`, or the row is not finite.

        By default a clean table of the fit's size has a flagged row about once in a hundred. That
        rate, like any under one in the number of kept rows, is an extrapolation.
        """
        if false_alarm_rate is None:
            return self._measure(_default_alarms, (self._axes, self._known_calibration), x)
        return self._alarms(self.p_values(x), false_alarm_rate, self._calibration.kept)

    @property
    def _known_calibration(self) -> DistanceCalibration:
        check_is_known(self._calibration.both)
        return self._precise._calibration

    def _summary(self) -> tuple[str, dict[str, str]]:
        total = float(self.total_variance)
        share = float(jax.device_get(self.variances).sum()) / total if total else 1.0
        lines = super()._summary()[1] | {"explained": f"{share:.1%} of the kept rows' variance"}
        return f", {self.variances.shape[-1]} components", lines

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
        return super()._in_float32()._with_finding(Finding.OVERFLOW, lost)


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


def _p_values(parameters: tuple[_Axes, DistanceCalibration], x: Array) -> Array:
    axes, calibration = parameters
    return joint_p_values(calibration, _distance_within(axes, x), _distance_from(axes, x))


def _default_alarms(parameters: tuple[_Axes, DistanceCalibration], x: Array) -> Array:
    return ~(_p_values(parameters, x) > ROWS_BEYOND / parameters[1].kept)
