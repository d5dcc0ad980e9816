"""Where the analysis goes: first to files, then to standard output, and last the notes."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click

from jaxcov._cli.analysis.result import Analysis
from jaxcov._cli.files.tables import TableError
from jaxcov._cli.files.writing import Destinations, write_all, write_text
from jaxcov._cli.rendering.console import console, printable
from jaxcov._storage.replacing import Writer

FLAGGED_EXIT_CODE = 3


class Display(NamedTuple):
    """The flags on what is printed and returned."""

    top: int | None
    verbose: bool
    as_json: bool
    fail_if_flagged: bool

    @classmethod
    def taken_from(cls, flags: dict[str, Any]) -> "Display":
        return cls(*map(flags.pop, cls._fields))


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
    analysis: Analysis, destinations: Destinations, notes: list[str], display: Display
) -> None:
    from jaxcov._cli.rendering.csv_files import WRITERS
    from jaxcov._cli.rendering.json_object import as_json_object
    from jaxcov._cli.rendering.terminal import show

    # Files come first, so that a reader who closes the pipe early does not lose them.
    writers = _writers(analysis, destinations)
    write_all(writers)
    wrote = f"Wrote {', '.join(map(str, writers))}"
    notes += [f"{path} is not from this run." for path in destinations.left_over(WRITERS)]
    if destinations.save and any(part.fit.model == "general" for part in analysis.parts.values()):
        notes.append(
            f"{destinations.save} holds some of the table's rows. Share it as you would them."
        )
    try:
        if display.as_json:
            click.echo(as_json_object(analysis, display.top))
        else:
            after = [f"Note: {note}" for note in notes] + [wrote] * bool(writers)
            show(
                analysis,
                display.top,
                verbose=display.verbose,
                followed_by=after,
                has_files=bool(destinations.out),
            )
    except BrokenPipeError:
        raise  # click ends quietly
    except OSError as error:
        raise click.ClickException(f"cannot write to standard output: {error.strerror}.") from error
    if writers:
        console(stderr=True).print(printable(wrote))
    if display.fail_if_flagged and analysis.outliers.any():
        click.get_current_context().exit(FLAGGED_EXIT_CODE)


def _writers(analysis: Analysis, destinations: Destinations) -> dict[Path, Writer]:
    from jaxcov._cli.rendering.csv_files import WRITERS

    writers: dict[Path, Writer] = {
        path: partial(WRITERS[path.name], analysis) for path in destinations.tables
    }
    if destinations.report:
        from jaxcov._cli.commands.running import running
        from jaxcov._cli.rendering.report import render

        with running(doing="Drawing"):
            writers[destinations.report] = partial(write_text, text=render(analysis))
    if destinations.save:
        writers[destinations.save] = partial(_save, analysis)
    return writers


def _save(analysis: Analysis, path: Path) -> None:
    from jaxcov._fits.storing import FitsByGroup

    fits = {
        name: part.fit.with_columns(analysis.table.columns) for name, part in analysis.parts.items()
    }
    (fits[""] if analysis.groups is None else FitsByGroup(analysis.groups.column, fits)).save(path)
