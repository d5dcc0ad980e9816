"""What every result has: weights, a status, its columns' names, and a way to be stored."""

import dataclasses
import functools
import math
import os
import warnings
from collections.abc import Iterable
from typing import Any, ClassVar, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._fits.measures import Measure, Parameters, measure_rows
from jaxcov._fits.precision import (
    Units,
    in_own_precision,
    is_float64,
    overflows,
    value_and_remainder,
)
from jaxcov._fits.state import put_together, register_for_export, take_apart
from jaxcov._fits.tables import Names, TableLike, as_scalar, matched, outside_the_package
from jaxcov._models.answer import NAMES
from jaxcov._numerics.distributions import Distribution
from jaxcov._operator.certificate import Certificate
from jaxcov._runtime.padding import beside
from jaxcov._runtime.running import is_for_numpy
from jaxcov._runtime.staging import stage
from jaxcov._status import FAILED, Finding, Status, is_concrete
from jaxcov._storage.archive import write_fit
from jaxcov._storage.formats import Stored, stored_fit, upgraded

UNCERTIFIED = (
    FAILED
    | Finding.OVERFLOW
    | Finding.TOO_FEW_ROWS
    | Finding.TOO_MANY_OUTLIERS
    | Finding.OUT_OF_STEPS
    | Finding.NOT_CERTIFIED
    | Finding.GROUPS
    | Finding.AMBIGUOUS
)

# The fields that have an entry for each row, in the fits that have them.
BY_ROW = ("weights", "_outliers", "cell_scores", "mislabelled")

F = TypeVar("F", bound="Fit")


def result_class(kind: type[F]) -> type[F]:
    """Make a fit's dataclass a pytree, which pickles and exports know by its public name."""
    kind.__module__ = "jaxcov"
    register_for_export(jax.tree_util.register_dataclass(kind))
    return kind


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """The base of all results.

    `_MEASURING` names the fields that methods apply to new rows. For a fit that was made in
    float64, `_remainders` holds what float32 drops from them, and `_precise` adds it back.
    """

    location: Array
    weights: Array
    status: Status
    certificate: Certificate
    nonfinite_rows: Array
    _weightless_rows: Array  # how many have a sample weight of 0
    _units: Units
    _offset: Array  # the location in those units
    # What float32 leaves out of the numbers in the `_MEASURING` fields, end to end. They are zeros
    # unless the fit was made in float64. None stands for them only while a fit is being assembled.
    _remainders: Array | np.ndarray | None = dataclasses.field(default=None, kw_only=True)
    columns: Names | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})

    _KIND: ClassVar[str]  # its name in a stored file
    _MEASURING: ClassVar[tuple[str, ...]] = ("_units", "_offset")

    @property
    def outliers(self) -> Array:
        """(n,) booleans: the rows that lost over half of their weight, and those that had none."""
        if is_for_numpy(self.weights):
            return beside(jax.device_get(self.weights) < 0.5, self.weights)
        with jax.transfer_guard_host_to_device("allow"):
            return self.weights < 0.5

    @property
    def certified(self) -> Array:
        """Whether the kept rows pass the spectral test, and the status gives no cause to doubt it.

        That limits how far bad rows can have moved the estimate. It does not show that none is
        left, least of all in a short table: see `error_bound`.
        """
        eigenvalue, threshold, _ = self.certificate
        return ~self.status.has(UNCERTIFIED) & (eigenvalue <= threshold)

    def precise_location(self) -> np.ndarray:
        """The location as NumPy float64, with the digits that float32 drops from a timestamp."""
        offset, units = jax.device_get((self._precise._offset, self._precise._units))
        return units.precise_origin() + np.asarray(offset, np.float64) * units.unit

    def with_columns(self, names: Iterable[str] | None) -> Self:
        """This fit, with these names as its `columns`. A fit of a data frame has its names.

        The methods match a data frame's columns to them. They are static, so fits can only be
        stacked if they have the same names.
        """
        columns, d = None if names is None else tuple(map(str, names)), self.location.shape[-1]
        if columns is not None and (len(columns) != d or isinstance(names, str)):
            raise ValueError(f"names must be a list of {d} names, one for each column.")
        fit = object.__new__(type(self))
        vars(fit).update(vars(self), columns=columns)
        return fit

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `jaxcov.load` reads. It holds arrays and JSON, no pickle."""
        if not is_concrete(self.location):
            raise TypeError("Only a fit with concrete values can be saved: call save outside jit.")
        write_fit(path, self.__getstate__())

    def __getstate__(self) -> Stored:
        arrays = take_apart(self._precise)
        if is_concrete(self.location):
            del arrays["fit.remainders"]
            arrays = jax.device_get(arrays)
            if "fit.model" in arrays:
                arrays["fit.model"] = np.asarray(np.take(NAMES, arrays["fit.model"]))
        return stored_fit(self._KIND, self.columns, arrays)

    def __setstate__(self, state: Stored) -> None:
        state = upgraded(state)
        arrays, is_known = dict(state["arrays"]), "fit.remainders" not in state["arrays"]
        if is_known and "fit.model" in arrays:
            arrays["fit.model"] = np.vectorize(NAMES.index, otypes=[np.int32])(arrays["fit.model"])
        fit = put_together(type(self), arrays).with_columns(state["columns"])
        vars(self).update(vars(fit._on_device() if is_known else fit))

    def _measuring_numbers(self) -> list[Any]:
        leaves = jax.tree.leaves([getattr(self, name) for name in self._MEASURING])
        return [leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)]

    @property
    def _remainders_shape(self) -> tuple[int, ...]:
        batch = self.location.shape[:-1]
        sizes = [leaf.size for leaf in self._measuring_numbers() if leaf.dtype == np.float32]
        return *batch, sum(sizes) // max(math.prod(batch), 1)

    def _on_device(self) -> Self:
        """This fit of host arrays, as a user holds it. If narrowed, it gets its remainders."""
        if jax.config.values["jax_enable_x64"] or not is_float64(self._offset):
            zeros = np.zeros(self._remainders_shape, self.location.dtype)
            return jax.device_put(dataclasses.replace(self, _remainders=zeros))
        batch = self.location.shape[:-1]
        numbers = np.concatenate([a.reshape(*batch, -1) for a in self._measuring_numbers()], -1)
        with np.errstate(over="ignore", invalid="ignore"):
            shown = self._in_float32() if is_float64(self.location) else self
            remainders = value_and_remainder(numbers)[1]
            fit = jax.device_put(dataclasses.replace(shown, _remainders=remainders))
        # Until it is transformed, it keeps even the last bits and the range of float64.
        vars(fit)["_in_float64"] = dataclasses.replace(self, _remainders=remainders[..., :0])
        return fit

    @functools.cached_property
    def _in_float64(self) -> Self | None:
        """The fit on the host with its remainders added, if it has any."""
        if not is_concrete(self._remainders) or not np.any(jax.device_get(self._remainders)):
            return None
        host: Any = jax.device_get(self)
        ends = np.cumsum([a.size for a in host._measuring_numbers()]) // host.nonfinite_rows.size
        remainders = iter(np.split(host._remainders, ends, -1))

        def whole(value: np.ndarray) -> np.ndarray:
            if value.dtype.kind != "f":
                return value
            return np.asarray(value.astype(np.float64) + next(remainders).reshape(value.shape))

        fields = {name: jax.tree.map(whole, getattr(host, name)) for name in self._MEASURING}
        return dataclasses.replace(host, **fields, _remainders=host._remainders[..., :0])

    @property
    def _precise(self) -> Self:
        """The fit with all the digits that it has."""
        return self if self._in_float64 is None else self._in_float64

    def _in_float32(self) -> Self:
        """This fit of host arrays, with what narrowing will do to it in its status."""
        return self._with_finding(Finding.OVERFLOW, overflows(self.location).any(-1))

    def _with_finding(self, finding: Finding, condition: np.ndarray | np.bool_) -> Self:
        code = self.status.code | np.where(condition, np.int32(finding), np.int32(0))
        return dataclasses.replace(self, status=Status(code))

    def _summary(self) -> tuple[str, dict[str, str]]:
        """The end of the summary's first line, and its lines by caption."""
        return "", {"certificate": describe_certificate(self)}

    def __repr__(self) -> str:
        name = type(self).__name__
        if not (is_concrete(self.weights) and is_concrete(self.status.code)):
            return f"{name}(weights={self.weights!r}, ...)"
        *batch, n = self.weights.shape
        size = f"{n} rows, {self.location.shape[-1]} columns"
        if batch:
            certified = int(self.certified.sum())
            return f"{name}: batch {tuple(batch)} of {size}; {certified} certified"
        nonfinite, weightless = int(self.nonfinite_rows), int(self._weightless_rows)
        ignored = nonfinite + weightless
        removed = (n - ignored - float(self.weights.sum())) / max(n - ignored, 1)
        flagged = int(self.outliers.sum()) - ignored
        rest = f"; {nonfinite} more not finite" if nonfinite else ""
        rest += f"; {weightless} more of sample weight 0" if weightless else ""
        outliers = f"{flagged} rows; {removed:.1%} of the weight removed{rest}"
        details, lines = self._summary()
        lines = {"outliers": outliers, **lines, "status": str(self.status)}
        return "\n  ".join([f"{name}: {size}{details}", *(f"{k:13}{v}" for k, v in lines.items())])

    def _matched(self, x: TableLike, *, by_column: bool = False) -> Array | np.ndarray:
        """The rows as numbers. An answer `by_column` would be misread if they were reordered."""
        return matched(x, self.columns, in_order=by_column)

    def _check_shape(self, name: str, x: Array | np.ndarray, width: int) -> None:
        batch = self.location.shape[:-1]
        if x.ndim <= len(batch) or x.shape[-1] != width or x.shape[: len(batch)] != batch:
            expected = ", ".join([*map(str, batch), "...", str(width)])
            raise ValueError(f"{name} must have shape ({expected}), but its shape is {x.shape}.")

    def _precise_measure(
        self, measure: Measure[Parameters], parameters: Parameters, x: TableLike
    ) -> Any:
        """The measure of any rows. It is NumPy if it has more digits than JAX would keep."""
        rows = self._matched(x)
        self._check_shape("x", rows, self.location.shape[-1])
        function = functools.partial(measure_rows, measure)
        return in_own_precision(function, (parameters, self._precise._units), rows)

    def _measure(self, measure: Measure[Parameters], parameters: Parameters, x: TableLike) -> Array:
        return as_jax(self._precise_measure(measure, parameters, x))

    def _alarms(self, p_values: Array, rate: ArrayLike, kept: Array) -> Array:
        """A row without a p-value is an alarm, and so is every row if a traced rate is invalid."""
        rate = checked_rate(rate, kept)
        if is_for_numpy(p_values, rate):
            return beside(~(jax.device_get(p_values) > rate.astype(p_values.dtype)), p_values)
        return _at_most(p_values, rate)


@stage()
def _at_most(p_values: Array, rate: Array | np.ndarray) -> Array:
    return ~((p_values > rate.astype(p_values.dtype)) & (rate > 0))


def as_jax(values: Array | np.ndarray) -> Array:
    with np.errstate(over="ignore"):
        return values if isinstance(values, jax.Array) else jax.device_put(values)


def checked_rate(rate: ArrayLike, kept: Array) -> Array | np.ndarray:
    """A false-alarm rate as a scalar, with a warning if so many rows are too few to resolve it."""
    rate = as_scalar(
        "false_alarm_rate", rate, np.dtype(float), "between 0 and 1", lambda p: 0 < p < 1
    )
    if is_concrete(rate) and is_concrete(kept):
        fewest = float(np.min(jax.device_get(kept)))
        if rate * (fewest + 1) < 1:
            warnings.warn(
                f"A false-alarm rate of {float(rate):g} is an extrapolation: the fit's "
                f"{fewest:,.0f} rows resolve none under {1 / (fewest + 1):.2g}.",
                stacklevel=outside_the_package(),
            )
    return rate


def check_is_known(distribution: Distribution) -> None:
    if is_concrete(distribution.deviates) and np.isnan(jax.device_get(distribution.deviates)).any():
        raise ValueError(
            "This fit was stored without the distribution of its scores, so it has no p-values. "
            "Fit the rows again. Without a rate, a covariance's predict_outliers still works."
        )


def describe_certificate(fit: Fit, *, is_weak: bool = False) -> str:
    """Whether one fit passes the spectral test, how much that means, and its numbers."""
    eigenvalue, threshold, sensitivity = (float(value) for value in fit.certificate)
    verdict = "holds" if fit.certified else "fails"
    if fit.certified and is_weak:
        verdict = "holds, but with so few rows only a strong distortion would fail"
    elif fit.status.has(Finding.NOT_GAUSSIAN) and eigenvalue > threshold:
        verdict = "does not apply, as the rows are not Gaussian"
    elif not fit.certified and not eigenvalue > threshold:
        verdict = f"does not count, because of {Status(fit.status.code & int(UNCERTIFIED)).name}"
    if sampled := int(getattr(fit, "sampled_rows", 0)):
        verdict += f" on a random sample of {sampled} rows"
    numbers = f"top eigenvalue {eigenvalue:.3g}, threshold {threshold:.3g}"
    return f"{verdict}: {numbers}, sensitivity {sensitivity:.3g}"
