"""How do the regression and the classifier compare with scikit-learn's, in error and in time?"""

import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from sklearn import datasets, linear_model
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from statsmodels import datasets as statsmodels_datasets

from experiments.harness import figures
from experiments.harness.context import Context
from experiments.harness.report import Report, pivot
from experiments.harness.tables import MOST_ROWS
from experiments.harness.timing import best_time
from jaxcov.sklearn import RobustDiscriminantAnalysis, RobustLinearRegression

Table = tuple[np.ndarray, np.ndarray]
Trial = dict[str, object]
SPOILT, SHRINKAGE = 0.08, 0.1
REGRESSIONS: dict[str, Callable[[], Any]] = {
    "jaxcov": RobustLinearRegression,
    "least squares": linear_model.LinearRegression,
    "Huber": lambda: linear_model.HuberRegressor(max_iter=1000),
    "RANSAC": lambda: linear_model.RANSACRegressor(random_state=0),
    "Theil–Sen": lambda: linear_model.TheilSenRegressor(random_state=0),
}
CLASSIFIERS: dict[str, Callable[[], Any]] = {
    "jaxcov, pooled": lambda: RobustDiscriminantAnalysis(shrinkage=SHRINKAGE),
    "LDA": lambda: LinearDiscriminantAnalysis(solver="lsqr", shrinkage=SHRINKAGE),
    "jaxcov, by class": lambda: RobustDiscriminantAnalysis(pooled=False, shrinkage=SHRINKAGE),
    "QDA": lambda: QuadraticDiscriminantAnalysis(reg_param=SHRINKAGE),
}
FAULTS = ("clean", "wrong targets", "far leverage", "ordinary length")
LABEL_FAULTS = ("clean", "wrong labels", "gross rows")


def _from_statsmodels(name: str) -> Table:
    data = getattr(statsmodels_datasets, name).load_pandas()
    return data.exog.to_numpy(float), data.endog.to_numpy(float)


def _gaussian_line(n: int, d: int) -> Table:
    x, noise = np.hsplit(np.random.default_rng(0).standard_normal((n, d + 1)), [d])
    return x, x.sum(1) / d**0.5 + 0.5 * noise[:, 0]


def _gaussian_classes(n: int, d: int, classes: int) -> Table:
    rng, labels = np.random.default_rng(0), np.arange(n) % classes
    return 4 * np.eye(classes, d)[labels] + rng.standard_normal((n, d)), labels


LINES: dict[str, Callable[[], Table]] = {
    "Gaussian, 4000×10": lambda: _gaussian_line(4000, 10),
    "diabetes": lambda: datasets.load_diabetes(return_X_y=True, scaled=False),
    **{name: lambda name=name: _from_statsmodels(name) for name in ("randhie", "fair", "anes96")},
    "engel": lambda: _from_statsmodels("engel"),
}
CLASSES: dict[str, Callable[[], Table]] = {
    "Gaussian, 4000×8": lambda: _gaussian_classes(4000, 8, 3),
    "iris": lambda: datasets.load_iris(return_X_y=True),
    "wine": lambda: datasets.load_wine(return_X_y=True),
    "breast cancer": lambda: datasets.load_breast_cancer(return_X_y=True),
    "digits": lambda: datasets.load_digits(return_X_y=True),
}


def _shuffled(table: Table, seed: int) -> Table:
    """In a random order and standardised, which the peers' solvers and shrinkage need."""
    order = np.random.default_rng(seed).permutation(len(table[0]))[:MOST_ROWS]
    x = table[0][order]
    return (x - x.mean(0)) / np.where(x.std(0) > 0, x.std(0), 1), table[1][order]


def _spoilt_line(x: np.ndarray, y: np.ndarray, fault: str, count: int) -> Table:
    """Faults in units of the residuals' deviation, and of the predictors' own along the line."""
    line, x, y = linear_model.LinearRegression().fit(x, y), x.copy(), y.copy()
    noise, along = (
        np.std(y - line.predict(x)),
        x.T @ x @ line.coef_ / len(x) / np.std(x @ line.coef_),
    )
    if fault == "wrong targets":
        y[:count] += 10 * noise
    if fault == "far leverage":
        x[:count] += 20 * along
    if fault == "ordinary length":
        side, residuals = np.resize([1, -1], count), (y - line.predict(x))[:count]
        x[:count] = 3 * np.outer(side, along) + 0.3 * x[:count]
        y[:count] = line.predict(x[:count]) - 2.5 * noise * side + 0.3 * residuals
    return x, y


def regression_trials(name: str, seed: int) -> Iterator[Trial]:
    clean = _shuffled(LINES[name](), seed)
    for fault in FAULTS:
        count = int(SPOILT * len(clean[0])) * (fault != "clean")
        (x, y), good = _spoilt_line(*clean, fault, count), clean[0][count:]
        best = linear_model.LinearRegression().fit(good, y[count:]).predict(good)
        for method, make in REGRESSIONS.items():
            fitted, seconds = best_time(make().fit, x, y, patience=0.1)
            error = np.sqrt(np.mean((fitted.predict(good) - best) ** 2)) / np.std(y[count:] - best)
            yield {"fault": fault, "method": method, "error": error, "ms": 1000 * seconds}


def classifier_trials(name: str, seed: int) -> Iterator[Trial]:
    rows, true = _shuffled(CLASSES[name](), seed)
    (old, new), count = np.array_split(np.arange(len(rows)), 2), int(SPOILT * len(rows) / 2)
    for fault in LABEL_FAULTS:
        x, labels = rows[old], true[old]
        if fault == "wrong labels":
            labels[:count] = (labels[:count] + 1) % (true.max() + 1)
        if fault == "gross rows":
            x[:count] += 30 * np.random.default_rng(seed).standard_normal(x[:count].shape)
        for method, make in CLASSIFIERS.items():
            fitted, seconds = best_time(make().fit, x, labels, patience=0.1)
            wrong = 100 * np.mean(fitted.predict(rows[new]) != true[new])
            yield {"fault": fault, "method": method, "wrong": wrong, "ms": 1000 * seconds}


def run(context: Context) -> Report:
    seeds = range(context.pick(4, 1))

    def trials_of(trial: Callable[[str, int], Iterator[Trial]], names: list[str]) -> pd.DataFrame:
        return pd.DataFrame(
            {"table": name, "seed": seed} | row
            for name in context.track(context.pick(names, names[:1]), "tables")
            for seed in seeds
            for row in trial(name, seed)
        )

    # The faults are meant to make the solvers struggle, and the errors show where they did.
    with warnings.catch_warnings(action="ignore"):
        lines = trials_of(regression_trials, list(LINES))
        classes = trials_of(classifier_trials, list(CLASSES))
    figure, (panel,) = figures.panels(1, "Regression under faults", 5)
    figures.dots(panel, lines, "fault", "error")
    figures.excess_axis(panel.xaxis, "distance from the good rows' least squares")
    summary = {
        "Regression's error": pivot(lines, ["table", "fault"], "method", "error"),
        "Its warm time, ms": pivot(lines, "table", "method", "ms", "median"),
        "New rows misclassified, %": pivot(classes, ["table", "fault"], "method", "wrong"),
        "The classifiers' warm time, ms": pivot(classes, "table", "method", "ms", "median"),
    }
    notes = [
        "A regression's error is the root mean square distance of its predictions from those of "
        "least squares on the good rows, in deviations of the residuals. The real tables ship with "
        "scikit-learn and statsmodels, and have skewed or 0/1 predictors. A fault takes "
        f"{SPOILT:.0%} of the rows, and eps is 0.1. Targets are wrong by 10 deviations, and far "
        "rows lie at 20. Rows of ordinary length lie at 3, and 2.5 off the line. Each classifier "
        f"fits half of a table, with a shrinkage of {SHRINKAGE}, and is tested on the other half. "
        f"Numbers are over {len(seeds)} seeds. Times are of eager calls."
    ]
    return Report(pd.concat([lines, classes]), summary, figure, notes)
