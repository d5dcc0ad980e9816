"""The findings as one JSON object."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxcov._cli.analysis.advice import as_flags
from jaxcov._cli.analysis.result import Cell, Findings, Row
from jaxcov._cli.rendering.formatting import shortest
from jaxcov._cli.rendering.verdict import judge


def record(findings: Findings, top: int) -> str:
    table = findings.table
    found = {
        "verdict": judge(findings)._asdict(),
        "columns": table.columns,
        "rows": len(table.values),
        **_estimate(findings),
        "outliers": _numbered(findings.outliers),
        "incomplete_rows": _numbered(findings.incomplete),
        "unused_rows": _numbered(~findings.used),
        "most_outlying": list(map(_fields, findings.ranked(top))),
        "notices": table.notices,
    }
    if findings.cells is not None:
        found["cells"] = list(map(_fields, findings.wrong_cells()))
    if findings.screening is not None:
        fit = findings.screening.components
        found["components"] = {
            "axes": shortest(fit.components),
            "variances": shortest(fit.variances),
            "total_variance": shortest(fit.total_variance),
            "status": fit.status.name,
        }
    return json.dumps(found, allow_nan=False)


def _estimate(findings: Findings) -> dict[str, Any]:
    fit = findings.fit
    about = {"model": fit.model, "status": fit.status.name, "certified": bool(fit.certified)}
    if findings.settings is None:
        cutoff = shortest(findings.cutoff)
        return {"reference": {"file": findings.reference, **about, "score_cutoff": cutoff}}
    return {
        "covariance": shortest(findings.covariance),
        "location": shortest(fit.precise_location()),
        "rank": int(fit.rank),
        "shrinkage": shortest(fit.shrinkage),
        **about,
        "message": as_flags(fit.status.message),
        "error_bound": shortest(fit.error_bound),
        "certificate": {name: shortest(value) for name, value in fit.certificate._asdict().items()},
        "settings": asdict(findings.settings),
    }


def _numbered(rows: np.ndarray) -> list[int]:
    return (np.flatnonzero(rows) + 1).tolist()


def _fields(item: Row | Cell) -> dict[str, Any]:
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in item._asdict().items()
    }
