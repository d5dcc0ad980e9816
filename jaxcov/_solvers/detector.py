"""Scoring rows, new ones too, by what the solver found."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxcov._numerics.distances import NEAREST, last_deviate
from jaxcov._numerics.saddlepoint import Law
from jaxcov._numerics.whitening import Frame, whiten
from jaxcov._runtime import loops
from jaxcov._runtime.staging import stage
from jaxcov._solvers import nulls
from jaxcov._solvers.suspects import Suspects

# Rows that a test flagged score no less than this far under the cutoff, so above those it kept.
FLAGGED_BAND = 0.1
MARKS = np.linspace(-6, 6, 241)


class Detector(NamedTuple):
    frame: Frame
    suspects: Suspects  # in the coordinates of `frame`
    distance_law: Law  # of a new good row's log squared distance
    rounding: Array
    kept: Array  # the weight that `frame` was fitted to
    directional: Array  # whether the suspects see a row's direction alone
    # (3, forms, MARKS): where the clusters, the forms and the distance had thinned the fitted rows.
    # Only fits that were stored in format 2 or earlier have it.
    flags: Array | None = None


def gaussian_detector(frame: Frame, suspects: Suspects, rounding: Array, count: Array) -> Detector:
    count = jnp.maximum(count, 1)
    shape = nulls.geometry(frame, rounding)
    law = nulls.allow_rounding(nulls.norm_law(count, shape), shape)
    return Detector(frame, suspects, law, rounding, count, jnp.bool_(False))


@stage()
def score_cutoff(detector: Detector) -> Array:
    """The score that a clean sample of this size is unlikely to reach in any of the tests."""
    forms, clusters = detector.suspects
    tests = 1 + 2 * forms.size + clusters.size
    return last_deviate(detector.kept * tests.astype(detector.kept.dtype))


def distance_deviates(detector: Detector, norms: Array) -> Array:
    """Of squared whitened lengths. They go on rising beyond the law's table."""
    law, logs = detector.distance_law, jnp.log(norms + NEAREST)
    return law.deviate(logs) + jnp.maximum(logs - law.points[-1], 0)


def _prepare(detector: Detector, whitened: Array) -> tuple[Array, Array, nulls.Geometry]:
    """The rows as the suspects see them, and the normal deviates of their distances."""
    shape = nulls.geometry(detector.frame, detector.rounding)
    norms = jnp.sum(whitened**2, 1)
    factors = jnp.where(detector.directional, jnp.sqrt(shape.rank / (norms + NEAREST)), 1)
    return whitened * factors[:, None], distance_deviates(detector, norms), shape


def outlier_scores(detector: Detector, x: Array) -> Array:
    """Each row's largest normal deviate: by distance, along a form, or toward a cluster.

    A crowded stretch of a tail is flagged although lone rows further out are kept, so a row in such
    a stretch is raised to just under the cutoff.
    """
    whitened, by_distance, shape = _prepare(detector, whiten(x, detector.frame))
    forms, clusters = detector.suspects
    norms, cutoff = jnp.sum(whitened**2, 1), score_cutoff(detector)

    def raised(deviates: Array, size: Array, kind: int, index: Array | int) -> Array:
        if detector.flags is None:
            return size
        flagged = jnp.interp(deviates, jnp.asarray(MARKS, x.dtype), detector.flags[kind, index])
        level = cutoff - FLAGGED_BAND * (1 - jnp.abs(deviates) / cutoff)
        return size + flagged * jnp.maximum(jnp.minimum(level, cutoff) - size, 0)

    def along_form(index: Array, best: Array) -> Array:
        values, law = nulls.form_scores(whitened, forms.items[index], detector.kept, shape)
        deviates = law.deviate(values)
        return jnp.maximum(best, raised(deviates, jnp.abs(deviates), 1, index))

    def near_cluster(index: Array, best: Array) -> Array:
        values, law = nulls.cluster_scores(whitened, norms, clusters.items[index], shape)
        deviates = law.deviate(values)
        return jnp.maximum(best, raised(deviates, -deviates, 0, index))

    scores = raised(by_distance, by_distance, 2, 0)
    if forms.items is None:
        return scores
    scores = loops.fori_loop(0, forms.size, along_form, scores)
    return loops.fori_loop(0, clusters.size, near_cluster, scores)


def direction_scores(detector: Detector, x: Array) -> Array:
    """The rows along the first form that was found, or else the first cluster, or by distance."""
    whitened, by_distance, shape = _prepare(detector, whiten(x, detector.frame))
    forms, clusters = detector.suspects
    if forms.items is None:
        return by_distance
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
