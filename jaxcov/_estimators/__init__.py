"""The public estimators: checking the input, running a solver, building the result."""

from jaxcov._fits import old_pickles

# A pickle of an earlier release imports this package before it looks up any of a fit's records.
old_pickles.stand_in_for_retired_modules()
