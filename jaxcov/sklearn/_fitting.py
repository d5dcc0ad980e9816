"""scikit-learn's conventions for randomness and for a fit that went wrong."""

import warnings

import jax
import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_random_state

from jaxcov import Status


def key_from(random_state: int | np.random.RandomState | None) -> jax.Array | None:
    if random_state is None:
        return None
    return jax.random.key(check_random_state(random_state).randint(2**31 - 1))


def warn_if_unreliable(status: Status, *, stacklevel: int) -> None:
    if status.has(Status.TOO_MANY_OUTLIERS | Status.OUT_OF_STEPS | Status.OVERFLOW):
        warnings.warn(status.message, ConvergenceWarning, stacklevel=stacklevel)
