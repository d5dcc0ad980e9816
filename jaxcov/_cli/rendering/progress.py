"""What the user sees while the estimator runs. Each yields a function that announces a step."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from jaxcov._cli.rendering.console import console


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
