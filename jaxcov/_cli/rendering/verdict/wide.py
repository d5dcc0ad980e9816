"""What was done because the table is wide."""

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.table import counted
from jaxcov._cli.rendering.formatting import percent


def for_wide_table(analysis: Analysis) -> str | None:
    settings, components = analysis.settings, analysis.components
    if settings is None or not settings.wide:
        return None
    done = []
    if components is not None:
        fit = components.pca
        explained = percent(min(float(fit.variances.sum() / (fit.total_variance or 1)), 1))
        done.append(
            f"The rows were also tested along {counted(len(fit.variances), 'principal component')}"
            f" ({explained} of the variance), and are ranked by a poison score."
        )
    if settings.shrinkage == "auto":
        shrunk = percent(float(analysis.fit.shrinkage))
        done.append(f"The correlations were shrunk by {shrunk}, to steady their inverse.")
    if not done:
        return None
    rows, columns = counted(analysis.used.sum(), "row"), len(analysis.table.columns)
    size = f"The table has {counted(columns, 'column')} for {rows}."
    return " ".join([size, *done, "--no-wide turns this off."])
