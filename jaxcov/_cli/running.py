"""What the user sees while the estimator runs, and if it fails."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

import click
import jax

from jaxcov._cli.terminal import console


@contextmanager
def running(*, bar: bool) -> Iterator[Callable[[int, int], None] | None]:
    """Yields the callback that drives a bar of the solver's rounds, or else shows a spinner."""
    try:
        if bar:
            with _bar() as advance:
                yield advance
        else:
            with console(stderr=True).status("Fitting (a table of a new shape is compiled first)"):
                yield None
    except (ValueError, TypeError) as error:
        raise click.ClickException(str(error)) from error
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        cause = str(error).partition("\n")[0] or "out of memory"
        raise click.ClickException(f"the fit could not be run: {cause}") from error


@contextmanager
def _bar() -> Iterator[Callable[[int, int], None]]:
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    errors = console(stderr=True)
    columns = ("{task.description}", BarColumn(), TimeElapsedColumn())
    with Progress(*columns, console=errors, transient=errors.is_terminal) as display:
        task = display.add_task("Compiling", total=None)

        def advance(done: int, most: int) -> None:
            text = f"Round {done} of at most {most}"
            display.update(task, description=text, completed=int(done), total=int(most))

        yield advance
        jax.effects_barrier()
