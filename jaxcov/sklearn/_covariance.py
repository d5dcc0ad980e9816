"""`robust_covariance` as a scikit-learn covariance estimator."""

import functools
import warnings
from typing import Any, ClassVar, Literal, Self

import jax
import numpy as np
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils import Tags
from sklearn.utils._param_validation import StrOptions
from sklearn.utils.validation import check_is_fitted

import jaxcov
from jaxcov._fits.tables import Names, names_of, outside_the_package, with_names
from jaxcov._models import ModelName
from jaxcov._numerics.sampling import Reservoir
from jaxcov._storage.formats import upgraded_estimator
from jaxcov.sklearn._conventions import (
    SHARED_CONSTRAINTS,
    SHRINKAGE,
    Constraints,
    RandomState,
    in_pieces,
    key_from,
    shared_options,
    validated,
    warn_if_unreliable,
)


class RobustCovariance(EmpiricalCovariance):
    """A covariance that withstands an `eps`-fraction of arbitrary rows, in place of `MinCovDet`.

    Parameters
    ----------
    eps : float in [0, 0.5), default=0.1
        An upper bound on the fraction of corrupted rows.
    model : {"auto", "gaussian", "general", "elliptical"}, default="auto"
        What good rows look like, as in `jaxcov.robust_covariance`. `result_.model` was used.
    solver : jaxcov.Filter or jaxcov.PrimalDual, default=None
        None is `jaxcov.Filter()`.
    shrinkage : float in [0, 1] or "auto", default=0
        Shrinkage toward the diagonal, for few rows. "auto" chooses it from the kept rows.
    incomplete : {"drop", "use"}, default="drop"
        Whether a row with a missing cell is left out, or counts for what it holds.
    cellwise : bool, default=False
        Find wrong cells too, as `jaxcov.robust_covariance_cellwise` does. It uses incomplete rows.
    assume_centered : bool, default=False
        Take the mean to be zero.
    store_precision : bool, default=True
        If False, `precision_` is None and `get_precision` computes it.
    random_state : int, RandomState or None, default=None
        None is jaxcov's fixed key, so results repeat.

    Attributes
    ----------
    covariance_, precision_ : ndarray of shape (n_features, n_features)
    location_ : ndarray of shape (n_features,)
    support_ : ndarray of shape (n_samples,)
        Whether each training row was kept. A row that was dropped for its missing cells is not.
    weights_ : ndarray of shape (n_samples,)
        From 0 for a row that was removed to 1 for one fully kept.
    dist_ : ndarray of shape (n_samples,)
        The training rows' squared Mahalanobis distances.
    cell_scores_, cell_outliers_ : ndarray of shape (n_samples, n_features)
        With `cellwise`: each training cell's signed residual, and whether it is flagged.
    result_ : the result of `jaxcov.robust_covariance`
        It has the status and the certificate, and is what `jaxcov.plots` takes.
    n_features_in_, feature_names_in_ : as everywhere in scikit-learn
    """

    _parameter_constraints: ClassVar[Constraints] = {
        **EmpiricalCovariance._parameter_constraints,
        **SHARED_CONSTRAINTS,
        "shrinkage": SHRINKAGE,
        "incomplete": [StrOptions({"drop", "use"})],
        "cellwise": ["boolean"],
    }

    _stream: dict[str, Any] | None = None  # the state of `partial_fit`

    def __init__(
        self,
        *,
        eps: float = 0.1,
        model: ModelName = "auto",
        solver: jaxcov.Filter | jaxcov.PrimalDual | None = None,
        shrinkage: float | Literal["auto"] = 0.0,
        incomplete: Literal["drop", "use"] = "drop",
        cellwise: bool = False,
        assume_centered: bool = False,
        store_precision: bool = True,
        random_state: RandomState = None,
    ) -> None:
        super().__init__(store_precision=store_precision, assume_centered=assume_centered)
        self.eps = eps
        self.model = model
        self.solver = solver
        self.shrinkage = shrinkage
        self.incomplete = incomplete
        self.cellwise = cellwise
        self.random_state = random_state

    def fit(self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the rows of `X`. `y` is ignored, and the weights are like `aweights` in `np.cov`."""
        self._validate_params()
        x = validated(self, X, reset=True, fewest=2)
        if not self._uses_incomplete and np.count_nonzero(np.isfinite(x).all(axis=1)) < 2:
            raise ValueError(
                'X needs at least 2 rows without NaN or infinity, or else incomplete="use".'
            )
        self._stream = None
        self._fit(x, names_of(X), sample_weight)
        return self

    def partial_fit(
        self, X: ArrayLike, y: object = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Add a batch to `jaxcov.running_covariance`'s sample, and fit that sample again.

        So batches should be large; `X` may be memory-mapped, and is read in pieces. The attributes
        for each row are those of the sample. The estimator is fitted once it has two usable rows.
        """
        self._validate_params()
        is_first = not hasattr(self, "n_features_in_")
        running = jaxcov.running_covariance(
            float(self.eps), incomplete="use" if self._uses_incomplete else "drop"
        )
        state = None if self._stream is None else Reservoir(**self._stream)
        for x, weights in in_pieces(self, X, sample_weight, reset=is_first):
            if state is None:
                if not is_first:
                    warnings.warn("fit keeps no rows, so partial_fit starts afresh.", stacklevel=2)
                dtype = np.promote_types(x.dtype, np.float32)
                state = running.init(x.shape[1], key_from(self.random_state), dtype=dtype)
            state = running.update(state, x, weights)
        assert state is not None
        # As plain arrays, so that a pickle names no class.
        self._stream = jax.device_get(state)._asdict()
        if np.count_nonzero(self._stream["mass"]) >= 2:
            rows, weights = running._sample(state)
            self._fit(rows, names_of(X), weights)
        return self

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(upgraded_estimator(state))

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "result_")

    @property
    def _uses_incomplete(self) -> bool:
        return self.incomplete == "use" or self.cellwise

    @property
    def _largest_share(self) -> float:
        return self.eps

    def _fit(self, x: np.ndarray, names: Names | None, sample_weight: ArrayLike | None) -> None:
        """Set the attributes, from validated rows."""
        fit = self._estimate(x, names, self._largest_share, sample_weight)
        self.result_, self._reads_seconds = fit, True
        self.covariance_ = fit.precise_covariance()
        for name in ("cell_scores", "cell_outliers"):
            self.__dict__.pop(f"{name}_", None)
            if self.cellwise:
                setattr(self, f"{name}_", np.array(getattr(fit, name)))
        self.location_ = np.array(fit.precise_location(), np.float64)
        self.precision_ = self.get_precision() if self.store_precision else None
        self.weights_ = np.array(self.result_.weights, np.float64)
        self.support_ = ~np.asarray(fit.outliers)
        self.dist_ = np.array(fit.mahalanobis(x), np.float64)
        warn_if_unreliable(fit.status, stacklevel=outside_the_package() + 1)

    def _estimate(
        self, x: np.ndarray, names: Names | None, eps: float, sample_weight: ArrayLike | None
    ) -> jaxcov.CovarianceFit:
        by_rows = functools.partial(jaxcov.robust_covariance, incomplete=self.incomplete)
        return (jaxcov.robust_covariance_cellwise if self.cellwise else by_rows)(
            with_names(x, names),
            float(eps),
            assume_centered=bool(self.assume_centered),
            sample_weight=sample_weight,
            **shared_options(self),
        )

    def get_precision(self) -> np.ndarray:
        """The inverse of the covariance, on its range if it is singular."""
        check_is_fitted(self)
        return np.array(self.result_.precision, np.float64)

    def mahalanobis(self, X: ArrayLike) -> np.ndarray:
        """Squared distances: huge for a row off a singular fit's range, NaN for one it drops."""
        x = self._new_rows(X)
        return np.array(self.result_.mahalanobis(x), np.float64)

    def score(self, X_test: ArrayLike, y: object = None) -> float:
        """The mean Gaussian log-likelihood of the complete rows, on the covariance's range."""
        x = self._new_rows(X_test)
        distances = np.array(self.result_.mahalanobis(x), np.float64)
        distances[~np.isfinite(x).all(axis=1)] = np.nan
        if np.isnan(distances).all():
            raise ValueError("X_test has no row without NaN or infinity.")
        rank = int(self.result_.rank)
        log_volume = _log_pseudo_determinant(self.result_._factor(), rank)
        return float(-(np.nanmean(distances) + log_volume + rank * np.log(2 * np.pi)) / 2)

    def impute(self, X: ArrayLike) -> np.ndarray:
        """`X` with missing cells, and with `cellwise` wrong ones, at their conditional means."""
        x = self._new_rows(X)
        if isinstance(self.result_, jaxcov.CellwiseFit):
            return np.array(self.result_.impute(x, outliers=True), np.float64)
        return np.array(self.result_.impute(x), np.float64)

    def _new_rows(self, X: ArrayLike) -> np.ndarray:
        check_is_fitted(self)
        return validated(self, X, reset=False, seconds=self._reads_seconds)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags


def _log_pseudo_determinant(factor: np.ndarray, rank: int) -> float:
    """The inverse of FᵀF, through the correlations, so that unlike units lose no digits."""
    spread = np.linalg.norm(factor, axis=0)
    spread = np.where(spread > 0, spread, 1)
    _, values, vectors = np.linalg.svd(factor / spread)
    # With Σ = B·diag(values²)·Bᵀ, the product of Σ's non-zero eigenvalues is Π values² · det(BᵀB).
    # QR keeps small rows' digits only if the large ones come first.
    basis = (spread[:, None] * vectors[:rank].T)[np.argsort(-spread)]
    triangle = np.linalg.qr(basis, mode="r")
    return float(2 * np.log(values[:rank] * np.abs(np.diag(triangle))).sum())
