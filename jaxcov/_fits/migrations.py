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


# Each takes a state of that version, and returns one of the next.
STEPS = {1: _from_format_1}
