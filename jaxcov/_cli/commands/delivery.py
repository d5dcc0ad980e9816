"""Where the findings go: first to files, then to standard output, and last the notes."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from importlib.util import find_spec
from pathlib import Path

import click

from jaxcov._cli.analysis.result import Findings
from jaxcov._cli.files.replacing import Writer, replace_all
from jaxcov._cli.files.tables import TableError
from jaxcov._cli.files.writing import check_destinations, check_report, check_saved_fit, write_text
from jaxcov._cli.rendering.console import console, printable
from jaxcov._cli.rendering.csv_files import WRITERS


@dataclass(frozen=True, kw_only=True)
class Destinations:
    out: Path | None
    names: tuple[str, ...]  # of the files in `out`
    report: Path | None
    save: Path | None = None

    @property
    def tables(self) -> list[Path]:
        return [self.out / name for name in self.names] if self.out else []

    def check(self, *sources: str) -> None:
        """Raise, before any work, if a file could not or should not be written."""
        if self.report and not (find_spec("matplotlib") and find_spec("jinja2")):
            raise click.ClickException(
                "--report needs matplotlib and jinja2. Install them, or jaxcov's extra 'plots'."
            )
        for source in sources:
            check_destinations([*self.tables, *filter(None, [self.report, self.save])], source)
        if self.report:
            check_report(self.report)
        if self.save:
            check_saved_fit(self.save)

    def left_over(self) -> list[Path]:
        """Files in `out` that other flags write, and that could pass for this run's."""
        others = [self.out / name for name in WRITERS if name not in self.names] if self.out else []
        return [path for path in others if os.path.exists(path)]


@contextmanager
def reporting() -> Iterator[list[str]]:
    """A list for notes, which follow the results or precede the error, and a file's errors."""
    notes: list[str] = []
    try:
        yield notes
    except TableError as error:
        raise click.ClickException(printable(str(error))) from error
    finally:
        for note in notes:
            console(stderr=True).print(f"Note: {printable(note)}", style="yellow")


def deliver(
    findings: Findings, destinations: Destinations, notes: list[str], *, top: int, as_json: bool
) -> None:
    from jaxcov._cli.rendering.json_object import record
    from jaxcov._cli.rendering.terminal import show

    # Files come first, so that a reader who closes the pipe early does not lose them.
    writers = _writers(findings, destinations)
    replace_all(writers)
    notes += [f"{path} is not from this run." for path in destinations.left_over()]
    if destinations.save and findings.fit.model == "general":
        notes.append(
            f"{destinations.save} holds some of the table's rows. Share it as you would them."
        )
    try:
        if as_json:
            click.echo(record(findings, top))
        else:
            show(findings, top)
    except BrokenPipeError:
        raise  # click ends quietly
    except OSError as error:
        raise click.ClickException(f"cannot write to standard output: {error.strerror}.") from error
    if writers:
        console(stderr=True).print(printable(f"Wrote {', '.join(map(str, writers))}"))


def _writers(findings: Findings, destinations: Destinations) -> dict[Path, Writer]:
    writers: dict[Path, Writer] = {
        path: partial(WRITERS[path.name], findings) for path in destinations.tables
    }
    if destinations.report:
        from jaxcov._cli.rendering.report import render

        writers[destinations.report] = partial(write_text, text=render(findings))
    if destinations.save:
        writers[destinations.save] = findings.fit.with_columns(findings.table.columns).save
    return writers
