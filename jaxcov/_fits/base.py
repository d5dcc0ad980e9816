"""What every result has: weights, a status, its columns' names, and a way to be stored."""

import copy
import dataclasses
import functools
import os
from collections.abc import Callable, Iterable
from typing import Any, ClassVar, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxcov._fits import float64, naming
from jaxcov._fits.containers import TableLike, matched
from jaxcov._fits.measures import Measure, Parameters, measure_rows
from jaxcov._fits.units import Units
from jaxcov._operator.certificate import Certificate
from jaxcov._runtime.padding import beside
from jaxcov._runtime.running import is_for_numpy
from jaxcov._status import Finding, Status, is_concrete

# Findings under which the estimate is NaN, and those under which it is never certified.
FAILED = Finding.NO_DATA | Finding.INVALID_ARGUMENT | Finding.UNOBSERVED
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


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    location: Array
    weights: Array
    status: Status
    certificate: Certificate
    nonfinite_rows: Array
    _units: Units
    _offset: Array  # the location in those units
    _weightless: Array  # rows of sample weight 0
    columns: naming.Names | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )

    # This fit on the host, if it had to be narrowed. It is no part of the pytree: see `float64.py`.
    _float64: ClassVar[Any] = None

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
        return ~self.status.has(UNCERTIFIED)

    def precise_location(self) -> np.ndarray:
        """The location as NumPy float64, with the digits that float32 drops from a timestamp."""
        fit = self._precise
        return fit._units.precise_origin() + float64.widened(fit._offset) * np.asarray(
            fit._units.unit
        )

    @property
    def _precise(self) -> Self:
        return self if self._float64 is None else self._float64

    def _with(self, **fields: object) -> Self:
        """`dataclasses.replace`, which would drop what is no part of the pytree."""
        fit = copy.copy(self)
        if self._float64 is not None:
            vars(fit)["_float64"] = self._float64._with(**fields)
        vars(fit).update(fields)
        return fit

    def _on_host(self) -> Self:
        return jax.device_get(self)._with(_float64=self._float64)

    def _in_float32(self) -> Self:
        """This fit on the host, ready to be narrowed, with what that does to it in its status."""
        return self._finding(Finding.OVERFLOW, overflows(self.location).any(-1))

    def _finding(self, finding: Finding, condition: np.ndarray | np.bool_) -> Self:
        code = self.status.code | np.where(condition, np.int32(finding), np.int32(0))
        return self._with(status=Status(code))

    @property
    def _has_weak_test(self) -> bool:
        """Whether sampling noise makes up most of the spectral test's threshold."""
        return False

    def _details(self) -> str:
        return ""

    def _accuracy(self) -> str:
        return ""

    def __repr__(self) -> str:
        name = type(self).__name__
        if not (is_concrete(self.weights) and is_concrete(self.status.code)):
            return f"{name}(weights={self.weights!r}, ...)"
        *batch, n = self.weights.shape
        size = f"{n} rows, {self.location.shape[-1]} columns"
        if batch:
            certified = int(self.certified.sum())
            return f"{name}: batch {tuple(batch)} of {size}; {certified} certified"
        nonfinite, weightless = int(self.nonfinite_rows), int(self._weightless)
        ignored = nonfinite + weightless
        removed = (n - ignored - float(self.weights.sum())) / max(n - ignored, 1)
        flagged = int(self.outliers.sum()) - ignored
        rest = f"; {nonfinite} more not finite" if nonfinite else ""
        rest += f"; {weightless} more of sample weight 0" if weightless else ""
        return (
            f"{name}: {size}{self._details()}\n"
            f"  outliers     {flagged} rows; {removed:.1%} of the weight removed{rest}\n"
            f"  certificate  {describe_certificate(self)}\n"
            f"{self._accuracy()}"
            f"  status       {self.status}"
        )

    def with_columns(self, names: Iterable[str] | None) -> Self:
        """This fit, with these names as its `columns`. A fit of a data frame has its names.

        The methods match a data frame's columns to them. They are static, so fits can only be
        stacked if they have the same names.
        """
        columns, d = None if names is None else tuple(map(str, names)), self.location.shape[-1]
        if columns is not None and (len(columns) != d or isinstance(names, str)):
            raise ValueError(f"names must be a list of {d} names, one for each column.")
        return self._with(columns=columns)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to a file that `jaxcov.load` reads. It holds arrays and JSON, no pickle."""
        from jaxcov._fits import storing  # it imports every result class

        storing.save(self, path)

    def _matched(self, x: TableLike, *, by_column: bool = False) -> Array | np.ndarray:
        """The rows as numbers. An answer `by_column` would be misread if they were reordered."""
        return matched(x, self.columns, in_order=by_column)

    def _check_shape(self, name: str, x: Array | np.ndarray, width: int) -> None:
        batch = self.location.shape[:-1]
        if x.ndim <= len(batch) or x.shape[-1] != width or x.shape[: len(batch)] != batch:
            expected = ", ".join([*map(str, batch), "...", str(width)])
            raise ValueError(f"{name} must have shape ({expected}), but its shape is {x.shape}.")

    def _measure(
        self, measure: Measure[Parameters], parameters: Parameters, x: TableLike, wide: bool = False
    ) -> Array:
        rows = self._matched(x)
        self._check_shape("x", rows, self.location.shape[-1])
        function = functools.partial(measure_rows, measure)
        return float64.measured(function, (parameters, self._precise._units), rows, wide=wide)

    def __copy__(self) -> Self:
        fit = object.__new__(type(self))
        vars(fit).update(vars(self))
        return fit

    def __reduce__(self) -> tuple[Callable[..., "Fit"], tuple[object]]:
        from jaxcov._fits import storing

        return storing.from_state, (storing.to_state(self),)


def overflows(values: ArrayLike, *, squares: bool = False) -> np.ndarray:
    """Which values float32 cannot hold. Among `squares`, those that would vanish count too."""
    sizes, limits = np.abs(values), np.finfo(np.float32)
    return (sizes > limits.max) | (squares & (sizes > 0) & (sizes < limits.tiny))


def describe_certificate(fit: Fit) -> str:
    """Whether one fit's certificate holds, how much that means, and its numbers."""
    eigenvalue, threshold, sensitivity = (float(value) for value in fit.certificate)
    verdict = "holds" if fit.certified else "fails"
    if fit.certified and fit._has_weak_test:
        verdict = "holds, but with so few rows only a strong distortion would fail"
    elif fit.status.has(Finding.NOT_GAUSSIAN) and eigenvalue > threshold:
        verdict = "does not apply, as the rows are not Gaussian"
    elif not fit.certified and not eigenvalue > threshold:
        verdict = f"does not count, because of {Status(fit.status.code & int(UNCERTIFIED)).name}"
    numbers = f"top eigenvalue {eigenvalue:.3g}, threshold {threshold:.3g}"
    if sampled := int(getattr(fit, "sampled_rows", 0)):
        verdict += f" on a random sample of {sampled} rows"
    return f"{verdict}: {numbers}, sensitivity {sensitivity:.3g}"
