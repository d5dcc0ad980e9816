"""Consoles on which users' text is shown and never obeyed, and progress while a fit runs."""

import io
import re
import sys
from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager

from rich import box
from rich.console import Console
from rich.table import Table

# Control characters, and those that reorder the text around them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")
# Output to a file or a pipe is not wrapped, so that each row and message stays on one line.
_UNWRAPPED = 10_000


class _Messages(Console):
    def on_broken_pipe(self) -> None:
        """The work goes on when nobody reads its messages any more."""
        self.quiet = True


def console(*, stderr: bool = False) -> Console:
    stream = sys.stderr if stderr else sys.stdout
    if isinstance(stream, io.TextIOWrapper):
        stream.reconfigure(errors="backslashreplace")
    width = None if stream.isatty() else _UNWRAPPED
    kind = _Messages if stderr else Console
    return kind(stderr=stderr, width=width, markup=False, emoji=False, highlight=False)


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(lambda match: repr(match[0])[1:-1], text)


def plain_table(*headers: str, numeric: Container[int]) -> Table:
    """A table whose columns at the positions `numeric` are right-aligned and never cut."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, header in enumerate(headers):
        if position in numeric:
            table.add_column(header, justify="right", no_wrap=True)
        else:
            table.add_column(printable(header), overflow="fold")
    return table


@contextmanager
def spinner(doing: str) -> Iterator[Callable[[str], None]]:
    with console(stderr=True).status(f"{doing} (a table of a new size is compiled first)"):
        yield lambda _: None


@contextmanager
def progress_bar() -> Iterator[Callable[[str], None]]:
    """A line for each step, with the time that it took."""
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    errors = console(stderr=True)
    columns = ("{task.description}", BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=errors, transient=errors.is_terminal) as display:

        def finish() -> None:
            if display.tasks:
                display.update(display.task_ids[-1], total=1, completed=1)

        def announce(doing: str) -> None:
            if not display.tasks or display.tasks[-1].description != doing:
                finish()
                display.add_task(doing, total=None)

        announce("Describing the columns")
        yield announce
        finish()
