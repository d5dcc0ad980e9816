"""What was done because the table is wide."""

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables.table import counted
from jaxcov._cli.rendering.formatting import joined, percent


def for_wide_table(analysis: Analysis) -> str | None:
    settings, components = analysis.settings, analysis.components
    if settings is None or not settings.wide or analysis.groups is not None:
        return None
    done = []
    if components is not None:
        main = counted(len(components.pca.variances), "main direction")
        done.append(f"rows were also tested along the table's {main}")
    if settings.shrinkage == "auto":
        shrunk = percent(float(analysis.fit.shrinkage))
        done.append(f"the correlations were shrunk by {shrunk}")
    if not done:
        return None
    rows, columns = counted(analysis.used.sum(), "row"), len(analysis.table.columns)
    return f"With {counted(columns, 'column')} for {rows}, {joined(done)} (see --no-wide)."
