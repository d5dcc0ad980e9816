"""scikit-learn's conventions for parameters, randomness, validation and failed fits."""

import warnings
from collections.abc import Iterator
from numbers import Real
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array, check_random_state
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import validate_data

from jaxcov import Filter, PrimalDual, Status
from jaxcov._estimators.running import CHUNK
from jaxcov._fits.tables import as_numbers, names_of, weights_as_given
from jaxcov._models import MODELS

Constraints = dict[str, list[object]]
RandomState = int | np.random.RandomState | None

SHARED_CONSTRAINTS: Constraints = {
    "eps": [Interval(Real, 0, 0.5, closed="left")],
    "model": [StrOptions(set(MODELS))],
    "solver": [Filter, PrimalDual, None],
    "random_state": ["random_state"],
}
SHRINKAGE: list[object] = [Interval(Real, 0, 1, closed="both"), StrOptions({"auto"})]
# A narrow table stays so, since its type says how it was rounded.
_TYPES = [np.float64, np.float32, np.float16]


def key_from(random_state: RandomState) -> jax.Array | None:
    if random_state is None:
        return None
    return jax.random.key(check_random_state(random_state).randint(2**31 - 1))


def shared_options(estimator: Any) -> dict[str, Any]:
    """An estimator's parameters as jaxcov's keywords: `key`, `model`, `solver` and `shrinkage`."""
    options = {
        "key": key_from(estimator.random_state),
        "model": estimator.model,
        "solver": Filter() if estimator.solver is None else estimator.solver,
    }
    if (shrinkage := getattr(estimator, "shrinkage", None)) is not None:
        options["shrinkage"] = shrinkage if shrinkage == "auto" else float(shrinkage)
    return options


def warn_if_unreliable(status: Status, *, stacklevel: int) -> None:
    if status.has(Status.TOO_MANY_OUTLIERS | Status.OUT_OF_STEPS | Status.OVERFLOW):
        warnings.warn(status.message, ConvergenceWarning, stacklevel=stacklevel)


def _in_seconds(X: Any) -> Any:
    if hasattr(X, "iloc") and X.ndim == 2:
        # pandas' other columns are left to scikit-learn, which also reads numbers from text.
        timed = [index for index, dtype in enumerate(X.dtypes) if dtype.kind in "mM"]
        X = X.copy() if timed else X
        for index in timed:
            X.isetitem(index, as_numbers(X.iloc[:, index]))
        return X
    is_timed = isinstance(X, np.ndarray) and X.dtype.kind in "mM"
    return as_numbers(X) if is_timed or names_of(X) is not None else X


def validated(
    estimator: BaseEstimator, X: Any, *, reset: bool, seconds: bool = True, fewest: int = 1
) -> np.ndarray:
    """The rows, with NaN for what is masked or NaT, and times in seconds.

    Without `seconds`, times stay in the ticks of their own type, as early estimators read them.
    """
    if hasattr(type(X), "isel") and len(X.sizes) <= 2:
        X = X.to_pandas()
    rows = _in_seconds(X) if seconds else X
    parts = X if isinstance(X, list | tuple) else [X]
    if any(isinstance(part, np.ma.MaskedArray) for part in parts):
        rows = as_numbers(X)
    x = check_array(
        rows,
        dtype=_TYPES,
        ensure_all_finite=False,
        ensure_min_samples=fewest,
        estimator=estimator,
        input_name="X",
    )
    validate_data(estimator, X, reset=reset, skip_check_array=True)
    return x.astype(jnp.bfloat16) if str(getattr(X, "dtype", "")) == "bfloat16" else x


def in_pieces(
    estimator: BaseEstimator, X: Any, sample_weight: Any, *, reset: bool
) -> Iterator[tuple[np.ndarray, Any]]:
    """Validated rows and their weights. An array is never converted whole."""
    if not (isinstance(X, np.ndarray) and X.ndim == 2 and X.size):
        yield validated(estimator, X, reset=reset), sample_weight
        return
    weights, step = weights_as_given(sample_weight, len(X)), max(CHUNK // X.shape[1], 1)
    for start in range(0, len(X), step):
        piece = slice(start, start + step)
        yield (
            validated(estimator, X[piece], reset=reset),
            None if weights is None else weights[piece],
        )
