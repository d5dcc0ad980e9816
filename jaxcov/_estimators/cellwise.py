"""`robust_covariance_cellwise`: for tables whose errors come one cell at a time."""

from typing import Literal, cast

from jax import Array
from jax.typing import ArrayLike

from jaxcov._estimators.covariance import estimate
from jaxcov._fits.containers import TableLike
from jaxcov._fits.results import CellwiseFit
from jaxcov._models import ModelName
from jaxcov._solvers.filter import Filter
from jaxcov._solvers.problem import Solver


def robust_covariance_cellwise(
    x: TableLike,
    eps: ArrayLike = 0.1,
    *,
    key: Array | None = None,
    assume_centered: bool = False,
    model: ModelName = "auto",
    solver: Solver = Filter(),  # noqa: B008 (it is immutable)
    shrinkage: ArrayLike | Literal["auto"] = 0.0,
    sample_weight: TableLike | None = None,
) -> CellwiseFit:
    """Estimate a covariance from rows with wrong cells, missing cells, and `eps` of bad rows.

    A cell is wrong if the row's other cells do not explain it, even if it is ordinary for its
    column. Up to a quarter of each column may be, however many rows that touches. Wrong cells are
    then treated as missing, and the rows are judged as by `robust_covariance(incomplete="use")`,
    whose arguments these are. In Gaussian rows one good cell in a hundred is flagged. The
    further the table is from Gaussian, the more a cell is judged by its column's own residuals: it
    must then lie beyond a gap in them, or far beyond their tail.

    Example:
        >>> import jax, jaxcov
        >>> noise = jax.random.normal(jax.random.key(0), (2000, 8))
        >>> x = (noise[:, :1] + 0.1 * noise).at[7].set(1.0).at[7, 3].set(-1.0)
        >>> fit = jaxcov.robust_covariance_cellwise(x)
        >>> fit.cell_outliers[7].nonzero()[0].tolist(), bool(fit.cell_scores[7, 3] < -10)
        ([3], True)
    """
    fit = estimate(
        x,
        eps,
        key=key,
        assume_centered=assume_centered,
        model=model,
        solver=solver,
        shrinkage=shrinkage,
        progress=None,
        holes="cells",
        sample_weight=sample_weight,
    )
    return cast(CellwiseFit, fit)
