"""From each earlier format of a stored fit to the next.

A step describes formats that were released, so it names no record or constant of today's code.
"""

from typing import Any

import numpy as np
from numpy.typing import DTypeLike

# A stored fit is plain containers: "format", "version", "columns", "arrays" by their names, and
# whatever else its version has.
Stored = dict[str, Any]

_KINDS_1 = {
    "MeanFit": "mean",
    "CovarianceFit": "covariance",
    "CellwiseFit": "cellwise",
    "PCAFit": "components",
}
_MODELS_1 = ("gaussian", "elliptical", "general", "few rows")
# Format 1 named an array by its path through the fields. These replacements are made in order.
_RENAMED_1 = {
    "fit._weightless": "fit.weightless_rows",
    "fit._units": "units",
    "fit._offset": "units.location",
    "fit._model.made_by": "fit.model",
    "fit._model.blur": "estimate.coarseness",
    "fit._model.metric": "estimate",
    "fit._model.detector": "tests",
    "fit._model.sieve": "general",
    ".frame.root": ".whitening.inverse",
    ".frame": ".whitening",
    "estimate.moments": "estimate",
    "tests.suspects.forms.items": "tests.forms",
    "tests.suspects.forms.size": "tests.form_count",
    "tests.suspects.clusters.items": "tests.clusters",
    "tests.suspects.clusters.size": "tests.cluster_count",
    "tests.distance_law.points": "tests.distance.quantiles",
    "tests.distance_law.deviates": "tests.distance.deviates",
    "tests.kept": "tests.kept_weight",
    "tests.directional": "tests.directions_only",
    "tests.flags": "tests.flagged",
    "general.groups.size": "general.group_count",
    "general.groups.regions.kind": "general.groups.shape",
    "general.groups.regions": "general.groups",
    "general.floor": "general.length.floor",
    "general.longest": "general.length.limit",
    "general.ranking.anchors": "general.ranking.neighbours",
    "general.ranking.laws": "general.ranking.quantiles",
}


def _lacking_in_first_release(arrays: dict[str, np.ndarray], kind: str) -> dict[str, np.ndarray]:
    """What leaves such a fit's answers as they were: no general model, flags or error bound."""
    *batch, d = arrays["fit.location"].shape

    def full(
        value: float, *shape: int, dtype: DTypeLike = arrays["fit.location"].dtype
    ) -> np.ndarray:
        return np.full((*batch, *shape), value, dtype)

    lacking = {"fit.weightless_rows": full(0, dtype=np.int32)}
    if kind == "mean":
        return lacking
    return lacking | {
        "fit.model": np.asarray(arrays["tests.directions_only"], np.int32),
        "fit.error_bound": full(np.inf),
        "fit.sampled_rows": full(0, dtype=np.int32),
        "fit.shrinkage": full(np.nan),
        "estimate.off_range_gain": full(1),
        "tests.flagged": full(0, 3, 24, 241),
        **{f"general.whitening.{name}": full(0, d) for name in ("centre", "scale")},
        **{f"general.whitening.{n}": full(0, d, d) for n in ("transform", "inverse", "projector")},
        "general.group_count": full(0, dtype=np.int32),
        "general.groups.shape": full(0, 64, dtype=np.int32),
        "general.groups.vector": full(0, 64, d + 1),
        **{f"general.groups.{name}": full(1, 64) for name in ("low", "high", "ramp")},
        **{f"general.length.{name}": full(0) for name in ("floor", "limit")},
        **{f"general.ranking.{name}": full(1, d) for name in ("centre", "scale", "core_centre")},
        "general.ranking.core_transform": full(0, d, d),
        "general.ranking.neighbours": full(0, 256, d),
        "general.ranking.quantiles": full(0, 2, 7),
    }


def names_in_format_1(node: dict[str, Any] | str | None) -> dict[str, str]:
    """For each array in this part of the tree, its name in format 2."""
    if isinstance(node, dict):
        inner = map(names_in_format_1, node["fields"].values())
        return {old: new for names in inner for old, new in names.items()}
    if node is None:
        return {}
    name = node
    for old, new in _RENAMED_1.items():
        name = name.replace(old, new)
    return {node: name}


def _from_format_1(state: Stored) -> Stored:
    kind, fields = _KINDS_1[state["tree"]["kind"]], state["tree"]["fields"]
    arrays = {new: state["arrays"][old] for old, new in names_in_format_1(state["tree"]).items()}
    # Format 1 also holds fits of the first release that were stored again.
    if "_weightless" not in fields or ("_model" in fields and "fit.model" not in arrays):
        arrays |= _lacking_in_first_release(arrays, kind)
    if "fit.model" in arrays:
        arrays["fit.model"] = np.asarray(np.take(_MODELS_1, np.asarray(arrays["fit.model"])))
    return state | {"version": 2, "kind": kind, "arrays": arrays}


# What a region of format 2 bounds: a projection, its size, or the distance from a point.
_SIDE, _BOTH_SIDES, _BALL = range(3)
# The arrays that format 3 restates.
RESTATED_2 = (
    *(
        f"general.whitening.{name}"
        for name in ["centre", "scale", "transform", "inverse", "projector"]
    ),
    *(f"general.groups.{name}" for name in ["shape", "vector", "low", "high", "ramp"]),
    *(f"general.fences.unskewing.{name}" for name in ["centre", "scale", "skew"]),
    *(f"general.fences.{name}" for name in ["residuals", "medians", "inverse_distances"]),
    *(f"general.ranking.{name}" for name in ["centre", "scale", "core_centre", "core_transform"]),
    *(f"general.{name}" for name in ["group_count", "length.floor", "length.limit", "with_tests"]),
    "general.ranking.neighbours",
    "general.ranking.quantiles",
)


def _regions_from_format_2(old: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each group's score as ‖(s, 1) F‖ + (s, 1) a, where the whitened row was y = s @ transform."""
    used = max(int(old["group_count"].max()), 1)
    kind, low, high, ramp = (
        old[f"groups.{name}"][..., :used] for name in ("shape", "low", "high", "ramp")
    )
    vector, transform = old["groups.vector"][..., :used, :], old["whitening.transform"]
    along = np.concatenate([vector[..., :-1] @ transform.swapaxes(-1, -2), vector[..., -1:]], -1)
    scores = np.zeros((*vector.shape, vector.shape[-1]), vector.dtype)
    is_ball = (kind == _BALL)[..., None]
    scores[..., :-1, :-1] = is_ball[..., None] * transform[..., None, :, :]
    scores[..., -1, :-1] = is_ball * -vector[..., :-1]
    scores[..., 0] += (kind == _BOTH_SIDES)[..., None] * along
    scores[..., -1] = (kind == _SIDE)[..., None] * along
    return {
        "rejection.regions.scores": scores,
        "rejection.regions.intervals": np.stack([low, high, ramp], -1),
        "rejection.region_count": old["group_count"],
    }


def _fences_from_format_2(old: dict[str, np.ndarray], is_general: np.ndarray) -> dict:
    """The limit on the length becomes the last fence. Format 2 had the lower fences before the
    upper, and the columns before the residuals."""
    transform = old["whitening.transform"]
    *batch, d, _ = transform.shape
    scores = np.zeros((*batch, d + 1, 3 * d), transform.dtype)
    medians, reach = (np.zeros((*batch, *rest, 2 * d + 1), transform.dtype) for rest in ((), (2,)))
    scores[..., :d, 2 * d :] = transform
    with np.errstate(over="ignore"):
        squared = np.maximum(np.exp(old["length.limit"]) - old["length.floor"], 1e-30)
    reach[..., 0, -1] = is_general / np.sqrt(squared)
    if "fences.residuals" in old:
        scores[..., :d, :d], scores[..., :d, d : 2 * d] = old["fences.residuals"], np.eye(d)
        medians[..., :-1] = np.roll(old["fences.medians"], d, -1)
        reach[..., :-1] = np.roll(old["fences.inverse_distances"][..., ::-1, :], d, -1)
    return {
        "rejection.fences.scores": scores,
        "rejection.fences.medians": medians,
        "rejection.fences.inverse_distances": reach,
    } | {f"rejection.{name}": old[name] for name in old if name.startswith("fences.unskewing")}


def _cutoff_in_format_2(arrays: dict[str, np.ndarray]) -> np.ndarray:
    """The normal deviate that 1% of samples reach in any test, by Hastings's formula."""
    tests = 1 + 2 * arrays["tests.form_count"] + arrays["tests.cluster_count"]
    t = np.sqrt(2 * np.log(100 * np.maximum(arrays["tests.kept_weight"] * tests, 1)))
    cutoff = t - np.polyval([0.010328, 0.802853, 2.515517], t) / np.polyval(
        [0.001308, 0.189269, 1.432788, 1], t
    )
    return np.asarray(cutoff, arrays["tests.kept_weight"].dtype)


def _from_format_2(state: Stored) -> Stored:
    if state["kind"] not in ("covariance", "cellwise"):
        return state | {"version": 3}
    arrays = {name: np.asarray(array) for name, array in state["arrays"].items()}
    old = {name.removeprefix("general."): arrays.pop(name) for name in RESTATED_2 if name in arrays}
    is_general = arrays["fit.model"] == "general"
    arrays |= _regions_from_format_2(old) | _fences_from_format_2(old, is_general)
    arrays |= {name: array for name, array in old.items() if name.startswith("ranking.")}
    # The neighbours were dealt into 8 sets, and now into 16. Each set twice has the same mean.
    arrays["ranking.neighbours"] = np.repeat(old["ranking.neighbours"], 2, axis=-2)
    arrays |= {
        "rejection.centre": old["whitening.centre"],
        # Under the other models it was a placeholder of zeros.
        "rejection.scale": old["whitening.scale"] + (old["whitening.scale"] == 0),
        "tests.can_flag": np.asarray(~is_general | old.get("with_tests", False)),
        "fit.score_cutoff": _cutoff_in_format_2(arrays),
        "fit.outliers": arrays["fit.weights"] < 0.5,
    }
    if "cells.floor" in arrays:  # every cell had a Gaussian's test
        zeros = np.zeros_like(arrays["cells.floor"])
        both = np.stack([zeros, zeros], -2)
        arrays |= {
            "cells.slopes": zeros,
            "cells.limits": both + 2.5758293,
            "cells.bounds": both + 4,
        }
    return state | {"version": 3, "arrays": arrays}


# Each takes a state of that version, and returns one of the next.
STEPS = {1: _from_format_1, 2: _from_format_2}
