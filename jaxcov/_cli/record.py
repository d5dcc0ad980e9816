"""The findings as one JSON object."""

import json
import math
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxcov._cli.digits import shortest
from jaxcov._cli.findings import Cell, Findings, Row


def record(findings: Findings, top: int) -> str:
    fit, table = findings.fit, findings.table
    certificate = {
        name: shortest(getattr(fit.certificate, name))
        for name in ("eigenvalue", "threshold", "sensitivity")
    }
    found = {
        "columns": table.columns,
        "rows": len(table.values),
        "covariance": shortest(fit.covariance),
        "location": shortest(fit.precise_location()),
        "rank": int(fit.rank),
        "model": fit.model,
        "shrinkage": shortest(fit.shrinkage),
        "status": fit.status.name,
        "message": findings.advice,
        "certified": bool(fit.certified),
        "error_bound": shortest(fit.error_bound),
        "certificate": certificate,
        "outliers": _numbered(findings.outliers),
        "incomplete_rows": _numbered(findings.incomplete),
        "unused_rows": _numbered(~findings.used),
        "most_outlying": list(map(_fields, findings.ranked(top))),
        "settings": asdict(findings.settings),
        "notices": table.notices,
    }
    if findings.cells is not None:
        found["cells"] = list(map(_fields, findings.wrong_cells()))
    return json.dumps(found, allow_nan=False)


def _numbered(rows: np.ndarray) -> list[int]:
    return (np.flatnonzero(rows) + 1).tolist()


def _fields(item: Row | Cell) -> dict[str, Any]:
    return {
        name: None if isinstance(value, float) and not math.isfinite(value) else value
        for name, value in item._asdict().items()
    }
