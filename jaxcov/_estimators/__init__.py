"""The public estimators: checking the input, running a solver, building the result."""
