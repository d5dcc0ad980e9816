"""What the front ends need to know about a fit, beyond its public attributes."""

from jaxcov._fits.results import CovarianceFit


def uses_holes(fit: CovarianceFit) -> bool:
    """Whether the fit measures a row with missing cells by the cells that it has."""
    return fit._model.blur is not None


def has_direction(fit: CovarianceFit) -> bool:
    """Whether `fit.direction_scores` are along a direction, and not distances in its stead."""
    sieve = fit._model.sieve
    if fit.model == "general" and (sieve.groups.size or not sieve.with_law):
        return bool(sieve.groups.size)
    return any(int(stack.size) for stack in fit._model.detector.suspects)
