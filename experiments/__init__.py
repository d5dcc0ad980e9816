"""Experiments and benchmarks. `python -m experiments --help` lists them.

Each name below is a module whose `run(context)` returns a `Report`. `harness` is what they share.
"""

EXPERIMENTS = {
    "dimension": "error against the number of columns",
    "corruption": "error and status as eps rises toward one half",
    "chosen": "attacks that leave no gap and choose their rows, and clean tails",
    "reach": "in how many columns an attack on one direction is found",
    "misses": "how often the spectral test stops too soon",
    "rows": "error against the number of rows",
    "conditioning": "error against the condition number",
    "peers": "error and time beside scikit-learn, statsmodels and R",
    "corpus": "published tables with accidents and attacks, beside MinCovDet and OGK",
    "real": "real tables, clean and attacked, beside the sample covariance and MinCovDet",
    "alarms": "the rate of false alarms that is got, beside the rate that was asked for",
    "supervised": "regression and discriminant analysis, beside scikit-learn's",
    "stream": "the time and memory of a running covariance",
    "cells": "missing cells and wrong cells",
    "diakonikolas": "the two synthetic set-ups of Diakonikolas et al. 2017",
    "embeddings": "finding poisoned text among MiniLM embeddings",
    "wide": "principal components under attack, and the cost with many columns",
    "benchmarks": "compile time, memory and speed",
    "backend": "answers beside the CPU's, repeats and times, on a GPU or whatever JAX finds",
    "serial": "loop steps and decompositions, as lowered for an accelerator",
    "additive": "the additive estimator at any condition number",
    "mean": "the robust mean against the number of columns",
    "elliptical": "the elliptical model on Student-t rows",
    "scores": "outlier scores against Mahalanobis distances",
    "learned": "the adversary that learns",
    "sketch": "the rows that an oblivious sketch needs",
}
# Each of these compiles a large program that no other shares, so --quick runs them only by name.
SLOW_TO_COMPILE = ("additive", "elliptical", "learned")
