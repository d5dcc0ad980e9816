"""Numbers as they go into JSON and CSV."""

from typing import Any

import numpy as np


def shortest(array: Any) -> Any:
    """Nested lists with the fewest digits that keep each value, and None for NaN or infinity."""
    values = np.asarray(array)
    short = values.astype(str).astype(np.float64).astype(object)
    return np.where(np.isfinite(values), short, np.array(None)).tolist()
