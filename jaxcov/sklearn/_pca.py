"""`robust_pca` as a scikit-learn transformer."""

from numbers import Integral
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import Tags, check_array
from sklearn.utils._param_validation import Interval
from sklearn.utils.validation import check_is_fitted

import jaxcov
from jaxcov._fits.tables import names_of, with_names
from jaxcov._models import ModelName
from jaxcov.sklearn._conventions import (
    SHARED_CONSTRAINTS,
    Constraints,
    RandomState,
    shared_options,
    validated,
    warn_if_unreliable,
)


class RobustPCA(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """Principal components that withstand an `eps`-fraction of arbitrary rows, in place of `PCA`.

    Parameters
    ----------
    n_components : int, default=2
        From 1 to the smaller of the numbers of rows and columns.
    eps, model, solver, random_state
        As in `RobustCovariance`.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_features)
    explained_variance_, explained_variance_ratio_ : ndarray of shape (n_components,)
        Of the kept rows.
    mean_ : ndarray of shape (n_features,)
    support_, weights_ : ndarray of shape (n_samples,)
        As in `RobustCovariance`.
    result_ : the result of `jaxcov.robust_pca`
        It has the status and the two distances, and is what `jaxcov.plots.outlier_map` takes.
    n_components_, n_features_in_, feature_names_in_ : as in `PCA`
    """

    _parameter_constraints: ClassVar[Constraints] = {
        "n_components": [Interval(Integral, 1, None, closed="left")],
        **SHARED_CONSTRAINTS,
    }

    def __init__(
        self,
        n_components: int = 2,
        *,
        eps: float = 0.1,
        model: ModelName = "auto",
        solver: jaxcov.Filter | jaxcov.PrimalDual | None = None,
        random_state: RandomState = None,
    ) -> None:
        self.n_components = n_components
        self.eps = eps
        self.model = model
        self.solver = solver
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None) -> Self:
        """Fit the rows of `X` that are finite. `y` is ignored."""
        self._validate_params()
        x = validated(self, X, reset=True, fewest=2)
        rows, d = np.count_nonzero(np.isfinite(x).all(axis=1)), x.shape[1]
        if rows < 2:
            raise ValueError("X needs at least 2 rows without NaN or infinity.")
        if self.n_components > min(rows, d):
            raise ValueError(
                f"n_components={self.n_components} must be at most {min(rows, d)}, since X has "
                f"{rows} finite rows and n_features={d}."
            )
        fit = jaxcov.robust_pca(
            with_names(x, names_of(X)),
            self.n_components,
            float(self.eps),
            **shared_options(self),
        )
        self.result_ = fit
        self.n_components_ = self._n_features_out = int(self.n_components)
        self.components_ = np.array(fit.components, np.float64)
        self.explained_variance_ = np.array(fit.variances, np.float64)
        self.explained_variance_ratio_ = self.explained_variance_ / (float(fit.total_variance) or 1)
        self.mean_ = fit.precise_location()
        self.weights_ = np.array(fit.weights, np.float64)
        self.support_ = ~np.asarray(fit.outliers)
        warn_if_unreliable(fit.status, stacklevel=3)
        return self

    def transform(self, X: ArrayLike) -> np.ndarray:
        """The coordinates of the rows. They are NaN for a row that is not finite."""
        check_is_fitted(self)
        x = validated(self, X, reset=False)
        finite = np.isfinite(x).all(axis=1, keepdims=True)
        coordinates = np.where(finite, x - self.mean_, np.nan) @ self.components_.T
        return coordinates.astype(np.float32 if x.dtype == np.float32 else np.float64, copy=False)

    def inverse_transform(self, X: ArrayLike) -> np.ndarray:
        """The points of the subspace that have these coordinates."""
        check_is_fitted(self)
        coordinates = check_array(X, ensure_all_finite=False)
        if coordinates.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {coordinates.shape[1]} columns, but the fit has {self.n_components_} "
                "components."
            )
        return coordinates @ self.components_ + self.mean_

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
