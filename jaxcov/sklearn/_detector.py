"""An outlier detector on the robust covariance."""

from numbers import Real
from typing import ClassVar, Literal

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import OutlierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils._param_validation import Interval, StrOptions

from jaxcov import CovarianceFit, Filter, PrimalDual
from jaxcov._fits.tables import Names
from jaxcov._models import ModelName
from jaxcov.sklearn._conventions import Constraints, RandomState
from jaxcov.sklearn._covariance import RobustCovariance
from jaxcov.sklearn._repeats import distinct_rows

# `contamination` may be 0.5, as in EllipticEnvelope, but eps must stay below it.
_LARGEST_EPS = 0.499
# How far over equal scores the offset lies that flags them all, even if they round another way.
_TIE_MARGIN = 1e-6


class RobustOutlierDetector(OutlierMixin, RobustCovariance):
    """Flags rows by jaxcov's outlier score, in place of `EllipticEnvelope`.

    Unlike a distance, the score also sees groups of bad rows of ordinary length.

    Parameters
    ----------
    contamination : "auto" or float in (0, 0.5], default="auto"
        "auto" flags the fit's own outliers, and so none in a clean table. A number flags that
        fraction of the training rows, and stands in for `eps` if it is larger. Rows with equal
        scores share a verdict. With sample weights, it is a share of the weight.
    false_alarm_rate : float in (0, 1), default=None
        In place of `contamination`: flag this share of good *new* rows, by the fit's p-values.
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
        "false_alarm_rate": [Interval(Real, 0, 1, closed="neither"), None],
    }

    def __init__(
        self,
        *,
        contamination: float | str = "auto",
        false_alarm_rate: float | None = None,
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
        self.false_alarm_rate = false_alarm_rate

    def _validate_params(self) -> None:
        super()._validate_params()
        if self.false_alarm_rate is not None and not isinstance(self.contamination, str):
            raise ValueError("Give contamination or false_alarm_rate: each sets the cutoff.")

    @property
    def _largest_share(self) -> float:
        if isinstance(self.contamination, str):
            return self.eps
        return max(self.eps, min(self.contamination, _LARGEST_EPS))

    def _fit(self, x: np.ndarray, names: Names | None, sample_weight: ArrayLike | None) -> None:
        super()._fit(x, names, sample_weight)
        self.offset_ = -float(self.result_.score_cutoff)
        if self.false_alarm_rate is not None:
            self.offset_ = -self.result_._cutoff_at(float(self.false_alarm_rate))
        elif not isinstance(self.contamination, str):
            self.offset_ = _cut(self._scores(x), self.contamination, sample_weight, self.offset_)

    def score_samples(self, X: ArrayLike) -> np.ndarray:
        """The outlier score, negated so that lower is more outlying. NaN for a dropped row."""
        return self._scores(self._new_rows(X))

    def decision_function(self, X: ArrayLike) -> np.ndarray:
        """Negative for outliers."""
        return self.score_samples(X) - self.offset_

    def predict(self, X: ArrayLike) -> np.ndarray:
        """1 for an inlier, and -1 for an outlier or a row that is dropped for its missing cells."""
        return np.where(self.decision_function(X) >= 0, 1, -1)

    def score(  # type: ignore[override]
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        *,
        X_test: None = None,
    ) -> float:
        """The accuracy of `predict` against labels of 1 and -1.

        `X_test` is unused. Metadata routing requires it of every `EmpiricalCovariance`.
        """
        return float(accuracy_score(y, self.predict(X), sample_weight=sample_weight))

    def _estimate(
        self, x: np.ndarray, names: Names | None, eps: float, sample_weight: ArrayLike | None
    ) -> CovarianceFit:
        if self.cellwise or (table := distinct_rows(x, sample_weight)) is None:
            return super()._estimate(x, names, eps, sample_weight)
        return table.for_given_rows(super()._estimate(table.rows, names, eps, table.weights))

    def _scores(self, x: np.ndarray) -> np.ndarray:
        return -np.array(self.result_.outlier_scores(x), np.float64)


def _cut(scores: np.ndarray, share: float, sample_weight: ArrayLike | None, cutoff: float) -> float:
    """The score under which this share of the weight lies.

    Equal scores go together: out if most of them are in the share, or if they pass the fit's own
    `cutoff`.
    """
    weights = np.ones_like(scores) if sample_weight is None else np.asarray(sample_weight, float)
    present = ~np.isnan(scores) & (weights > 0)
    scores, weights = scores[present], weights[present] / weights[present].mean()
    if sample_weight is None:
        offset = np.quantile(scores, share)
    else:
        offset = np.quantile(scores, share, weights=weights, method="inverted_cdf")
    missing = round(share * len(scores)) - weights[scores < offset].sum()
    tied = weights[scores == offset].sum()
    if tied and missing > (0 if offset < cutoff else tied / 2):
        return float(offset + _TIE_MARGIN * (1 + abs(offset)))
    return float(offset)
