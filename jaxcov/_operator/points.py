"""Points z_i that are only ever multiplied by, never stored."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.blocks import (
    Blocks,
    Rows,
    quadratic_values,
    row_sums,
    sum_over_few_rows,
    sum_over_rows,
    total,
)
from jaxcov._runtime.loops import varying


class Points(NamedTuple):
    """The operator v ↦ (⟨z_i, v⟩)_i and its adjoint s ↦ Σ s_i z_i."""

    project: Callable[[Array], Array]
    element: jax.ShapeDtypeStruct  # the shape of one z_i
    draw: Callable[[Array], Array]  # from a key to a random unit vector in the points' space

    def accumulate(self, coefficients: Array) -> Array:
        """Σ s_i z_i, by the paper's transposition principle."""
        like = varying(jnp.zeros(self.element.shape, self.element.dtype))
        return jax.linear_transpose(self.project, like)(varying(coefficients))[0]

    def mean(self, weights: Array) -> Array:
        return self.accumulate(weights) / total(weights)

    def around(self, guess: Array) -> "Points":
        """The points z_i − ν."""
        return self._replace(project=lambda v: self.project(v) - jnp.sum(guess * v))

    def second_moment(self, weights: Array) -> Callable[[Array], Array]:
        """v ↦ Ψv, where Ψ is the weighted mean of z_i z_iᵀ."""
        return lambda v: self.accumulate(weights * self.project(v)) / total(weights)

    def covariance(self, weights: Array) -> Callable[[Array], Array]:
        """v ↦ Ψv, where Ψ is the weighted covariance of the z_i."""

        def apply(v: Array) -> Array:
            scores = self.project(v)
            deviations = scores - jnp.sum(weights * scores) / total(weights)
            return self.accumulate(weights * deviations) / total(weights)

        return apply


def _normal(key: Array, like: jax.ShapeDtypeStruct) -> Array:
    """Drawn in float32, so that float64 follows the same path."""
    return jax.random.normal(key, like.shape, jnp.float32).astype(like.dtype)


def _unit(vector: Array) -> Array:
    return vector / jnp.linalg.norm(vector)


def _is_fixed(size: int, centered: bool) -> np.ndarray:
    """The entries in which the outer products do not vary, or are not to count."""
    constant = np.arange(size) == size - 1
    return constant[:, None] | constant if centered else constant[:, None] & constant


def unit_form(noise: Array, *, centered: bool) -> Array:
    """A symmetric form of unit length, in the space where the outer products vary."""
    return _unit(jnp.where(_is_fixed(len(noise), centered), 0, noise + noise.T))


def vectors(rows: Array) -> Points:
    """The rows themselves."""
    element = jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype)
    return Points(lambda v: rows @ v, element, lambda key: _unit(_normal(key, element)))


def outer_products(rows: Rows, *, centered: bool = False, change: Array | None = None) -> Points:
    """z_i = ỹ_i ỹ_iᵀ, where ỹ_i = (y_i, 1) @ change.

    The constant coordinate makes one operator cover the first moment too; `centered` leaves that
    moment out. `change` whitens the rows further at the cost of d×d products alone.
    """
    d = rows.shape[1]
    element = jax.ShapeDtypeStruct((d + 1, d + 1), rows.dtype)

    def project(form: Array) -> Array:
        form = (form + form.T) / 2
        if change is not None:
            form = change @ form @ change.T
        linear = form[d, :d] * (0 if centered else 2)
        return quadratic_values(rows, form[:d, :d], linear) + form[d, d]

    return Points(project, element, lambda key: unit_form(_normal(key, element), centered=centered))


def extended_products(rows: Array) -> Points:
    """`outer_products` for rows (y, 1) that already have their constant, in fewer steps."""
    element = jax.ShapeDtypeStruct((rows.shape[1],) * 2, rows.dtype)
    return Points(
        lambda form: row_sums(rows @ form * rows),
        element,
        lambda key: unit_form(_normal(key, element), centered=False),
    )


def _sum_of_products(rows: Array, weights: Array) -> Array:
    return extended_products(rows).accumulate(weights)


def _from_sums(sums: Array, centered: bool) -> tuple[Array, Array]:
    moments = sums / jnp.maximum(sums[-1, -1], 1e-6)
    return (
        (jnp.zeros_like(moments[1:, 0]), moments[:-1, :-1]) if centered else split_moments(moments)
    )


def moments_of(rows: Rows, weights: Array, *, centered: bool) -> tuple[Array, Array]:
    """The mean and the covariance of y, for rows (y, 1). If `centered`, the mean is zero."""
    return _from_sums(sum_over_rows(_sum_of_products, rows, weights), centered)


def moments_without(
    rows: Rows, weights: Array, is_kept: Array, mean: Array, *, centered: bool
) -> tuple[Array, Array]:
    """`moments_of` the kept rows, given the weighted `mean` of all the rows' outer products.

    A long table's come from the other rows alone, so they are accurate only next to that mean.
    """
    if not isinstance(rows, Blocks):
        return moments_of(rows, weights * is_kept, centered=centered)
    lost = sum_over_few_rows(_sum_of_products, rows, weights * ~is_kept)
    return _from_sums(total(weights) * mean - lost, centered)


def whitened_covariance(
    rows: Rows, shares: Array, mean: Array, *, centered: bool
) -> Callable[[Array], Array]:
    """v ↦ Ψv in one pass over the rows (y, 1), for `shares` that sum to 1.

    That needs the outer products' weighted `mean` beforehand. An error δ in it adds δδᵀ to Ψ, so it
    is of second order and can only raise the top eigenvalue.
    """

    def apply(form: Array) -> Array:
        level = jnp.sum(mean * form)

        def scatter(block: Array, shares: Array) -> Array:
            points = extended_products(block)
            return points.accumulate(shares * (points.project(form) - level))

        image = sum_over_rows(scatter, rows, shares)
        # The constant coordinate has summed the scores' deviations from `level`.
        image = (image + image.T) / 2 - image[-1, -1] * mean
        return jnp.where(_is_fixed(len(mean), centered), 0, image)

    return apply


def split_moments(moments: Array) -> tuple[Array, Array]:
    """The mean and the covariance of y, from the mean of (y, 1)(y, 1)ᵀ."""
    mean = moments[-1, :-1]
    return mean, moments[:-1, :-1] - jnp.outer(mean, mean)
