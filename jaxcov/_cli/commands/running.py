"""Running the estimator for the command: kept programs, what the user sees, and failures."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import click
import jax

from jaxcov._cli.files.program_cache import compiled
from jaxcov._cli.rendering.console import printable, progress_bar, spinner
from jaxcov._runtime.programs import programs_called_by

_LEAST_SECONDS = "jax_persistent_cache_min_compile_time_secs"
# What the user is told, by the module that a stage is from.
_DOING = {
    "few_rows": "Screening few rows",
    "_models": "Filtering the rows",
    "elliptical": "Fitting the elliptical model",
    "incomplete": "Filling in cells",
    "components": "Finding principal components",
    "poison": "Scoring for poison",
    "measures": "Scoring the rows",
}


@contextmanager
def running(*, bar: bool = False, doing: str = "Fitting") -> Iterator[None]:
    """Keep the stages that run inside, and show them in a bar or else show a spinner."""
    programs: dict[Any, Any] = {}
    # By default JAX's own cache keeps only what took a second to compile, as few stages do.
    if _LEAST_SECONDS.upper() not in os.environ:
        jax.config.update(_LEAST_SECONDS, 0)

    def call(stage: Any, options: dict[str, Any], arrays: tuple, static: dict[str, Any]) -> Any:
        if step := _DOING.get(stage.__module__.rpartition(".")[2]):
            announce(step)
        leaves, structure = jax.tree.flatten(arrays)
        key = (stage, structure, *map(jax.typeof, leaves), *static.items())
        if key not in programs:
            programs[key] = compiled(stage, options, arrays, static)
        return jax.block_until_ready(programs[key](*arrays))

    try:
        with progress_bar() if bar else spinner(doing) as announce, programs_called_by(call):
            yield
    except (ValueError, TypeError) as error:
        raise click.ClickException(printable(str(error))) from error
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        cause = str(error).partition("\n")[0] or "out of memory"
        raise click.ClickException(f"the fit could not be run: {cause}") from error
