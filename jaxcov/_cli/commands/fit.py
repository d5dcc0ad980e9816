"""`jaxcov fit`: read a table, fit it, and show or write what was found."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import click

from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.commands.options import (
    ListingCommand,
    ShareOrAuto,
    estimator_options,
    output_options,
    read_options,
    reading_options,
    source_name,
)

# The steps are shown from about this much work, n·d², where the fit takes several seconds.
_SLOW_WORK = 2e10
_NAMES = "Names, positions, ranges such as 2-5 or patterns such as 'x*', separated by commas."


@click.command(cls=ListingCommand, short_help="Fit a table in a file, and list its outliers.")
@click.argument("file")
@estimator_options
@click.option(
    "--model",
    type=click.Choice(["auto", "gaussian", "general", "elliptical"], case_sensitive=False),
    default="auto",
    show_default=True,
    help="What good rows look like; auto takes gaussian if the rows bear it out, else general.",
)
@click.option(
    "--shrinkage",
    type=ShareOrAuto(),
    metavar="S|auto",
    help="Shrink toward the diagonal.  [default: auto for a wide table, else 0]",
)
@click.option(
    "--wide/--no-wide",
    default=None,
    help="Add principal components and poison scores.  [default: with few rows for the columns]",
)
@click.option("--rank", type=click.IntRange(1), help="How many components; it implies --wide.")
@click.option(
    "--incomplete",
    type=click.Choice(["drop", "use"], case_sensitive=False),
    help="Pass over rows with a blank, or fit them and write the table with the blanks filled.  "
    "[default: judge them, and fit them if they are many]",
)
@click.option("--cells", is_flag=True, help="Also find single wrong cells. Uses incomplete rows.")
@click.option("--by", metavar="COLUMN", help="Fit each group of rows that this column names.")
@click.option("--weights", metavar="COLUMN", help="The column that says how much each row counts.")
@click.option("--assume-centered", is_flag=True, help="Take the mean to be zero.")
@click.option("--columns", multiple=True, metavar="NAMES", help=f"Fit only these. {_NAMES}")
@click.option("--exclude", multiple=True, metavar="NAMES", help="Leave these columns out.")
@output_options
@click.option(
    "--save",
    type=click.Path(path_type=Path),
    metavar="FIT",
    help="Keep the fit in this file, for jaxcov score.",
)
@click.option(
    "--progress/--no-progress",
    default=None,
    help="Show each step of the fit.  [default: on a terminal, for slow fits]",
)
@reading_options
def fit(
    file: str,
    out: Path | None,
    report: Path | None,
    save: Path | None,
    progress: bool | None,
    **flags: Any,
) -> None:
    """Estimate the covariance of the table in FILE, and list the rows that stand apart.

    FILE is CSV, TSV, Parquet, xlsx or .npy, or - for standard input. Its encoding, delimiter,
    decimal mark and header are found from the file; the last flags below overrule them.
    """
    from jaxcov._cli.commands.delivery import Display, collected_notes, deliver
    from jaxcov._cli.files.tables import read_table
    from jaxcov._cli.files.writing import ESTIMATE_FILES, Destinations, row_files
    from jaxcov._cli.rendering.console import console

    if flags["cells"] and flags["incomplete"] == "drop":
        raise click.UsageError("--cells uses incomplete rows, so it contradicts --incomplete drop.")
    if flags["rank"] and flags["wide"] is False:
        raise click.UsageError("--rank and --no-wide contradict each other.")
    flags["incomplete"] = "use" if flags["cells"] else flags["incomplete"]
    display = Display.taken_from(flags)
    settings = Settings(**{field.name: flags.pop(field.name) for field in fields(Settings)})
    if (settings.wide or settings.rank) and not settings.allows_components:
        raise click.UsageError(
            "--wide and --rank need whole rows of equal weight, so they cannot be used with "
            "--incomplete use, --cells, --weights or --assume-centered."
        )
    options = read_options(
        weights=settings.weights,
        by=settings.by,
        uses_incomplete=settings.incomplete != "drop",
        **flags,
    )
    names = ESTIMATE_FILES + row_files(
        uses_incomplete=settings.uses_incomplete, cells=settings.cells
    )
    destinations = Destinations(out=out, names=names, report=report, save=save)
    with collected_notes() as notes:
        destinations.check(file)
        table = read_table(file, options)
        notes += table.notices
        if table.by is None and settings.for_table(table).uses_components:
            destinations = replace(destinations, names=(*names, "components.csv"))
            destinations.check(file)
        from jaxcov._cli.analysis.fitting import fit_table
        from jaxcov._cli.commands.running import running

        if progress is None:
            work = table.values.size * len(table.columns)
            is_slow = settings.solver != "filter" or work >= _SLOW_WORK
            progress = is_slow and console(stderr=True).is_terminal
        with running(bar=progress):
            analysis = fit_table(source_name(file), table, settings)
        notes[:] = analysis.table.notices  # the fit may add to the reader's
        deliver(analysis, destinations, notes, display)
