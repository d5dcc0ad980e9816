"""Real tables that scikit-learn and statsmodels ship."""

from collections.abc import Callable

import numpy as np
from sklearn import datasets
from statsmodels import datasets as statsmodels_datasets

MOST_ROWS = 4000


def components(x: np.ndarray, count: int) -> np.ndarray:
    """The leading principal components."""
    x = x - x.mean(0)
    return x @ np.linalg.eigh(x.T @ x)[1][:, ::-1][:, :count]


def _from_statsmodels(name: str) -> np.ndarray:
    x = getattr(statsmodels_datasets, name).load_pandas().data.to_numpy(float)
    return np.random.default_rng(0).permutation(x)[:MOST_ROWS]


TABLES: dict[str, Callable[[], np.ndarray]] = {
    "diabetes": lambda: datasets.load_diabetes(scaled=False).data,
    "breast cancer": lambda: datasets.load_breast_cancer().data[:, :10],
    "digits": lambda: components(datasets.load_digits().data, 16),
    "wine": lambda: datasets.load_wine().data,
    "randhie": lambda: _from_statsmodels("randhie"),
    "fair": lambda: _from_statsmodels("fair"),
    "anes96": lambda: _from_statsmodels("anes96"),
}
# Tables with classes, and the class that is made rare.
CLASSES = {
    "breast cancer": (datasets.load_breast_cancer, 0),
    "wine": (datasets.load_wine, 0),
    "iris": (datasets.load_iris, 2),
    "digits": (datasets.load_digits, 4),
}


def with_rare_class(name: str, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The table with one class thinned to 5% of the others, and which rows are of that class."""
    load, rare = CLASSES[name]
    x, classes = load(return_X_y=True)
    common = np.flatnonzero(classes != rare)
    few = np.random.default_rng(seed).permutation(np.flatnonzero(classes == rare))
    rows = np.sort(np.append(common, few[: len(common) // 20]))
    return x[rows], classes[rows] == rare
