"""The analysis as one JSON object."""

import json
import math
from dataclasses import asdict

import numpy as np

from jaxcov._cli.analysis.advice import as_flags
from jaxcov._cli.analysis.result import Analysis, FlaggedCell, OutlyingRow
from jaxcov._cli.rendering.formatting import shortest
from jaxcov._cli.rendering.verdict import verdict_on


def as_json_object(analysis: Analysis, top: int) -> str:
    table = analysis.table
    found = {
        "verdict": verdict_on(analysis)._asdict(),
        "columns": table.columns,
        "rows": len(table.values),
        **_estimate(analysis),
        "outliers": _numbered(analysis.outliers),
        "incomplete_rows": _numbered(analysis.incomplete),
        "unused_rows": _numbered(~analysis.used),
        "most_outlying": list(map(_fields, analysis.ranked(top))),
        "notices": table.notices,
    }
    if analysis.cells is not None:
        found["cells"] = list(map(_fields, analysis.flagged_cells()))
    if analysis.components is not None:
        fit = analysis.components.pca
        found["components"] = {
            "axes": shortest(fit.components),
            "variances": shortest(fit.variances),
            "total_variance": shortest(fit.total_variance),
            "status": fit.status.name,
        }
    return json.dumps(found, allow_nan=False)


def _estimate(analysis: Analysis) -> dict[str, object]:
    fit = analysis.fit
    about = {"model": fit.model, "status": fit.status.name, "certified": bool(fit.certified)}
    if analysis.settings is None:
        cutoff = shortest(analysis.cutoff)
        return {"reference": {"file": analysis.reference, **about, "score_cutoff": cutoff}}
    return {
        "covariance": shortest(analysis.covariance),
        "location": shortest(fit.precise_location()),
        "rank": int(fit.rank),
        "shrinkage": shortest(fit.shrinkage),
        **about,
        "message": as_flags(fit.status.message),
        "error_bound": shortest(fit.error_bound),
        "certificate": {name: shortest(value) for name, value in fit.certificate._asdict().items()},
        "settings": asdict(analysis.settings),
    }


def _numbered(rows: np.ndarray) -> list[int]:
    return (np.flatnonzero(rows) + 1).tolist()


def _fields(item: OutlyingRow | FlaggedCell) -> dict[str, object]:
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in item._asdict().items()
    }
