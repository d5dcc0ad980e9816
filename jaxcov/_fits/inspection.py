"""What the front ends need to know about a fit, beyond its public attributes."""

import numpy as np

from jaxcov._fits.results import CovarianceFit

# A standardised column is part of a relation from this coefficient on.
IN_A_RELATION = 1e-3


def uses_holes(fit: CovarianceFit) -> bool:
    """Whether the fit measures a row with missing cells by the cells that it has."""
    return fit._model.coarseness is not None


def has_direction(fit: CovarianceFit) -> bool:
    """Whether `fit.direction_scores` are along a direction, and not distances in its stead."""
    sizes = [stack.size for stack in fit._model.detector.suspects]
    return any(map(int, [fit._model.rejection.regions.used, *sizes]))


def related_columns(fit: CovarianceFit) -> np.ndarray:
    """Those that vary, and are combinations of others among the kept rows."""
    factor = fit._factor()
    spreads = np.linalg.norm(factor, axis=0)
    varying = np.flatnonzero(spreads > 0)
    axes = np.linalg.svd(factor[:, varying] / spreads[varying])[2]
    return varying[np.linalg.norm(axes[int(fit.rank) :], axis=0) > IN_A_RELATION]
