"""The searches for weights that pass the spectral test."""
