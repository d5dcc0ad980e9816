"""What an estimator found in the data, as flags that can cross a jit boundary."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from numpy.typing import DTypeLike


class Finding(enum.IntFlag):
    """One bit of a status. The values are stable across releases."""

    OK = 0
    NO_DATA = 1
    INVALID_ARGUMENT = 2
    OVERFLOW = 4
    TOO_FEW_ROWS = 8
    TOO_MANY_OUTLIERS = 16
    OUT_OF_STEPS = 32
    NOT_CERTIFIED = 64
    SINGULAR = 512
    NONFINITE_ROWS = 2048
    NOT_GAUSSIAN = 4096
    GROUPS = 16384
    AMBIGUOUS = 262144
    ILL_CONDITIONED = 524288


# Under these the estimate is NaN.
FAILED = Finding.NO_DATA | Finding.INVALID_ARGUMENT

# A code's low bits are its findings, and its high bits a number, so a status stays one integer.
# With _NAMES_EPS that is an eps in hundredths. Otherwise it says how far apart the two answers of
# an AMBIGUOUS fit are, in steps of a logarithm.
FINDINGS, _NAMES_EPS, _NUMBER_SHIFT = (1 << 20) - 1, 1 << 20, 22
_STEPS_PER_OCTAVE, _LEAST_OCTAVE, _MOST_STEPS = 16, -12, 511


def _as_keyword(name: str, value: str | float | None = None) -> str:
    if value is None:
        return name
    return f'{name}="{value}"' if isinstance(value, str) else f"{name}={value:g}"


def explain(status: "Status", option: Callable[..., str] = _as_keyword) -> str:
    """What each finding means and what to do about it, with no advice given twice.

    `option(name)` and `option(name, value)` spell an estimator's option as the reader would type
    it.
    """
    findings, eps, apart = _findings(status.code), option("eps"), how_ambiguous(status)
    other_shape = f"If good rows may be skewed or heavy-tailed, use {option('model', 'general')}."
    messages = {
        Finding.OK: (
            "The kept rows pass the spectral test, which looks for a small group that distorts the "
            "estimate. That limits the harm, but does not show that every row is good."
        ),
        Finding.NO_DATA: (
            "The estimate is NaN: no row is both finite and weighted, or a column has no value, or "
            "two have none in the same row. Outside jit, an error names such columns."
        ),
        Finding.INVALID_ARGUMENT: (
            f"A traced argument is out of range, so the estimate is NaN: {eps} must lie in "
            "[0, 0.5), shrinkage in [0, 1], sigma above 0, tau and each weight at or above 0, and "
            "each label among the classes."
        ),
        Finding.OVERFLOW: (
            "The kept rows' variance is too large or too small for this float type. Rescale the "
            f"columns, or raise {eps} if a few rows are huge."
        ),
        Finding.TOO_FEW_ROWS: (
            "There are too few complete rows for this many columns, so nothing can be tested. Add "
            "rows, or drop columns, first those with missing values. For full rank, use "
            f"{option('shrinkage', 'auto')}."
        ),
        Finding.TOO_MANY_OUTLIERS: (
            f"More rows look bad than {eps} allows, and some may have been kept. Raise {eps} if "
            f"that many are bad. {other_shape * (Finding.NOT_GAUSSIAN not in findings)}"
        ),
        Finding.OUT_OF_STEPS: (
            "The solver ran out of steps before it had finished. If cells were filled in, the "
            "others may hardly determine the estimate: leave out the emptiest columns."
        ),
        Finding.NOT_CERTIFIED: (
            "The kept rows fail the spectral test: they vary more in some direction than the model "
            f"allows, so some bad rows may have been kept. {other_shape}"
        ),
        Finding.SINGULAR: (
            "The kept rows have constant or collinear columns, so the covariance is singular. A "
            "row that breaks such a relation is an outlier. If it is good, leave out one of those "
            "columns."
        ),
        Finding.NONFINITE_ROWS: (
            "Rows with a missing or infinite value were left out. With "
            f"{option('incomplete', 'use')}, a covariance takes in the values that they have."
        ),
        Finding.NOT_GAUSSIAN: (
            "The rows are not Gaussian, which is usual and needs no action. Only rows that lie "
            "well apart from the others are outliers, though a tail may have lost some weight."
        ),
        Finding.GROUPS: f"A group of rows was kept because it is larger than {eps} allows.",
        Finding.AMBIGUOUS: (
            "A natural tail and an attack both explain the rows. "
            + (f"The two estimates differ by a relative error of {apart:.2f}. " if apart else "")
            + "This one keeps some or all of the tail. If rows may be "
            f"planted, use {option('model', 'gaussian')}. If such tails are usual for your data, "
            f"use {option('model', 'general')}."
        ),
        Finding.ILL_CONDITIONED: (
            "A combination of the columns varies too little for a matrix of this float type to "
            "hold it. Distances, scores and precise_covariance() have twice the digits. To be rid "
            "of this, replace a column by its difference from those that it follows."
        ),
    }
    if Finding.TOO_MANY_OUTLIERS in findings:
        messages[Finding.NOT_CERTIFIED] = ""
    if Finding.AMBIGUOUS in findings:
        messages[Finding.NOT_GAUSSIAN] = ""
    if larger := advised_eps(status):
        group = Finding.GROUPS if Finding.GROUPS in findings else Finding.TOO_MANY_OUTLIERS
        advice = f"If those rows are bad, {option('eps', larger)} removes them."
        messages[group] = f"{messages[Finding.GROUPS]} {advice}"
    return " ".join(filter(None, (messages[finding].strip() for finding in findings)))


def flag(finding: Finding, condition: ArrayLike) -> Array:
    """The finding's bit where the condition holds, else zero."""
    return jnp.where(condition, jnp.int32(finding.value), jnp.int32(0))


def ambiguity(apart: Array) -> Array:
    """The bits of a code that say how far apart an ambiguous fit's two answers are."""
    steps = jnp.round(_STEPS_PER_OCTAVE * (jnp.log2(apart) - _LEAST_OCTAVE))
    return jnp.clip(steps, 1, _MOST_STEPS).astype(jnp.int32) << _NUMBER_SHIFT


def larger_eps(eps: Array) -> Array:
    """The bits of a code that name an eps."""
    return jnp.clip(jnp.ceil(100 * eps), 1, 49).astype(jnp.int32) << _NUMBER_SHIFT | _NAMES_EPS


def joined_codes(codes: Array) -> Array:
    """One code with the findings of all these, and the largest of their numbers."""
    return jnp.bitwise_or.reduce(codes & FINDINGS) | (codes & ~FINDINGS).max()


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Status:
    """An array-valued set of findings. `Status.OK` is the empty set, and alone is false.

    `status == Status.OK` and `status.has(Status.SINGULAR)` give boolean arrays, so they work under
    jit and vmap. `name` and `message` need concrete values; in a batch they cover every member.
    """

    code: Array

    OK: ClassVar = Finding.OK
    NO_DATA: ClassVar = Finding.NO_DATA
    INVALID_ARGUMENT: ClassVar = Finding.INVALID_ARGUMENT
    OVERFLOW: ClassVar = Finding.OVERFLOW
    TOO_FEW_ROWS: ClassVar = Finding.TOO_FEW_ROWS
    TOO_MANY_OUTLIERS: ClassVar = Finding.TOO_MANY_OUTLIERS
    OUT_OF_STEPS: ClassVar = Finding.OUT_OF_STEPS
    NOT_CERTIFIED: ClassVar = Finding.NOT_CERTIFIED
    SINGULAR: ClassVar = Finding.SINGULAR
    NONFINITE_ROWS: ClassVar = Finding.NONFINITE_ROWS
    NOT_GAUSSIAN: ClassVar = Finding.NOT_GAUSSIAN
    GROUPS: ClassVar = Finding.GROUPS
    AMBIGUOUS: ClassVar = Finding.AMBIGUOUS
    ILL_CONDITIONED: ClassVar = Finding.ILL_CONDITIONED

    def has(self, finding: Finding) -> Array:
        """Whether any of the given findings, joined by `|`, is present."""
        if not isinstance(finding, int | np.integer):
            raise TypeError(f"has takes a finding such as Status.SINGULAR, not {finding!r}.")
        with jax.transfer_guard_host_to_device("allow"):
            return self.code == 0 if finding == Finding.OK else (self.code & int(finding)) != 0

    @property
    def name(self) -> str:
        """The findings' names, joined by `|`."""
        return "|".join(str(finding.name) for finding in _findings(self.code))

    @property
    def message(self) -> str:
        """What was found, and what to do next."""
        return explain(self)

    def __eq__(self, other: object) -> Any:
        if not isinstance(other, Status | int):
            return NotImplemented
        with jax.transfer_guard_host_to_device("allow"):
            code = other.code if isinstance(other, Status) else int(other)
            return (self.code ^ code) & FINDINGS == 0

    def __ne__(self, other: object) -> Any:
        equal = self.__eq__(other)
        return equal if equal is NotImplemented else ~equal

    def __getitem__(self, index: ArrayLike | slice | tuple) -> "Status":
        return Status(self.code[index])

    def __bool__(self) -> bool:
        return bool(self.code)

    def __int__(self) -> int:
        return int(self.code) & FINDINGS

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return np.array(np.asarray(self.code) & FINDINGS, dtype)

    def __repr__(self) -> str:
        return f"Status({self.name if is_concrete(self.code) else self.code})"

    def __str__(self) -> str:
        return f"{self.name}: {self.message}" if is_concrete(self.code) else repr(self)


def _findings(codes: ArrayLike) -> list[Finding]:
    """The findings of any member of a batch."""
    code = int(np.bitwise_or.reduce(jax.device_get(codes), axis=None)) & FINDINGS
    return list(Finding(code)) or [Finding.OK]


def _number(status: Status, *, is_eps: bool) -> int:
    """The largest of that kind in a batch, or 0."""
    codes = np.asarray(jax.device_get(status.code))
    return int(np.max(codes, initial=0, where=(codes & _NAMES_EPS != 0) == is_eps)) >> _NUMBER_SHIFT


def how_ambiguous(status: Status) -> float | None:
    """The error between an ambiguous fit's two answers."""
    steps = _number(status, is_eps=False)
    return 2 ** (steps / _STEPS_PER_OCTAVE + _LEAST_OCTAVE) if steps else None


def advised_eps(status: Status) -> float | None:
    """The eps that would remove a group which was kept for its size."""
    return _number(status, is_eps=True) / 100 or None


def is_concrete(value: object) -> bool:
    """Whether this is an array whose values can be read now."""
    arrays = (jax.Array, np.ndarray, np.generic)
    return isinstance(value, arrays) and not isinstance(value, jax.core.Tracer)
