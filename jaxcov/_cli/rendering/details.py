"""The fit in a few labelled lines, for a reader who knows the method."""

from collections import Counter

import numpy as np

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.files.tables.table import counted, quoted
from jaxcov._fits.base import describe_certificate
from jaxcov._fits.results import describe_bound


def details(analysis: Analysis) -> dict[str, str]:
    fit, used, flagged = analysis.fit, analysis.used.sum(), analysis.outliers.sum()
    lines = {"File": analysis.source, "Table": _table(analysis)}
    if analysis.groups is not None:
        statuses = Counter(part.fit.status.name for part in analysis.parts.values())
        said = (f"{name} in {counted(count, 'group')}" for name, count in statuses.most_common())
        return lines | {"Status": "; ".join(said)}
    if analysis.settings is None:
        return lines | {
            "Reference": f"{analysis.reference}: {counted(len(fit.weights), 'row')}, "
            f"{fit.model} model, status {fit.status.name}",
            "Cutoff": f"a row is an outlier above a score of {analysis.cutoff:.3g}",
        }
    return lines | {
        "Method": _method(analysis, analysis.settings),
        "Outliers": f"{flagged:,} of {used:,} rows ({flagged / max(used, 1):.1%})",
        "Status": fit.status.name,
        "Certificate": describe_certificate(fit, is_weak=fit._has_weak_test),
        # A bound of over 100% would allow a variance of zero.
        "Accuracy": "no useful bound" if 1 <= fit.error_bound < np.inf else describe_bound(fit),
    }


def _table(analysis: Analysis) -> str:
    values = analysis.table.values
    unused, missing = np.sum(~analysis.used), np.sum(~np.isfinite(values[analysis.used]))
    rows = counted(len(values), "row") + (f" ({unused:,} not used)" if unused else "")
    size = f"{rows}, {counted(values.shape[1], 'column')}"
    size += f", rank {analysis.fit.rank}" if analysis.groups is None else ""
    return size + (f", {counted(missing, 'missing cell')}" if missing else "")


def _method(analysis: Analysis, settings: Settings) -> str:
    fit = analysis.fit
    parts = [f"eps {settings.eps:g}", f"{fit.model} model", f"{settings.solver} solver"]
    if settings.shrinkage:
        chosen = " (chosen from the rows)" if settings.shrinkage == "auto" else ""
        parts.append(f"shrinkage {float(fit.shrinkage):.3g}{chosen}")
    if settings.incomplete == "use":
        parts.append("cell by cell" if settings.cells else "incomplete rows used")
    if analysis.table.weights is not None:
        parts.append(f"weighted by {quoted(analysis.table.weights.column)}")
    return ", ".join(parts)
