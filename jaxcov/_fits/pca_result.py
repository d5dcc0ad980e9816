"""The result of `robust_pca`, and what it says about rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxcov._fits import exporting, float64_refit
from jaxcov._fits.containers import as_numbers
from jaxcov._fits.results import _Fit
from jaxcov._fits.units import loses_digits, narrow
from jaxcov._numerics.blocks import map_rows
from jaxcov._runtime.padding import cut
from jaxcov._runtime.running import is_local_and_concrete, padded, stage_by_stage
from jaxcov._runtime.sharding import over_rows
from jaxcov._runtime.staging import stage
from jaxcov._status import is_concrete

# A measure takes the fit and rows less its location.
Measure = Callable[["PCAFit", Array], Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class PCAFit(_Fit):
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

    def transform(self, x: Any) -> Array:
        """(..., rank) the coordinates (x − location) componentsᵀ."""
        return self._measure(_coordinates, x)

    def inverse_transform(self, coordinates: Any) -> Array:
        """(..., d) the points of the subspace that have these coordinates."""
        coordinates = as_numbers(coordinates)
        self._check_shape("coordinates", coordinates, self.variances.shape[-1])
        return self._for_each_fit(_points)(self._without_rows(), coordinates)

    def distance_within(self, x: Any) -> Array:
        """The length of each row's coordinates, in standard deviations: the score distance.

        A component without variance does not count.
        """
        return self._measure(_distance_within, x)

    def distance_from(self, x: Any) -> Array:
        """Each row's distance from the subspace, in the units of `x`: the orthogonal distance."""
        return self._measure(_distance_from, x)

    def _details(self) -> str:
        return f", {self.variances.shape[-1]} components"

    def _accuracy(self) -> str:
        total = float(self.total_variance)
        share = float(jax.device_get(self.variances).sum()) / total if total else 1.0
        return f"  explained    {share:.1%} of the kept rows' variance\n"

    def _without_rows(self) -> "PCAFit":
        """So that fits of tables of any length share the programs that measure rows."""
        return dataclasses.replace(self, weights=None)  # type: ignore[arg-type]

    def _check_shape(self, name: str, x: Any, width: int) -> None:
        batch = self.location.shape[:-1]
        if x.ndim <= len(batch) or x.shape[-1] != width or x.shape[: len(batch)] != batch:
            expected = ", ".join([*map(str, batch), "...", str(width)])
            raise ValueError(f"{name} must have shape ({expected}), but its shape is {x.shape}.")

    def _for_each_fit(self, function: Callable[..., Array]) -> Callable[..., Array]:
        for _ in self.location.shape[:-1]:
            function = jax.vmap(function)
        return function

    def _measure(self, measure: Measure, x: Any) -> Array:
        x = self._matched(x)
        self._check_shape("x", x, self.location.shape[-1])
        return float64_refit.measured(
            functools.partial(_measured, measure), (self._without_rows(),), x
        )


exporting.register(PCAFit)


def _measured(measure: Measure, fit: PCAFit, x: Any) -> Array:
    d, dtype, single = x.shape[-1], fit.location.dtype, fit.location.ndim == 1
    n, in_units = x.size // d, single and loses_digits(x, dtype) and is_concrete(fit._offset)
    rows = narrow(x.reshape(n, d), jax.device_get(fit._units))[:n] if in_units else x
    apply = functools.partial(_apply, measure=measure, in_units=in_units)
    if not (single and is_local_and_concrete(fit, x)):
        return fit._for_each_fit(apply)(fit, rows.reshape(x.shape))
    rows = padded(rows.reshape(n, d).astype(dtype, copy=False))
    with stage_by_stage(rows):
        return cut(apply(fit, rows), n, x.shape[:-1])


@stage("measure", "in_units")
def _apply(fit: PCAFit, x: Array, *, measure: Measure, in_units: bool) -> Array:
    def all_rows(rows: Array, fit: PCAFit) -> tuple[Array, None]:
        def per_row(rows: Array) -> Array:
            origin, remainder, unit = fit._units
            offsets = rows * unit if in_units else rows - origin - remainder
            values = measure(fit, offsets - fit._offset * unit)
            known = jnp.isfinite(rows).all(1)
            return jnp.where(known.reshape(-1, *[1] * (values.ndim - 1)), values, jnp.nan)

        return map_rows(per_row, rows), None

    values, _ = over_rows(all_rows, x.astype(fit.location.dtype).reshape(-1, x.shape[-1]), fit)
    return values.reshape(x.shape[:-1] + values.shape[1:])


@stage()
def _points(fit: PCAFit, coordinates: Array) -> Array:
    return fit.location + coordinates.astype(fit.location.dtype) @ fit.components


def _length(rows: Array) -> Array:
    """It overflows only if the length itself does."""
    size = jax.lax.stop_gradient(jnp.abs(rows).max(1))
    size = jnp.clip(size, jnp.finfo(rows.dtype).tiny, jnp.finfo(rows.dtype).max / 8)
    return size * jnp.linalg.norm(rows / size[:, None], axis=1)


def _coordinates(fit: PCAFit, centred: Array) -> Array:
    return centred @ fit.components.T


def _distance_within(fit: PCAFit, centred: Array) -> Array:
    deviations = jnp.where(fit.variances == 0, jnp.inf, jnp.sqrt(fit.variances))
    return _length(_coordinates(fit, centred) / deviations)


def _distance_from(fit: PCAFit, centred: Array) -> Array:
    return _length(centred - _coordinates(fit, centred) @ fit.components)
