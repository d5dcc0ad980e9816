"""What was done because the table is wide."""

from jaxcov._cli.analysis.advice import percent
from jaxcov._cli.analysis.result import Findings
from jaxcov._cli.files.tables.table import counted


def for_wide_table(findings: Findings) -> str | None:
    settings, screening = findings.settings, findings.screening
    if settings is None or not settings.wide:
        return None
    done = []
    if screening is not None:
        fit = screening.components
        explained = percent(min(float(fit.variances.sum() / (fit.total_variance or 1)), 1))
        done.append(
            f"The rows were also tested along {counted(len(fit.variances), 'principal component')}"
            f" ({explained} of the variance), and are ranked by a poison score."
        )
    if settings.shrinkage == "auto":
        shrunk = percent(float(findings.fit.shrinkage))
        done.append(f"The correlations were shrunk by {shrunk}, to steady their inverse.")
    if not done:
        return None
    rows, columns = counted(findings.used.sum(), "row"), len(findings.table.columns)
    size = f"The table has {counted(columns, 'column')} for {rows}."
    return " ".join([size, *done, "--no-wide turns this off."])
