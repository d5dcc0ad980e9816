"""Scoring rows, new ones too, by what the solver found."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxcov._numerics.saddlepoint import Law
from jaxcov._numerics.whitening import Frame, whiten
from jaxcov._solvers import nulls
from jaxcov._solvers.suspects import Suspects


class Detector(NamedTuple):
    frame: Frame
    suspects: Suspects  # in the coordinates of `frame`
    distance_law: Law  # of a new good row's log squared distance
    rounding: Array
    kept: Array  # the weight that `frame` was fitted to
    directional: Array  # whether the suspects see a row's direction alone


def gaussian_detector(frame: Frame, suspects: Suspects, rounding: Array, count: Array) -> Detector:
    count = jnp.maximum(count, 1)
    null = nulls.norm_null(count, nulls.geometry(frame, rounding))
    law = Law(null.lenient.points + jnp.log(count + 1), null.lenient.deviates)
    return Detector(frame, suspects, law, rounding, count, jnp.bool_(False))


def _prepare(detector: Detector, x: Array) -> tuple[Array, Array, nulls.Geometry]:
    """The rows as the suspects see them, and the normal deviates of their distances."""
    shape = nulls.geometry(detector.frame, detector.rounding)
    whitened = whiten(x, detector.frame)
    norms = jnp.sum(whitened**2, 1) + nulls.NEAREST
    factors = jnp.where(detector.directional, jnp.sqrt(shape.rank / norms), 1)
    return whitened * factors[:, None], detector.distance_law.deviate(jnp.log(norms)), shape


def outlier_scores(detector: Detector, x: Array) -> Array:
    """Each row's largest normal deviate: by distance, along a form, or toward a cluster."""
    whitened, scores, shape = _prepare(detector, x)
    forms, clusters = detector.suspects
    norms = jnp.sum(whitened**2, 1)

    def along_form(index: Array, best: Array) -> Array:
        values, null = nulls.form_scores(whitened, forms.items[index], detector.kept, shape)
        return jnp.maximum(best, jnp.abs(null.lenient.deviate(values)))

    def near_cluster(index: Array, best: Array) -> Array:
        values, null = nulls.cluster_scores(whitened, norms, clusters.items[index], shape)
        return jnp.maximum(best, -null.lenient.deviate(values))

    scores = lax.fori_loop(0, forms.size, along_form, scores)
    return lax.fori_loop(0, clusters.size, near_cluster, scores)


def direction_scores(detector: Detector, x: Array) -> Array:
    """The rows along the first form that was found, or else the first cluster, or by distance."""
    whitened, by_distance, shape = _prepare(detector, x)
    forms, clusters = detector.suspects
    form = forms.items[jnp.maximum(forms.size - 1, 0)]
    values, _ = nulls.form_scores(whitened, form, detector.kept, shape)
    on_range = shape.projector @ form[:-1, :-1] @ shape.projector
    variance = 2 * jnp.sum(on_range**2) + 4 * jnp.sum((shape.projector @ form[-1, :-1]) ** 2)
    along_form = (values - jnp.trace(on_range)) / jnp.sqrt(jnp.maximum(variance, 1e-20))
    centre = clusters.items[jnp.maximum(clusters.size - 1, 0)]
    toward_cluster = whitened @ centre / jnp.maximum(jnp.linalg.norm(centre), 1e-20)
    return jnp.select(
        [forms.size > 0, clusters.size > 0], [along_form, toward_cluster], by_distance
    )
