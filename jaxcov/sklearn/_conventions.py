"""scikit-learn's conventions for parameters, for randomness and for a fit that went wrong."""

import warnings
from numbers import Real

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state
from sklearn.utils._param_validation import Interval, StrOptions

from jaxcov import Filter, PrimalDual, Status
from jaxcov._models import MODELS

Constraints = dict[str, list[object]]
RandomState = int | np.random.RandomState | None

SHARED_CONSTRAINTS: Constraints = {
    "eps": [Interval(Real, 0, 0.5, closed="left")],
    "model": [StrOptions(set(MODELS))],
    "solver": [Filter, PrimalDual, None],
    "random_state": ["random_state"],
}


def key_from(random_state: RandomState) -> jax.Array | None:
    if random_state is None:
        return None
    return jax.random.key(check_random_state(random_state).randint(2**31 - 1))


def warn_if_unreliable(status: Status, *, stacklevel: int) -> None:
    if status.has(Status.TOO_MANY_OUTLIERS | Status.OUT_OF_STEPS | Status.OVERFLOW):
        warnings.warn(status.message, ConvergenceWarning, stacklevel=stacklevel)
