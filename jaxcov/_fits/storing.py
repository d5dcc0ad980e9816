"""Opening stored fits. docs/storing.md describes the format, which `_storage` reads and writes."""

import os
from collections.abc import Mapping
from typing import Any

from jaxcov._fits.base import Fit
from jaxcov._fits.discriminant import DiscriminantFit
from jaxcov._fits.pca_result import PCAFit
from jaxcov._fits.regression import RegressionFit
from jaxcov._fits.results import CellwiseFit, CovarianceFit, MeanFit
from jaxcov._storage.archive import read_file, write_groups
from jaxcov._storage.formats import Stored, upgraded

_CLASSES = {
    kind._KIND: kind
    for kind in (CellwiseFit, CovarianceFit, DiscriminantFit, MeanFit, PCAFit, RegressionFit)
}


def from_state(state: Stored) -> Fit:
    """Pickles of format 2 name this function."""
    state = upgraded(state)
    fit = object.__new__(_CLASSES[state["kind"]])
    fit.__setstate__(state)
    return fit


class FitsByGroup(dict[str, Any]):
    """A fit for each value of a `column`, as `jaxcov fit --by` saves them."""

    def __init__(self, column: str, fits: Mapping[str, Fit]) -> None:
        super().__init__(fits)
        self.column = column

    def save(self, path: str | os.PathLike[str]) -> None:
        write_groups(path, self.column, {name: fit.__getstate__() for name, fit in self.items()})


def _opened(state: Stored) -> Fit | FitsByGroup:
    if state.get("kind") != "groups":
        return from_state(state)
    fits = {name: from_state(own) for name, own in state["groups"].items()}
    if len({fit.columns for fit in fits.values()}) != 1:
        raise ValueError("its groups do not have the same columns")
    return FitsByGroup(str(state["by"]), fits)


def load(path: str | os.PathLike[str]) -> Any:
    """Read a fit that `fit.save` wrote. The file holds arrays and JSON, and no code is run.

    A file from `jaxcov fit --by` gives a dict, with a fit for each group.

    Raises:
        OSError: If the file cannot be opened.
        ValueError: If it is damaged, is no saved fit, or is from a newer jaxcov.

    Example:
        >>> import tempfile, jax, jaxcov
        >>> x = jax.random.normal(jax.random.key(0), (2000, 8))
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxcov.robust_covariance(x).save(f"{folder}/reference.jaxcov")
        ...     fit = jaxcov.load(f"{folder}/reference.jaxcov")
        >>> fit.predict_outliers(x[:2].at[1].add(9.0)).tolist()
        [False, True]
    """
    return read_file(path, _opened)
