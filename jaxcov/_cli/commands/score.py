"""`jaxcov score`: screen new rows against a saved fit."""

from pathlib import Path
from typing import Any

import click

from jaxcov._cli.commands.options import output_options, read_options, reading_options, source_name


@click.command(short_help="Screen new rows against a fit that was saved.")
@click.argument("saved", metavar="FIT")
@click.argument("file")
@output_options
@reading_options
def score(
    saved: str,
    file: str,
    top: int,
    as_json: bool,
    out: Path | None,
    report: Path | None,
    **flags: Any,
) -> None:
    """List the rows of FILE that stand apart from FIT, a file from `jaxcov fit --save`.

    Columns are matched by name, in any order, and others are ignored. FILE is read as by
    `jaxcov fit`.
    """
    from jaxcov import CellwiseFit
    from jaxcov._cli.analysis.reference import load_reference, score_new_rows
    from jaxcov._cli.commands.delivery import collected_notes, deliver
    from jaxcov._cli.commands.running import running
    from jaxcov._cli.files.destinations import Destinations
    from jaxcov._cli.files.tables import read_table
    from jaxcov._cli.rendering.csv_files import row_files
    from jaxcov._fits.inspection import uses_holes

    with collected_notes() as notes:
        fit = load_reference(saved)
        options = read_options(reference=fit.columns or (), uses_holes=uses_holes(fit), **flags)
        names = row_files(uses_holes=uses_holes(fit), cells=isinstance(fit, CellwiseFit))
        destinations = Destinations(out=out, names=names, report=report)
        destinations.check(saved, file)
        table = read_table(file, options)
        with running(doing="Scoring"):
            analysis = score_new_rows(source_name(file), table, fit, saved)
        notes += analysis.table.notices
        deliver(analysis, destinations, notes, top=top, as_json=as_json)
