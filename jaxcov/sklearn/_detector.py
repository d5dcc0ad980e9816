"""An outlier detector on the robust covariance."""

from numbers import Real
from typing import ClassVar, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OutlierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils._param_validation import Interval, StrOptions

from jaxcov import CovarianceFit, Filter, PrimalDual
from jaxcov._fits.naming import Names
from jaxcov._models import ModelName
from jaxcov.sklearn._conventions import (
    Constraints,
    RandomState,
)
from jaxcov.sklearn._covariance import RobustCovariance
from jaxcov.sklearn._repeats import distinct_rows

# `contamination` may be 0.5, as in EllipticEnvelope, but eps must stay below it.
_LARGEST_EPS = 0.499
# How far under the cutoff the row scores that is flagged for want of any other.
_TOKEN_MARGIN = 1e-3


class RobustOutlierDetector(OutlierMixin, RobustCovariance):
    """Flags rows by jaxcov's outlier score, in place of `EllipticEnvelope`.

    Unlike a distance, the score also sees groups of bad rows of ordinary length.

    Parameters
    ----------
    contamination : "auto" or float in (0, 0.5], default="auto"
        "auto" flags as many rows as the evidence supports or, if that is none, the one most
        outlying training row. A number flags that fraction of the training rows, and stands in
        for `eps` if it is larger.
    eps, model, solver, shrinkage, incomplete, cellwise
    assume_centered, store_precision, random_state
        As in `RobustCovariance`.

    Attributes
    ----------
    offset_ : float
        `decision_function` is `score_samples` minus this. The other attributes are those of
        `RobustCovariance`.
    """

    _parameter_constraints: ClassVar[Constraints] = {
        **RobustCovariance._parameter_constraints,
        "contamination": [StrOptions({"auto"}), Interval(Real, 0, 0.5, closed="right")],
    }

    _tied_share = 0.0
    _token_outlier: np.ndarray | None = None

    def __init__(
        self,
        *,
        contamination: float | str = "auto",
        eps: float = 0.1,
        model: ModelName = "auto",
        solver: Filter | PrimalDual | None = None,
        shrinkage: float | Literal["auto"] = 0.0,
        incomplete: Literal["drop", "use"] = "drop",
        cellwise: bool = False,
        assume_centered: bool = False,
        store_precision: bool = True,
        random_state: RandomState = None,
    ) -> None:
        super().__init__(
            eps=eps,
            model=model,
            solver=solver,
            shrinkage=shrinkage,
            incomplete=incomplete,
            cellwise=cellwise,
            assume_centered=assume_centered,
            store_precision=store_precision,
            random_state=random_state,
        )
        self.contamination = contamination

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the rows of `X`, and set the cutoff. `contamination` is a share of the weight."""
        self._validate_params()
        self._tied_share, self._token_outlier = 0.0, None
        if isinstance(self.contamination, str):
            x = self._fit(X, self.eps, sample_weight)
            scores = self._scores(x)
            if sample_weight is not None:
                scores[np.asarray(sample_weight) == 0] = np.nan
            self.offset_ = -float(self.result_.score_cutoff)
            # scikit-learn requires a detector to flag some training row, even in clean data. Moving
            # the cutoff for that would flag new rows too.
            if not np.nanmin(scores) < self.offset_:
                self._token_outlier = x[np.nanargmin(scores)].copy()
        else:
            x = self._fit(X, max(self.eps, min(self.contamination, _LARGEST_EPS)), sample_weight)
            scores = self._scores(x)
            self.offset_, self._tied_share = _cut(scores, self.contamination, sample_weight)
        return self

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """The outlier score, negated so that lower is more outlying. NaN for a dropped row."""
        return self._scores(self._new_rows(X))

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """1 for an inlier, and -1 for an outlier or a row that is dropped for its holes.

        If `contamination` cut through a run of equal scores, the same share of the rows with just
        that score is flagged, the earliest first.
        """
        margins = self.decision_function(X)
        tied = np.flatnonzero(margins == 0)
        labels = np.where(margins >= 0, 1, -1)
        labels[tied[: round(self._tied_share * len(tied))]] = -1
        return labels

    def score(  # type: ignore[override]
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """The accuracy of `predict` against labels of 1 and -1."""
        return float(accuracy_score(y, self.predict(X), sample_weight=sample_weight))

    def _estimate(
        self, x: np.ndarray, names: Names | None, eps: float, sample_weight: ArrayLike | None
    ) -> CovarianceFit:
        if self.cellwise or (table := distinct_rows(x, sample_weight)) is None:
            return super()._estimate(x, names, eps, sample_weight)
        return table.for_given_rows(super()._estimate(table.rows, names, eps, table.weights))

    def _scores(self, x: np.ndarray) -> np.ndarray:
        scores = -np.array(self.result_.outlier_scores(x), np.float64)
        if self._token_outlier is not None:
            same = np.isclose(x, self._token_outlier, rtol=0, atol=0, equal_nan=True)
            scores[same.all(axis=1)] = self.offset_ - _TOKEN_MARGIN
        return scores


def _cut(scores: np.ndarray, share: float, sample_weight: ArrayLike | None) -> tuple[float, float]:
    """The score under which this share of the weight lies, and the share of its ties to flag."""
    weights = np.ones_like(scores) if sample_weight is None else np.asarray(sample_weight, float)
    present = ~np.isnan(scores) & (weights > 0)
    scores, weights = scores[present], weights[present] / weights[present].mean()
    if sample_weight is None:
        offset = np.quantile(scores, share)
    else:
        offset = np.quantile(scores, share, weights=weights, method="inverted_cdf")
    missing = round(share * len(scores)) - weights[scores < offset].sum()
    tied = weights[scores == offset].sum()
    return float(offset), float(np.clip(missing / tied, 0, 1)) if tied else 0.0
