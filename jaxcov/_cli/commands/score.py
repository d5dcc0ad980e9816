"""`jaxcov score`: screen new rows against a saved fit."""

from pathlib import Path
from typing import Any

import click

from jaxcov._cli.commands.options import output_options
from jaxcov._cli.commands.reading import read_options, reading_options, source_name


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
    from jaxcov._cli.analysis.reference import load, score_rows
    from jaxcov._cli.analysis.scoring import uses_holes
    from jaxcov._cli.commands.delivery import Destinations, deliver, reporting
    from jaxcov._cli.files.tables import read_table
    from jaxcov._cli.rendering.csv_files import row_files

    with reporting() as notes:
        fit = load(saved)
        options = read_options(reference=fit.columns or (), uses_holes=uses_holes(fit), **flags)
        names = row_files(fills=uses_holes(fit), cells=isinstance(fit, CellwiseFit))
        destinations = Destinations(out=out, names=names, report=report)
        destinations.check(saved, file)
        findings = score_rows(source_name(file), read_table(file, options), fit, saved)
        notes += findings.table.notices
        deliver(findings, destinations, notes, top=top, as_json=as_json)
