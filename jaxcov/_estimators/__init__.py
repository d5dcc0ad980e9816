"""The public estimators: checking the input, running a solver, building the result."""

from jaxcov._fits.results import CovarianceFit, MeanFit
from jaxcov._fits.storing import from_state
from jaxcov._storage.formats import stand_in_for_retired_modules

# A pickle of format 1 or earlier imports this package before it looks up any of a fit's records.
stand_in_for_retired_modules(CovarianceFit=CovarianceFit, MeanFit=MeanFit, from_state=from_state)
