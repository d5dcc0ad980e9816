"""The analysis as one JSON object."""

import json
import math
from dataclasses import asdict

import numpy as np

from jaxcov._cli.analysis.result import Analysis, BlamedValue, FlaggedCell, Groups, OutlyingRow
from jaxcov._cli.analysis.settings import as_flag
from jaxcov._cli.rendering.formatting import shortest
from jaxcov._cli.rendering.listings import USUAL_TOP
from jaxcov._cli.rendering.verdict import verdict_on
from jaxcov._status import explain


def as_json_object(analysis: Analysis, top: int | None) -> str:
    table = analysis.table
    found = {
        "verdict": verdict_on(analysis)._asdict(),
        "columns": table.columns,
        "rows": len(table.values),
        **(_estimate(analysis) if analysis.groups is None else _groups(analysis, analysis.groups)),
        "outliers": _numbered(analysis.outliers),
        "incomplete_rows": _numbered(analysis.incomplete),
        "unused_rows": _numbered(~analysis.used),
        "most_outlying": list(map(_fields, analysis.ranked(USUAL_TOP if top is None else top))),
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


def _groups(analysis: Analysis, groups: Groups) -> dict[str, object]:
    found: dict[str, object] = {name: {"skipped": why} for name, why in groups.skipped.items()}
    for name, part in groups.fitted.items():
        found[name] = {
            "rows": len(part.used),
            "outliers": _numbered(analysis.outliers & (groups.names == name)),
            "verdict": verdict_on(part)._asdict(),
            **_estimate(part),
        }
    return {"by": groups.column, "groups": dict(sorted(found.items()))}


def _estimate(analysis: Analysis) -> dict[str, object]:
    fit = analysis.fit
    about = {"model": fit.model, "status": fit.status.name, "certified": bool(fit.certified)}
    if analysis.settings is None:
        rate = analysis.false_alarm_rate
        return {
            "reference": {
                "file": analysis.reference,
                **about,
                "score_cutoff": shortest(np.float32(analysis.cutoff)),
            },
            "false_alarm_rate": rate,
            "alarms_by_chance": rate and rate * int(analysis.used.sum()),
        }
    return {
        "covariance": shortest(analysis.covariance),
        "location": shortest(fit.precise_location()),
        "rank": int(fit.rank),
        "shrinkage": shortest(fit.shrinkage),
        **about,
        "message": explain(fit.status, as_flag),
        "error_bound": shortest(fit.error_bound),
        "certificate": {name: shortest(value) for name, value in fit.certificate._asdict().items()},
        "settings": asdict(analysis.settings),
    }


def _numbered(rows: np.ndarray) -> list[int]:
    return (np.flatnonzero(rows) + 1).tolist()


def _fields(item: OutlyingRow | FlaggedCell | BlamedValue) -> dict[str, object]:
    def plain(value: object) -> object:
        if isinstance(value, list):
            return list(map(_fields, value))
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return {name: plain(value) for name, value in item._asdict().items()}
