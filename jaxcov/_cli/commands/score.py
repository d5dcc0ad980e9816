"""`jaxcov score`: screen new rows against a saved fit."""

from pathlib import Path
from typing import Any

import click

from jaxcov._cli.commands.options import (
    FiniteRange,
    output_options,
    read_options,
    reading_options,
    source_name,
)


@click.command(short_help="Screen new rows against a fit that was saved.")
@click.argument("saved", metavar="FIT")
@click.argument("file")
@click.option(
    "--false-alarm-rate",
    type=FiniteRange(0, 1, min_open=True, max_open=True),
    metavar="RATE",
    help="Flag this share of good rows, such as 0.01.  [default: hardly any]",
)
@click.option("--by", metavar="COLUMN", help="The groups' column, if it has another name here.")
@output_options
@reading_options
def score(
    saved: str,
    file: str,
    by: str | None,
    false_alarm_rate: float | None,
    out: Path | None,
    report: Path | None,
    **flags: Any,
) -> None:
    """List the rows of FILE that stand apart from FIT, a file from `jaxcov fit --save`.

    Columns are matched by name, in any order and case, and others are ignored. FILE is read as by
    `jaxcov fit`.
    """
    from jaxcov import CellwiseFit
    from jaxcov._cli.analysis.reference import fits_of, load_reference, score_new_rows
    from jaxcov._cli.commands.delivery import Display, collected_notes, deliver
    from jaxcov._cli.commands.running import running
    from jaxcov._cli.files.tables import read_table
    from jaxcov._cli.files.writing import Destinations, row_files

    with collected_notes() as notes:
        display, reference = Display.taken_from(flags), load_reference(saved)
        fits, column = fits_of(reference), getattr(reference, "column", None)
        if by and column is None:
            raise click.UsageError(
                f"--by needs a fit that was saved with --by, and {saved} is not."
            )
        options = read_options(
            reference=fits[0].columns or (), by=by or column, uses_incomplete=True, **flags
        )
        names = row_files(
            uses_incomplete=any(fit._uses_incomplete for fit in fits),
            cells=isinstance(fits[0], CellwiseFit),
        )
        destinations = Destinations(out=out, names=names, report=report)
        destinations.check(saved, file)
        table = read_table(file, options)
        with running(doing="Scoring"):
            analysis = score_new_rows(source_name(file), table, reference, saved, false_alarm_rate)
        notes += analysis.table.notices
        deliver(analysis, destinations, notes, display)
