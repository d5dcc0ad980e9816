"""What an estimator found in the data, as flags that can cross a jit boundary."""

import dataclasses
import enum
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
    HEAVY_TAILS = 128
    REPEATED_ROWS = 256
    SINGULAR = 512
    EXACT_FIT = 1024
    NONFINITE_ROWS = 2048
    NOT_GAUSSIAN = 4096
    SKEWED = 8192
    GROUPS = 16384
    DISCRETE = 32768
    ROWS_DROPPED = 65536
    UNOBSERVED = 131072
    AMBIGUOUS = 262144
    ILL_CONDITIONED = 524288


# A code's low bits are its findings, and its high bits a number, so a status stays one integer.
# With _NAMES_EPS that is an eps in hundredths. Otherwise it says how far apart the two answers of
# an AMBIGUOUS fit are, in steps of a logarithm.
FINDINGS, _NAMES_EPS, _NUMBER_SHIFT = (1 << 20) - 1, 1 << 20, 22
_STEPS_PER_OCTAVE, _LEAST_OCTAVE, _MOST_STEPS = 16, -12, 511


_MESSAGES = {
    Finding.OK: (
        "The kept rows pass the spectral test, which looks for a small group that distorts the "
        "estimate. That limits the harm, but does not show that every row is good."
    ),
    Finding.NO_DATA: "Every row holds NaN or infinity or has no weight, so the estimate is NaN.",
    Finding.INVALID_ARGUMENT: (
        "A traced argument is out of range, so the estimate is NaN: eps must lie in [0, 0.5), "
        "shrinkage in [0, 1], sigma above 0, and tau and each sample weight at or above 0."
    ),
    Finding.OVERFLOW: (
        "The kept rows' variance is too large or too small for this float type. Rescale the "
        "columns, raise eps if a few rows are huge, or use float64."
    ),
    Finding.TOO_FEW_ROWS: (
        "There are too few complete rows for this many columns, so nothing can be certified. Add "
        "rows, or drop columns, first those with missing values. For full rank, use shrinkage."
    ),
    Finding.TOO_MANY_OUTLIERS: (
        "More rows look bad than eps allows, and some may have been kept. A larger eps helps only "
        "if that many rows are bad, and harms if the good ones just do not fit the model. For a "
        'covariance, model="auto" allows for tails and groups of the table\'s own.'
    ),
    Finding.OUT_OF_STEPS: (
        "The solver ran out of steps: raise its limits. Where cells are filled in, it can also be "
        "that the others hardly determine the estimate: leave out the emptiest columns."
    ),
    Finding.ILL_CONDITIONED: (
        "A combination of the columns varies too little for covariance and precision to hold it in "
        "this float type. precise_covariance() has twice the digits, and distances and scores have "
        "it. Filled cells blur it, unless the table came as float64 and outside jit. To be rid of "
        "this, replace a column by its difference from those that it follows."
    ),
    Finding.NOT_CERTIFIED: (
        "The certificate does not hold: the kept rows vary more in some direction than the model "
        "allows. Some bad rows were kept, or the good ones do not quite fit the model."
    ),
    Finding.HEAVY_TAILS: (
        "The rows have heavier tails than a Gaussian, which this model trims like an attack. For a "
        'covariance, model="auto" keeps them.'
    ),
    Finding.SKEWED: "A column is skewed.",
    Finding.REPEATED_ROWS: (
        "Many rows are identical, so being in a cluster is no evidence against a row. Check for "
        "duplicates, fill values and coarse rounding."
    ),
    Finding.SINGULAR: (
        "The kept rows have constant or collinear columns, so the covariance is singular; see "
        "rank. The precision and the whitening act on its range."
    ),
    Finding.EXACT_FIT: (
        "Only flagged rows leave that range: they break a relation that all the others keep. If "
        "those rows are good, leave out one of the columns that it involves."
    ),
    Finding.GROUPS: (
        "A group that is larger than eps allows stands apart from the other rows, and was kept."
    ),
    Finding.NONFINITE_ROWS: "Rows with a missing or infinite value were left out, with weight 0.",
    Finding.ROWS_DROPPED: (
        'That loses many rows. With incomplete="use" they count for what they hold.'
    ),
    Finding.UNOBSERVED: (
        "A column has no value, or two columns have none in the same row, so the estimate is NaN. "
        "Leave such a column out. Called outside jit and vmap, the function names it."
    ),
}
_TRAITS = {
    Finding.SKEWED: "skew",
    Finding.HEAVY_TAILS: "heavy tails",
    Finding.GROUPS: "groups",
    Finding.DISCRETE: "discrete columns",
}
# Findings that only give the details of another one. Beside that one, a name leaves them out.
_DETAILS = {
    Finding.NOT_GAUSSIAN: (
        Finding.SKEWED | Finding.HEAVY_TAILS | Finding.DISCRETE | Finding.NOT_CERTIFIED
    ),
    Finding.NONFINITE_ROWS: Finding.ROWS_DROPPED,
}
_TOO_MANY_FAR_ROWS = (
    "More rows lie far from the rest than eps allows, and some may have been kept. Raise eps if "
    "those rows are bad."
)


def _not_gaussian(findings: list[Finding]) -> str:
    *first, last = [name for trait, name in _TRAITS.items() if trait in findings] or [""]
    seen = f"{', '.join(first)} and {last}" if first else last
    text = f"The rows are not Gaussian: they have {seen}." if seen else "No Gaussian fits the rows."
    if Finding.AMBIGUOUS in findings:
        text = f"The rows do not look Gaussian{seen and f': they have {seen}'}."
    else:
        text += " That is usual. Only rows that lie well apart from the others were removed."
    if Finding.NOT_CERTIFIED in findings:
        text += " The certificate is for Gaussian rows, so it does not apply."
    return text


def _ambiguous(apart: float | None) -> str:
    size = "" if apart is None else f" The two estimates differ by a relative error of {apart:.2f}."
    return (
        f"A natural tail and an attack both explain the rows.{size} This one keeps the tail as far "
        "as an error of a few times eps·ln(1/eps) allows, so its rows may have fractional weights. "
        "The rows cannot decide this, so go by their source. If some may be planted, use "
        'model="gaussian". If such tails are usual for your data, use model="general".'
    )


def explain(findings: list[Finding], apart: float | None = None, eps: float | None = None) -> str:
    """One account of these findings, in which no advice is given twice or contradicted.

    `eps` is the one that would remove a group which was kept.
    """
    messages = dict.fromkeys(Finding, "") | _MESSAGES
    messages[Finding.AMBIGUOUS] = _ambiguous(apart)
    if Finding.NOT_GAUSSIAN in findings:
        messages[Finding.NOT_GAUSSIAN] = _not_gaussian(findings)
        messages[Finding.TOO_MANY_OUTLIERS] = _TOO_MANY_FAR_ROWS
        messages |= dict.fromkeys([*_TRAITS, Finding.NOT_CERTIFIED], "")
    elif Finding.HEAVY_TAILS in findings:
        messages[Finding.TOO_MANY_OUTLIERS] = "More rows look bad than eps allows."
        messages[Finding.NOT_CERTIFIED] = messages[Finding.OUT_OF_STEPS] = ""
    elif Finding.TOO_MANY_OUTLIERS in findings:
        messages[Finding.NOT_CERTIFIED] = ""
    if eps is not None:
        messages[Finding.TOO_MANY_OUTLIERS] = messages[Finding.GROUPS] = ""
        advice = (
            "A group of rows is set apart from the others, and was kept because it is larger than "
            f"eps allows. If those rows are bad, eps={eps:g} removes them."
        )
        messages[findings[-1]] = f"{messages[findings[-1]]} {advice}".strip()
    return " ".join(filter(None, (messages[finding] for finding in findings)))


def flag(finding: Finding, condition: ArrayLike) -> Array:
    """The finding's bit where the condition holds, else zero."""
    return jnp.where(condition, jnp.int32(finding.value), jnp.int32(0))


def ambiguity(apart: Array) -> Array:
    """The bits of a code that say how far apart an ambiguous fit's two answers are."""
    steps = jnp.clip(
        jnp.round(_STEPS_PER_OCTAVE * (jnp.log2(apart) - _LEAST_OCTAVE)), 1, _MOST_STEPS
    )
    return steps.astype(jnp.int32) << _NUMBER_SHIFT


def larger_eps(eps: Array) -> Array:
    """The bits of a code that name an eps."""
    return jnp.clip(jnp.ceil(100 * eps), 1, 49).astype(jnp.int32) << _NUMBER_SHIFT | _NAMES_EPS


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
    HEAVY_TAILS: ClassVar = Finding.HEAVY_TAILS
    REPEATED_ROWS: ClassVar = Finding.REPEATED_ROWS
    SINGULAR: ClassVar = Finding.SINGULAR
    EXACT_FIT: ClassVar = Finding.EXACT_FIT
    NONFINITE_ROWS: ClassVar = Finding.NONFINITE_ROWS
    NOT_GAUSSIAN: ClassVar = Finding.NOT_GAUSSIAN
    SKEWED: ClassVar = Finding.SKEWED
    GROUPS: ClassVar = Finding.GROUPS
    DISCRETE: ClassVar = Finding.DISCRETE
    ROWS_DROPPED: ClassVar = Finding.ROWS_DROPPED
    UNOBSERVED: ClassVar = Finding.UNOBSERVED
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
        """The findings' names, gravest first, joined by `|`.

        The details of `NOT_GAUSSIAN` and `NONFINITE_ROWS` are left to `message` and `has`.
        """
        codes = np.asarray(jax.device_get(self.code))
        for finding, details in _DETAILS.items():
            codes = np.where(codes & finding.value, codes & ~details.value, codes)
        return "|".join(str(finding.name) for finding in _findings(codes))

    @property
    def message(self) -> str:
        """What was found, and what to do next."""
        return explain(_findings(self.code), how_ambiguous(self), advised_eps(self))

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
    """Of any member of a batch."""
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
