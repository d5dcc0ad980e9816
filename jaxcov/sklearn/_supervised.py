"""`robust_regression` and `robust_discriminant` as scikit-learn estimators."""

import functools
from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassifierMixin, MultiOutputMixin, RegressorMixin
from sklearn.utils import Tags, assert_all_finite, check_consistent_length
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

import jaxcov
from jaxcov._fits.tables import names_of, outside_the_package, with_names
from jaxcov._models import ModelName
from jaxcov.sklearn._conventions import (
    SHARED_CONSTRAINTS,
    SHRINKAGE,
    Constraints,
    RandomState,
    shared_options,
    validated,
    warn_if_unreliable,
)
from jaxcov.sklearn._repeats import distinct_rows


class _Supervised(BaseEstimator):
    eps: float

    def _fit(
        self, estimate: Callable[..., Any], X: Any, x: np.ndarray, y: np.ndarray, sample_weight: Any
    ) -> None:
        """Set the shared attributes, by `estimate(x, y, **options)` on validated rows."""
        check_consistent_length(x, y)
        d, table = x.shape[1], distinct_rows(np.column_stack([x, y]), sample_weight)
        if table is not None:
            x, y = table.rows[:, :d], table.rows[:, d:].reshape(-1, *y.shape[1:]).astype(y.dtype)
        fit = estimate(
            with_names(x, names_of(X)),
            y,
            eps=float(self.eps),
            sample_weight=sample_weight if table is None else table.weights,
            **shared_options(self),
        )
        self.result_ = fit if table is None else table.for_given_rows(fit)
        self.weights_ = np.array(self.result_.weights, np.float64)
        self.support_ = ~np.asarray(self.result_.outliers)
        warn_if_unreliable(fit.status, stacklevel=outside_the_package() + 1)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")


class RobustLinearRegression(MultiOutputMixin, RegressorMixin, _Supervised):
    """Least squares that withstands an `eps`-fraction of arbitrary rows: `robust_regression`.

    Parameters
    ----------
    eps, model, solver, shrinkage, random_state
        As in `RobustCovariance`.
    assume_centered : bool, default=False
        Take `X` and `y` to have mean zero, so that there is no intercept.

    Attributes
    ----------
    coef_, standard_errors_ : ndarray of shape (n_features,) or (n_targets, n_features)
    intercept_, scale_ : float or ndarray of shape (n_targets,)
        `scale_` is the standard deviation of the kept rows' residuals.
    support_, weights_ : ndarray of shape (n_samples,)
        As in `RobustCovariance`. A row of `X` that is not finite is left out, and predicts NaN.
    result_ : the result of `jaxcov.robust_regression`
    n_features_in_, feature_names_in_ : as everywhere in scikit-learn
    """

    _parameter_constraints: ClassVar[Constraints] = {
        **SHARED_CONSTRAINTS,
        "shrinkage": SHRINKAGE,
        "assume_centered": ["boolean"],
    }

    def __init__(
        self,
        *,
        eps: float = 0.1,
        model: ModelName = "auto",
        solver: jaxcov.Filter | jaxcov.PrimalDual | None = None,
        shrinkage: float | Literal["auto"] = 0.0,
        assume_centered: bool = False,
        random_state: RandomState = None,
    ) -> None:
        self.eps = eps
        self.model = model
        self.solver = solver
        self.shrinkage = shrinkage
        self.assume_centered = assume_centered
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the rows of `X` that are finite."""
        self._validate_params()
        targets = validate_data(self, y=y, multi_output=True, y_numeric=True)
        x = validated(self, X, reset=True, fewest=2)
        if np.count_nonzero(np.isfinite(x).all(axis=1)) < 2:
            raise ValueError("X needs at least 2 rows without NaN or infinity.")
        estimate = functools.partial(
            jaxcov.robust_regression, assume_centered=bool(self.assume_centered)
        )
        self._fit(estimate, X, x, targets, sample_weight)
        fit = self.result_._precise
        slopes, origin, level = (np.asarray(part, float) for part in jax.device_get(fit._line))
        self.coef_ = slopes.T / np.asarray(fit._units.unit)
        self.intercept_ = origin + level - self.coef_ @ self.result_.precise_location()
        self.scale_ = np.array(fit.scale, np.float64)[()]
        self.standard_errors_ = np.array(fit.standard_errors, np.float64).T
        return self

    def predict(self, X: ArrayLike) -> np.ndarray:
        """`X @ coef_.T + intercept_`."""
        check_is_fitted(self)
        x = validated(self, X, reset=False)
        return np.where(np.isfinite(x), x, np.nan) @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


class RobustDiscriminantAnalysis(ClassifierMixin, _Supervised):
    """A Gaussian classifier that withstands bad rows and wrong labels: `robust_discriminant`.

    Parameters
    ----------
    pooled : bool, default=True
        True stands in for `LinearDiscriminantAnalysis`, and False for the quadratic one.
    eps, model, solver, shrinkage, random_state
        As in `RobustCovariance`.

    Attributes
    ----------
    classes_, priors_ : ndarray of shape (n_classes,)
    means_ : ndarray of shape (n_classes, n_features)
    covariance_ : ndarray of shape (n_features, n_features), or one for each class
    support_, weights_ : ndarray of shape (n_samples,)
        As in `RobustCovariance`. A row that is not finite is an error here, as it has no class.
    mislabelled_ : ndarray of shape (n_samples,)
        Whether each row was removed and looks like one of another class.
    result_ : the result of `jaxcov.robust_discriminant`
    n_features_in_, feature_names_in_ : as everywhere in scikit-learn
    """

    _parameter_constraints: ClassVar[Constraints] = {
        **SHARED_CONSTRAINTS,
        "shrinkage": SHRINKAGE,
        "pooled": ["boolean"],
    }

    def __init__(
        self,
        *,
        eps: float = 0.1,
        pooled: bool = True,
        model: ModelName = "auto",
        solver: jaxcov.Filter | jaxcov.PrimalDual | None = None,
        shrinkage: float | Literal["auto"] = 0.0,
        random_state: RandomState = None,
    ) -> None:
        self.eps = eps
        self.pooled = pooled
        self.model = model
        self.solver = solver
        self.shrinkage = shrinkage
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the rows of `X` with their labels `y`."""
        self._validate_params()
        labels = validate_data(self, y=y)
        x = self._rows(X, reset=True, fewest=2)
        check_classification_targets(labels)
        self.classes_, places = np.unique(labels, return_inverse=True)

        def estimate(x: Any, places: np.ndarray, **options: Any) -> jaxcov.DiscriminantFit:
            pooled, classes = bool(self.pooled), self.classes_
            return jaxcov.robust_discriminant(x, classes[places], pooled=pooled, **options)

        self._fit(estimate, X, x, places, sample_weight)
        fit = self.result_
        self.mislabelled_ = np.array(fit.mislabelled)
        units, locations = fit._precise._units, fit._precise._gaussians.locations
        self.means_ = units.precise_origin() + np.asarray(locations, float) * np.asarray(units.unit)
        self.priors_ = np.array(fit.priors, np.float64)
        self.covariance_ = np.array(fit.covariance, np.float64)
        return self

    def _rows(self, X: ArrayLike, *, reset: bool = False, fewest: int = 1) -> np.ndarray:
        if not reset:
            check_is_fitted(self)
        x = validated(self, X, reset=reset, fewest=fewest)
        assert_all_finite(x, input_name="X")
        return x

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """The squared distance of each row to each class."""
        x = self._rows(X)
        return np.array(self.result_.mahalanobis(x), np.float64)

    def predict_log_proba(self, X: ArrayLike) -> np.ndarray:
        """The log of each class's posterior probability."""
        x = self._rows(X)
        logs = np.array(self.result_.log_probabilities(x), np.float64)
        return logs - np.logaddexp.reduce(logs, 1, keepdims=True)

    def predict_proba(self, X: ArrayLike) -> np.ndarray:
        """Each class's posterior probability."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The most probable class."""
        places = self.predict_log_proba(X).argmax(1)
        return self.classes_[places]
