"""What scikit-learn's validation would misread: masks, dates and durations."""

from typing import Any

import numpy as np

from jaxcov._fits.containers import as_numbers


def plain_rows(X: Any, *, seconds: bool = True) -> Any:
    """`X` with NaN for what is masked or NaT, and times in seconds. Anything else is as it was.

    Without `seconds`, times stay in the ticks of their own type, as early estimators read them.
    """
    if hasattr(X, "iloc") and X.ndim == 2:
        timed = [i for i, dtype in enumerate(X.dtypes) if dtype.kind in "mM" and seconds]
        X = X.copy() if timed else X
        for index in timed:
            X.isetitem(index, as_numbers(X.iloc[:, index]))
        return X
    is_timed = seconds and isinstance(X, np.ndarray) and X.dtype.kind in "mM"
    parts = X if isinstance(X, list | tuple) else [X]
    is_masked = any(isinstance(part, np.ma.MaskedArray) for part in parts)
    return as_numbers(X) if is_timed or is_masked else X
