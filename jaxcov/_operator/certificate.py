"""The spectral test: is the top eigenvalue of Ψ as small as it is for Gaussian rows?"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxcov._numerics.blocks import Rows, total
from jaxcov._numerics.distributions import chi_squared
from jaxcov._numerics.lanczos import Ritz, lanczos
from jaxcov._operator.points import outer_products, whitened_covariance
from jaxcov._operator.whitening import Whitening
from jaxcov._runtime.kernels import once
from jaxcov._runtime.staging import stage

# Lanczos steps in a spectral test that does not stop early.
FULL_STEPS = 20
# With this, √(2·ln(n·odds)) is the deviate that the longest of n rows passes one time in a hundred.
LONGEST_ODDS = 8.0
# Clean rows miss the certificate now and then by up to NEAR_MISS, and the rows that an adversary
# takes away can raise the eigenvalue by this multiple of eps.
NEAR_MISS, RAISED = 0.15, 3.0
# Without sampling noise the threshold would be 2. From twice that on, it is mostly noise.
WEAK_THRESHOLD = 4.0


class Certificate(NamedTuple):
    """The evidence that no small set of the kept rows can move the estimate far.

    Attributes:
        eigenvalue: λ, the top eigenvalue of the weighted covariance Ψ of the whitened rows' outer
            products (of the rows themselves for a mean). Lanczos estimates it from below.
        threshold: The largest λ that clean rows give at this sample size.
        sensitivity: √(λ·eps/(1−eps)), how far dropping any eps of the remaining weight can move
            the whitened second moment in Frobenius norm (a mean, in Euclidean norm).
    """

    eigenvalue: Array
    threshold: Array
    sensitivity: Array


def make_certificate(eigenvalue: Array, threshold: Array, eps: Array) -> Certificate:
    eigenvalue = jnp.maximum(eigenvalue, 0)
    return Certificate(eigenvalue, threshold, jnp.sqrt(eigenvalue * eps / (1 - eps)))


def is_far_off(eigenvalue: Array, threshold: Array, eps: Array) -> Array:
    """Whether the certificate fails by more than chance or the loss of eps of the rows can do."""
    return eigenvalue > threshold * (1 + jnp.maximum(NEAR_MISS, RAISED * eps))


def gaussian_edge(count: Array, rank: Array, *, centered: bool) -> Array:
    """The top eigenvalue of Ψ that `count` Gaussian rows stay under.

    It is the Marchenko–Pastur edge of 2·I with 3% of slack and the pull of the long rows, or the
    spike that the one longest row makes if that is larger. The last term is the sampling noise of a
    kurtosis, which matters only in few dimensions.
    """
    rank = jnp.maximum(rank, 1)
    dimension = rank * (rank + 1) / 2 + (0 if centered else rank)
    ratio = dimension / count
    bulk = 2.06 * (1 + jnp.sqrt(ratio)) ** 2 + 0.3 * (rank + 3 * jnp.sqrt(2 * rank)) ** 2 / count

    # The longest row is shortened by its own pull on the whitening.
    longest = chi_squared(rank, jnp.sqrt(2 * jnp.log(1 + count * LONGEST_ODDS)))
    strength = jnp.maximum((longest / (count + longest - rank)) ** 2 * count, 2 * jnp.sqrt(ratio))
    spike = (2 + strength) * (1 + 2 * ratio / strength)
    return once(jnp.maximum(bulk, spike) + 20 / jnp.sqrt(count * dimension))


class Spectrum(NamedTuple):
    ritz: Ritz
    threshold: Array


@stage("centered", "steps")
def spectral_test(
    rows: Rows,
    shares: Array,
    count: Array,
    whitening: Whitening,
    start: Array,
    miss: Array | float,
    residual: Array | float,
    *,
    centered: bool,
    steps: int,
) -> Spectrum:
    """The top of Ψ's spectrum, for `rows` (y, 1) that are whitened onto the whitening's range.

    They have these `shares` of a total weight of `count`.

    Below the threshold it runs until an eigenvalue 10% above it could have hidden from a random
    `start` only with probability about `miss`. Above it, until the Ritz pair's relative residual
    is under `residual`. It never takes more than `steps` steps.
    """
    d = len(whitening.centre)
    apply = whitened_covariance(rows, shares, whitening.onto_range, centered=centered)
    threshold = gaussian_edge(count, whitening.rank, centered=centered)
    ritz = lanczos(
        apply,
        start,
        steps=steps,
        threshold=threshold,
        residual=residual,
        hidden_mass=miss**2 / (d * (d + 3) / 2),
    )
    return Spectrum(ritz, threshold)


@stage("centered")
def certify(
    key: Array, whitened: Array, weights: Array, whitening: Whitening, *, centered: bool
) -> Spectrum:
    """The spectral test at full length, for rows that `whitening` has whitened."""
    start = outer_products(whitened, centered=centered).draw(key)
    apply = outer_products(whitened, centered=centered, change=whitening.onto_range).covariance(
        weights
    )
    threshold = gaussian_edge(total(weights), whitening.rank, centered=centered)
    return Spectrum(lanczos(apply, start, steps=FULL_STEPS), threshold)
