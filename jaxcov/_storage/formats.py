"""The formats of a stored fit, and the step from each to the next. No other module knows old ones.

A step describes formats that were released, so it uses no record or constant of the estimators. A
fit keeps its numbers, weights, flags and distances. Its tests are restated in today's terms.
"""

import itertools
import re
import sys
from collections import namedtuple
from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

# A stored fit is plain containers: "format", "version", "columns", "arrays" by their names, and
# whatever else its version has.
Stored = dict[str, Any]
FORMAT, VERSION = "jaxcov fit", 3


class NewerError(ValueError):
    """The state is from a later release."""


def stored_fit(kind: str, columns: Sequence[str] | None, arrays: dict[str, Any]) -> Stored:
    names = None if columns is None else list(columns)
    return {"format": FORMAT, "version": VERSION, "kind": kind, "columns": names, "arrays": arrays}


def check_version(state: Stored) -> None:
    if state["format"] != FORMAT:
        raise ValueError(f"its format is {state['format']!r}")
    if state["version"] > VERSION:
        raise NewerError(
            f"The fit was stored in format {state['version']} by a newer jaxcov, and this one "
            f"reads formats up to {VERSION}. Upgrade jaxcov."
        )


def upgraded(state: Stored) -> Stored:
    """The state in today's format."""
    state = state if "format" in state else _from_first_release(state)
    check_version(state)
    while state["version"] < VERSION:
        state = {1: _from_format_1, 2: _from_format_2}[state["version"]](state)
    return state


def names_in(manifest: Stored) -> dict[str, str]:
    """The arrays that a file holds, each with the name by which its shape is checked."""
    if manifest["version"] == 1:
        return _names_in_format_1(manifest["tree"])
    return {name: name for name in manifest["arrays"]}


def upgraded_estimator(attributes: dict[str, Any]) -> dict[str, Any]:
    """The attributes of a pickled scikit-learn covariance or detector, with those that it lacks."""
    lacking: dict[str, Any] = {"incomplete": "drop", "cellwise": False}
    if "contamination" in attributes:
        lacking["false_alarm_rate"] = None
    if "result_" in attributes:  # until format 2, times were read in the ticks of their own type
        lacking["_reads_seconds"] = False
    is_old = "_token_outlier" in attributes or "false_alarm_rate" not in attributes
    attributes = lacking | attributes
    attributes.pop("_token_outlier", None)
    if "offset_" in attributes:
        offset, fit = attributes["offset_"], attributes["result_"]
        cutoff = -float(fit.score_cutoff)
        # Format 1 flagged a share of the rows that lie at the offset.
        if attributes.pop("_tied_share", 0) > 0 and offset < cutoff:
            attributes["offset_"] = offset + 1e-6 * (1 + abs(offset))
        # Other models' scores are restated. Only the fit's own cutoff means what it meant.
        if is_old and fit.model != "general":
            rate = attributes["false_alarm_rate"]
            known = max(offset, cutoff) if rate is None else -fit._cutoff_at(float(rate))
            attributes["offset_"] = known
    return attributes


# The first release pickled a fit record by record. These are the records' fields, and the modules
# that pickles look them up in and that are gone.
_RECORDS = {
    "Certificate": "eigenvalue threshold sensitivity",
    "Detector": "frame suspects distance_law rounding kept directional",
    "Frame": "centre scale transform root projector",
    "Law": "points deviates",
    "Metric": "frame moments",
    "Model": "metric detector",
    "Moments": "location covariance",
    "Stack": "items size",
    "Suspects": "forms clusters",
    "Trace": "phase bound objective threshold steps dual_steps",
    "Units": "origin remainder unit",
}
_RETIRED = [
    *(f"_estimators.{name}" for name in ["inputs", "metric", "moments", "results", "storing"]),
    *("_numerics.saddlepoint", "_numerics.whitening", "_solvers.detector", "_solvers.suspects"),
]


def stand_in_for_retired_modules(**current: object) -> None:
    """Let old pickles find their records, and the `current` objects that they name."""
    stand_in = ModuleType("jaxcov.retired")
    records = {name: namedtuple(name, fields) for name, fields in _RECORDS.items()}
    vars(stand_in).update(records, **current)
    sys.modules.update({f"jaxcov.{name}": stand_in for name in _RETIRED})


def _from_first_release(fields: dict[str, Any]) -> Stored:
    arrays = {}

    def describe(value: Any, path: str) -> dict[str, Any] | str | None:
        if isinstance(value, tuple):
            # A record that still exists was filled by position, whatever its fields are called now.
            value = dict(zip(_RECORDS[type(value).__name__].split(), value, strict=False))
        elif type(value).__name__ == "Status":
            value = vars(value)
        if isinstance(value, dict):
            return {"fields": {name: describe(v, f"{path}.{name}") for name, v in value.items()}}
        arrays[path] = value
        return None if value is None else path

    described = {name: describe(value, f"fit.{name}") for name, value in fields.items()}
    tree = {"kind": "CovarianceFit" if "covariance" in fields else "MeanFit", "fields": described}
    return {"format": FORMAT, "version": 1, "columns": None, "tree": tree, "arrays": arrays}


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


def _names_in_format_1(node: dict[str, Any] | str | None) -> dict[str, str]:
    """For each array in this part of the tree, its name in format 2."""
    if isinstance(node, dict):
        inner = map(_names_in_format_1, node["fields"].values())
        return {old: new for names in inner for old, new in names.items()}
    if node is None:
        return {}
    name = node
    for old, new in _RENAMED_1.items():
        name = name.replace(old, new)
    return {node: name}


def _from_format_1(state: Stored) -> Stored:
    kind, fields = _KINDS_1[state["tree"]["kind"]], state["tree"]["fields"]
    arrays = {new: state["arrays"][old] for old, new in _names_in_format_1(state["tree"]).items()}
    # Format 1 also holds fits of the first release that were stored again.
    if "_weightless" not in fields or ("_model" in fields and "fit.model" not in arrays):
        arrays |= _lacking_in_first_release(arrays, kind)
    if "fit.model" in arrays:
        arrays["fit.model"] = np.asarray(np.take(_MODELS_1, np.asarray(arrays["fit.model"])))
    return state | {"version": 2, "kind": kind, "arrays": arrays}


# The axes of the arrays that only format 2 has, in the letters of `archive.py`.
OLD_AXES = {
    r"inverse|residuals": "dd",
    r"rounding": "d",
    r"length\.floor": "",
    r"tests\.forms": "fee",
    r"tests\.clusters": "cd",
    r"tests\.distance\.\w+": "q",
    r"calibration.*\.quantiles": "p",
    r"tests\.flagged": "xyz",
    r"groups\.vector": "ge",
    r"groups\.\w+": "g",
    r"neighbours": "ad",
    r"medians": "w",
    r"inverse_distances": "uw",
}
# Patterns of the names in format 2, and what they become. The replacements are made in order.
_RENAMED_2 = {
    r"^units\.location": "fit.offset",
    r"\.inverse$": ".root",
    r"^(estimate|cells)\.(location|covariance)": r"\1.moments.\2",
    r"^cells": "estimate.cells",
    r"^calibration\.from": "calibration.beyond",
    r"^(calibration.*|tests\.distance)\.quantiles": r"\1.points",
    r"^calibration\.(points|deviates)": r"scorer.calibration.distribution.\1",
    r"^calibration\.inflation": "scorer.calibration.inflation",
    r"kept_weight": "kept",
    r"^tests\.distance": "scorer.distance_test.distribution",
    r"^tests\.(whitening|kept)": r"scorer.distance_test.\1",
    r"^general\.ranking": "scorer.ranking",
    r"^general\.fences\.unskewing": "scorer.rejection.fences.unskewing",
}
# What a group of format 2 bounds: a projection, its size, or the distance from a point.
_SIDE, _BOTH_SIDES, _BALL = range(3)
# Bits of a status. Those that are gone gave details of others.
_NOT_CERTIFIED, _NOT_GAUSSIAN, _UNOBSERVED = 64, 4096, 131072
_GONE = 128 | 256 | 1024 | 8192 | 32768 | 65536 | _UNOBSERVED

Arrays = dict[str, np.ndarray]
# The matrix, the signs and the interval of one rejection region, for whitened rows (y, 1).
Region = tuple[np.ndarray, np.ndarray, list[float]]


def _quantiles_of_form(form: np.ndarray, deviates: list[float]) -> np.ndarray:
    """Quantiles of (g, 1) V (g, 1)ᵀ for a standard normal g, by format 2's saddlepoint formula."""
    values, axes = np.linalg.eigh(form[:-1, :-1])
    masses, grid = (form[-1, :-1] @ axes) ** 2, np.geomspace(0.25, 1e6, 400)
    raw = np.r_[-grid[::-1], grid][:, None] / np.sqrt(np.sum(2 * values**2 + 4 * masses) + 1e-20)
    tilts = raw / (1 + 2 * np.maximum(raw * values, 0).max(1, keepdims=True))
    gains = 1 / (1 - 2 * tilts * values)
    shifts = 4 * masses * (tilts * gains) ** 2
    points = np.sum(values * gains + 2 * masses * tilts * gains * (1 + gains), 1)
    r = np.sqrt(np.sum(gains - 1 - np.log(gains) + shifts, 1) + 1e-6)
    u = np.sqrt(np.sum((gains - 1) ** 2 / 2 + shifts * gains, 1) + 1e-6)
    return np.interp(deviates, np.sign(raw[:, 0]) * (r + np.log(u / r) / r), points) + form[-1, -1]


def _ball(centre: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The matrix and the signs of the distance from this point."""
    matrix = np.pad(np.vstack([np.eye(len(centre)), -centre]), ((0, 0), (0, 1)))
    return matrix, np.append(np.ones(len(centre)), 0)


def _groups_as_regions(old: Arrays) -> Iterator[Region]:
    """The general model's."""
    for j in range(old["general.group_count"]):
        shape, vector, *interval = (
            old[f"general.groups.{name}"][j] for name in ("shape", "vector", "low", "high", "ramp")
        )
        matrix, signs = _ball(vector[:-1])
        if shape != _BALL:
            matrix = np.outer(vector, np.eye(len(vector))[0 if shape == _BOTH_SIDES else -1])
        yield matrix, signs, interval


def _tests_as_regions(old: Arrays, cutoff: float) -> Iterator[Region]:
    """The Gaussian model's: both tails of each quadratic form, and a ball around each cluster."""
    projector = old["tests.whitening.projector"].astype(float)
    onto_range = np.pad(projector, (0, 1)) + np.diag(np.eye(len(projector) + 1)[-1])
    lattice = old["tests.rounding"][:, None] * old["tests.whitening.transform"] @ projector
    for form in old["tests.forms"][: old["tests.form_count"]][::-1]:
        form = onto_range @ form @ onto_range
        form[-1, -1] = 0
        low, *quartiles, high = _quantiles_of_form(form, [-cutoff, -0.6745, 0, 0.6745, cutoff])
        # The tails were widened for the sampling error, and for one step of a rounded column.
        slack = (quartiles[2] - quartiles[0]) * (0.04 + 2.5 / np.sqrt(old["tests.kept_weight"]))
        curvature = np.abs(np.sum(lattice @ form[:-1, :-1] * lattice, 1))
        lumps = curvature / (np.linalg.norm(lattice, axis=1) + 1e-20)
        slack += np.max(lumps + 2 * np.abs(lattice @ form[-1, :-1]))
        ends = np.array([low - slack, quartiles[1], high + slack])
        low, middle, high = np.sign(ends) * np.sqrt(np.abs(ends))
        values, axes = np.linalg.eigh(form)
        for interval in [high, np.inf, (high - middle) / 3], [-np.inf, low, (middle - low) / 3]:
            yield axes * np.sqrt(np.abs(values)), np.sign(values), interval
    for centre in old["tests.clusters"][: old["tests.cluster_count"]][::-1]:
        near = onto_range @ _ball(projector @ centre)[0]
        inner, outer = np.sqrt(np.abs(_quantiles_of_form(near @ near.T, [-cutoff - 0.4, -0.4])))
        yield *_ball(centre), [-np.inf, inner, (outer - inner) / 3]


def _regions_from_format_2(
    old: Arrays, centre: np.ndarray, scale: np.ndarray, cutoff: np.ndarray
) -> Arrays:
    """One fit's regions, for rows that this `centre` and `scale` have standardised."""
    has_tests = old["fit.model"] != "general" or old.get("general.with_tests", False)
    found = [("general", region) for region in _groups_as_regions(old)]
    found += [("tests", region) for region in _tests_as_regions(old, float(cutoff)) if has_tests]
    e = len(centre) + 1
    matrices, signs, intervals = (np.zeros((len(found), *shape)) for shape in [(e, e), (e,), (3,)])
    for j, (owner, (matrix, signs[j], intervals[j])) in enumerate(found):
        own = {name: old[f"{owner}.whitening.{name}"] for name in ("centre", "scale", "transform")}
        whitening = np.vstack([np.diag(scale), centre - own["centre"]]).astype(float) / own["scale"]
        matrices[j] = np.c_[whitening @ own["transform"], np.eye(e)[-1]] @ matrix
    return {"matrices": matrices, "signs": signs, "intervals": intervals}


def _fences_from_format_2(old: Arrays, is_general: np.ndarray) -> Arrays:
    """The limit on the length becomes the last fence. Format 2 had the lower fences before the
    upper, and the columns before the residuals."""
    transform = old["general.whitening.transform"]
    *batch, d, _ = transform.shape
    matrix = np.zeros((*batch, d + 1, 3 * d), transform.dtype)
    middle, reach = (np.zeros((*batch, *rest, 2 * d + 1), transform.dtype) for rest in ((), (2,)))
    matrix[..., :d, 2 * d :] = transform
    with np.errstate(over="ignore"):
        squared = np.exp(old["general.length.limit"]) - old["general.length.floor"]
    reach[..., 0, -1] = is_general / np.sqrt(np.maximum(squared, 1e-30))
    if "general.fences.residuals" in old:
        matrix[..., :d, :d], matrix[..., :d, d : 2 * d] = old["general.fences.residuals"], np.eye(d)
        middle[..., :-1] = np.roll(old["general.fences.medians"], d, -1)
        reach[..., :-1] = np.roll(old["general.fences.inverse_distances"][..., ::-1, :], d, -1)
    return {"fences.matrix": matrix, "fences.middle": middle, "fences.reach": reach}


def _rejection_from_format_2(old: Arrays, cutoff: np.ndarray) -> Arrays:
    is_general, dtype = old["fit.model"] == "general", cutoff.dtype
    centre, scale = (
        np.where(
            is_general[..., None], old[f"general.whitening.{part}"], old[f"tests.whitening.{part}"]
        )
        for part in ("centre", "scale")
    )
    members = [
        _regions_from_format_2({k: v[i] for k, v in old.items()}, centre[i], scale[i], cutoff[i])
        for i in np.ndindex(cutoff.shape)
    ]
    used = np.array([len(member["signs"]) for member in members], np.int32)
    rejection = {"centre": centre, "scale": scale, "regions.used": used.reshape(cutoff.shape)}
    for name, first in members[0].items():
        slots = np.zeros((len(members), max(used.max(), 1), *first.shape[1:]), dtype)
        slots[np.arange(slots.shape[1]) < used[:, None]] = np.concatenate(
            [m[name] for m in members]
        )
        rejection[f"regions.{name}"] = slots.reshape(*cutoff.shape, *slots.shape[1:])
    if old["tests.directions_only"].any():  # the tests saw each row at a length of √rank
        rank = np.maximum(np.trace(old["tests.whitening.projector"], axis1=-2, axis2=-1), 1)
        logs = np.zeros((*cutoff.shape, 3), dtype) + np.array([-80, 0, 80], dtype)
        factors = old["tests.directions_only"][..., None] * (np.log(rank)[..., None] - logs) / 2
        rejection |= {"rescaling.points": logs, "rescaling.deviates": factors}
    return rejection | _fences_from_format_2(old, is_general)


def _scorer_from_format_2(old: Arrays) -> Arrays:
    """What the renamed arrays do not give."""
    is_general, kept = old["fit.model"] == "general", old["tests.kept_weight"]
    # The normal deviate that 1% of samples reach in any test, by Hastings's formula.
    tests = 1 + 2 * old["tests.form_count"] + old["tests.cluster_count"]
    t = np.sqrt(2 * np.log(100 * np.maximum(kept * tests, 1)))
    ratio = np.polyval([0.010328, 0.802853, 2.515517], t) / np.polyval(
        [0.001308, 0.189269, 1.432788, 1], t
    )
    cutoff = np.asarray(t - ratio, kept.dtype)
    is_tabulated = is_general | (old["fit.model"] == "elliptical")
    scorer = {f"rejection.{k}": v for k, v in _rejection_from_format_2(old, cutoff).items()} | {
        "cutoff": cutoff,
        "is_ranked": is_general,
        "distance_can_flag": ~is_general | old.get("general.with_tests", False),
        "calibration.is_tabulated": is_tabulated,
        # The neighbours were dealt into 8 sets, and now into 16. Each set twice has the same mean.
        "ranking.anchors": np.repeat(old["general.ranking.neighbours"], 2, axis=-2),
    }
    if "calibration.inflation" not in old:
        table = np.where(is_tabulated[..., None], np.nan, np.zeros(33)).astype(kept.dtype)
        scorer |= {f"calibration.distribution.{part}": table for part in ("points", "deviates")}
        scorer["calibration.inflation"] = 0 * cutoff
    return {f"scorer.{name}": np.asarray(array) for name, array in scorer.items()}


def _from_format_2(state: Stored) -> Stored:
    old, arrays = {name: np.asarray(array) for name, array in state["arrays"].items()}, {}
    for name, array in old.items():
        for pattern, replacement in _RENAMED_2.items():
            name = re.sub(pattern, replacement, name)
        if not re.search(r"^tests|^general|neighbours|off_range_gain", name):
            arrays[name] = array

    code, location = old["fit.status.code"], old["fit.location"]
    fails = old["fit.certificate.eigenvalue"] > old["fit.certificate.threshold"]
    gone = np.where(fails & (code & _NOT_GAUSSIAN > 0), _GONE | _NOT_CERTIFIED, _GONE)
    arrays["fit.status.code"] = np.asarray(code & ~gone | (code & _UNOBSERVED > 0), np.int32)
    if state["kind"] == "components" and "calibration.kept" not in arrays:
        unknown = np.full((*code.shape, 33), np.nan, location.dtype)
        for table, part in itertools.product(["within", "beyond", "both"], ["points", "deviates"]):
            arrays[f"calibration.{table}.{part}"] = unknown
        arrays["calibration.kept"] = np.asarray(old["fit.weights"].sum(-1))
    if state["kind"] in ("covariance", "cellwise"):
        arrays |= _scorer_from_format_2(old) | {"fit.outliers": old["fit.weights"] < 0.5}
    if "cells.floor" in old:  # every cell had a Gaussian's test
        ones = np.ones_like(np.stack([location, location], -2), old["cells.floor"].dtype)
        test = {
            "limits.slopes": 0 * ones[..., 0, :],
            "limits.at_mean": 2.5758293 * ones,
            "bounds": 4 * ones,
        }
        arrays |= {f"estimate.cells.test.{name}": array for name, array in test.items()}
    return state | {"version": 3, "arrays": arrays}
