"""robpy's CellMCD on the tables in one file. It needs an older NumPy, so it runs as a script."""

import sys
import time

import numpy as np
from robpy.covariance import CellMCD


def fit(x: np.ndarray) -> dict[str, np.ndarray]:
    started = time.perf_counter()
    estimator = CellMCD()
    covariance = estimator.calculate_covariance(x)
    seconds = np.asarray(time.perf_counter() - started)
    return {"covariance": covariance, "flagged": estimator.W == 0, "seconds": seconds}


if __name__ == "__main__":
    fits = [fit(x) for x in np.load(sys.argv[1])]
    np.savez(sys.argv[2], **{name: np.stack([each[name] for each in fits]) for name in fits[0]})
