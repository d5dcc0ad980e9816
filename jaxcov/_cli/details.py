"""The fit in a few labelled lines, for a reader who knows the method."""

import numpy as np

from jaxcov._cli.findings import Findings, as_flags
from jaxcov._cli.tables.table import counted, quoted
from jaxcov._estimators.results import describe_bound, describe_certificate


def details(findings: Findings) -> dict[str, str]:
    fit, used, flagged = findings.fit, findings.used.sum(), findings.outliers.sum()
    lines = {
        "Table": _table(findings),
        "Method": _method(findings),
        "Status": f"{fit.status.name}. {findings.advice}",
        "Certificate": describe_certificate(fit),
        "Accuracy": as_flags(describe_bound(fit)),
        "Outliers": f"{flagged:,} of {used:,} rows ({flagged / max(used, 1):.1%})",
    }
    if findings.cells is not None:
        wrong = findings.cells.flagged
        lines["Cells"] = f"{wrong.sum():,} flagged, in {counted(wrong.any(axis=1).sum(), 'row')}"
    return lines


def _table(findings: Findings) -> str:
    values = findings.table.values
    unused, holes = np.sum(~findings.used), np.sum(~np.isfinite(values[findings.used]))
    rows = counted(len(values), "row") + (f" ({unused:,} not used)" if unused else "")
    size = f"{rows}, {counted(values.shape[1], 'column')}, rank {findings.fit.rank}"
    return size + (f", {counted(holes, 'missing cell')}" if holes else "")


def _method(findings: Findings) -> str:
    settings, fit = findings.settings, findings.fit
    parts = [f"eps {settings.eps:g}", f"{fit.model} model", f"{settings.solver} solver"]
    if settings.shrinkage:
        chosen = " (chosen from the rows)" if settings.shrinkage == "auto" else ""
        parts.append(f"shrinkage {float(fit.shrinkage):.3g}{chosen}")
    if settings.incomplete == "use":
        parts.append("cell by cell" if settings.cells else "incomplete rows used")
    if findings.table.weights is not None:
        parts.append(f"weighted by {quoted(findings.table.weights.column)}")
    return ", ".join(parts)
