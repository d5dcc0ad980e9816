"""Where the analysis goes: first to files, then to standard output, and last the notes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import click

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.destinations import Destinations
from jaxcov._cli.files.replacing import Writer, replace_all
from jaxcov._cli.files.tables import TableError
from jaxcov._cli.files.writing import write_text
from jaxcov._cli.rendering.console import console, printable
from jaxcov._cli.rendering.csv_files import WRITERS


@contextmanager
def collected_notes() -> Iterator[list[str]]:
    """Notes to print after the results, or before an error. A file's error becomes click's."""
    notes: list[str] = []
    try:
        yield notes
    except TableError as error:
        raise click.ClickException(printable(str(error))) from error
    finally:
        for note in notes:
            console(stderr=True).print(f"Note: {printable(note)}", style="yellow")


def deliver(
    analysis: Analysis, destinations: Destinations, notes: list[str], *, top: int, as_json: bool
) -> None:
    from jaxcov._cli.rendering.json_object import as_json_object
    from jaxcov._cli.rendering.terminal import show

    # Files come first, so that a reader who closes the pipe early does not lose them.
    writers = _writers(analysis, destinations)
    replace_all(writers)
    notes += [f"{path} is not from this run." for path in destinations.left_over(WRITERS)]
    if destinations.save and analysis.fit.model == "general":
        notes.append(
            f"{destinations.save} holds some of the table's rows. Share it as you would them."
        )
    try:
        if as_json:
            click.echo(as_json_object(analysis, top))
        else:
            show(analysis, top)
    except BrokenPipeError:
        raise  # click ends quietly
    except OSError as error:
        raise click.ClickException(f"cannot write to standard output: {error.strerror}.") from error
    if writers:
        console(stderr=True).print(printable(f"Wrote {', '.join(map(str, writers))}"))


def _writers(analysis: Analysis, destinations: Destinations) -> dict[Path, Writer]:
    writers: dict[Path, Writer] = {
        path: partial(WRITERS[path.name], analysis) for path in destinations.tables
    }
    if destinations.report:
        from jaxcov._cli.commands.running import running
        from jaxcov._cli.rendering.report import render

        with running(doing="Drawing"):
            writers[destinations.report] = partial(write_text, text=render(analysis))
    if destinations.save:
        writers[destinations.save] = analysis.fit.with_columns(analysis.table.columns).save
    return writers
