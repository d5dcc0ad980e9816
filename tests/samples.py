"""Samples with a known truth, and dense references, in NumPy.

Every new shape costs a compilation, so most tests share SHAPE.
"""

from unittest import mock

import jax
import numpy as np
import pytest

import jaxcov

SHAPE = (2000, 8)
KEY = jax.random.key(0)
SOLVERS = [jaxcov.Filter(), jaxcov.PrimalDual(trace=True)]


def as_on_an_accelerator():
    """While tracing, take an accelerator's side wherever the program depends on the platform."""
    return mock.patch("jax.lax.platform_dependent", lambda *args, cpu, default: default(*args))


def solver_name(solver):
    return type(solver).__name__


def gaussian(shape=SHAPE, seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(np.float32)


def student(freedom, shape=SHAPE, seed=0):
    lengths = np.random.default_rng(seed).chisquare(freedom, (shape[0], 1)) / freedom
    return gaussian(shape, seed) / np.sqrt(lengths)


def root_with(variances, seed=0):
    """R such that rows @ R have these variances along random axes."""
    d = len(variances)
    axes = np.linalg.qr(np.random.default_rng(seed).standard_normal((d, d)))[0]
    return (axes * np.sqrt(variances)).T


def attacked(attack, shape=SHAPE, eps=0.1, seed=0, **options):
    x, bad = attack(jax.random.key(seed), gaussian(shape, seed), eps, **options)
    return np.array(x), np.array(bad)


def excess(covariance, x, bad, eps=0.1, truth=None):
    truth = np.eye(x.shape[1]) if truth is None else truth
    return float(jaxcov.metrics.excess_error(covariance, np.cov(x[~bad].T), truth, eps))


def own_error(covariance, rows):
    """The multiplicative error against these rows' own covariance, in float64."""
    unroot = np.linalg.inv(np.linalg.cholesky(np.cov(rows.T)))
    return np.linalg.norm(unroot @ np.asarray(covariance, float) @ unroot.T - np.eye(len(unroot)))


def padded(x, rows=SHAPE[0]):
    return np.vstack([x, np.full((rows - len(x), x.shape[1]), np.nan, x.dtype)])


def dense_outer_products(y):
    y = np.hstack([np.asarray(y, float), np.ones((len(y), 1))])
    return np.einsum("ni,nj->nij", y, y).reshape(len(y), -1)


def dense_top_eigenvalue(x, weights):
    """Of Ψ, for the weighted rows under their own whitening."""
    weights = np.asarray(weights, float)
    x, weights = x[weights > 0].astype(float), weights[weights > 0]
    x = x - np.average(x, 0, weights)
    root = np.linalg.cholesky(np.cov(x.T, aweights=weights, bias=True))
    y = np.hstack([np.linalg.solve(root, x.T).T, np.ones((len(x), 1))])
    # The upper triangle, in an orthonormal basis of the symmetric matrices.
    i, j = np.triu_indices(y.shape[1])
    z = y[:, i] * y[:, j] * np.where(i == j, 1, 2**0.5)
    return np.linalg.eigvalsh(np.cov(z.T, aweights=weights, bias=True))[-1]


def optimised(function):
    """Jitted with the optimiser that conftest.py turns off, where running outlasts compiling."""
    return jax.jit(function, compiler_options={"xla_backend_optimization_level": 2})


def slow(*values):
    """A case of a parametrised test that is left to `pytest -m slow`."""
    return pytest.param(*values, marks=pytest.mark.slow)
