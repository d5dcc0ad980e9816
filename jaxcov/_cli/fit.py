"""`jaxcov fit`: read a table, fit it, and show or write what was found."""

from dataclasses import fields
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import click

from jaxcov._cli.options import FiniteRange, ListingCommand, estimator_options
from jaxcov._cli.settings import Settings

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
    type=FiniteRange(0, 1),
    default=0.0,
    help="Shrink toward the diagonal, for a table with few rows for its columns.",
)
@click.option("--assume-centered", is_flag=True, help="Take the mean to be zero.")
@click.option("--columns", multiple=True, metavar="NAMES", help=f"Fit only these. {_NAMES}")
@click.option("--exclude", multiple=True, metavar="NAMES", help="Leave these columns out.")
@click.option("--label", metavar="NAME", help="The column that names the rows.")
@click.option(
    "--top", type=click.IntRange(0), default=10, show_default=True, help="How many rows to list."
)
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object instead of text.")
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    metavar="DIR",
    help="Write covariance.csv, location.csv and rows.csv here.",
)
@click.option(
    "--report",
    type=click.Path(path_type=Path),
    metavar="FILE.html",
    help="Write one page with plots and the flagged rows.",
)
@click.option(
    "--progress/--no-progress",
    default=None,
    help="Show each step of the fit.  [default: on a terminal, for slow fits]",
)
@click.option("--sheet", metavar="NAME", help="The workbook's sheet, by name or number.")
@click.option("--encoding", metavar="NAME", help="The text's encoding, such as cp1251.")
@click.option("--delimiter", metavar="CHAR", help="What separates fields; also 'tab', 'space'.")
@click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark.")
@click.option("--header-line", type=click.IntRange(1), metavar="N", help="The line of the names.")
@click.option("--no-header", is_flag=True, help="The first line is data.")
@click.option("--missing", multiple=True, metavar="TEXT", help="A word or code for no value.")
@click.option("--text-as-missing", is_flag=True, help="Count any word among numbers as missing.")
@click.option(
    "--max-memory",
    type=FiniteRange(0, min_open=True),
    metavar="GB",
    help="Refuse a table that needs more.  [default: the memory available]",
)
def fit(
    file: str,
    top: int,
    as_json: bool,
    out: Path | None,
    report: Path | None,
    progress: bool | None,
    max_memory: float | None,
    **flags: Any,
) -> None:
    """Estimate the covariance of the table in FILE, and list its most outlying rows.

    FILE is CSV, TSV, Parquet, xlsx or .npy, or - for standard input. Its encoding, delimiter,
    decimal mark and header are found from the file; the last flags below overrule them.
    """
    from jaxcov._cli import output
    from jaxcov._cli.tables import (
        ReadOptions,
        TableError,
        check_destinations,
        read_table,
        write_text,
    )
    from jaxcov._cli.terminal import console, printable

    if flags["no_header"] and flags["header_line"]:
        raise click.UsageError("--no-header and --header-line contradict each other.")
    if report and not (find_spec("matplotlib") and find_spec("jinja2")):
        raise click.ClickException(
            "--report needs matplotlib and jinja2. Install them, or jaxcov's extra 'plots'."
        )
    settings = Settings(**{field.name: flags.pop(field.name) for field in fields(Settings)})
    options = ReadOptions(max_memory=max_memory and max_memory * 1e9, **flags)
    written = [out / name for name in output.FILES] if out else []
    written += [report] if report else []
    errors = console(stderr=True)
    try:
        check_destinations(written, file)
        table = read_table(file, options)
        for notice in table.notices:
            errors.print(f"Note: {printable(notice)}", style="yellow")
        from jaxcov._cli.analysis import analyse

        findings = analyse("standard input" if file == "-" else file, table, settings, bar=progress)
        # Files come first, so that a reader who closes the pipe early does not lose them.
        if out:
            output.write_files(findings, out)
        if report:
            from jaxcov._cli.report import render

            write_text(report, render(findings))
    except TableError as error:
        raise click.ClickException(printable(str(error))) from error
    try:
        if as_json:
            click.echo(output.as_json(findings, top))
        else:
            output.show(findings, top)
    except BrokenPipeError:
        raise  # click ends quietly
    except OSError as error:
        raise click.ClickException(f"cannot write to standard output: {error.strerror}.") from error
    if written:
        errors.print(printable(f"Wrote {', '.join(map(str, written))}"))
