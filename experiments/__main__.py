"""The command that runs the experiments."""

import importlib
import os
import tempfile
import time
from pathlib import Path

import click
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from experiments import EXPERIMENTS, SLOW_TO_COMPILE
from experiments.harness.context import Context, Unavailable

RESULTS = Path(__file__).resolve().parent / "results"
LISTING = "\b\n" + "\n".join(f"{name:14}{about}" for name, about in EXPERIMENTS.items())


def _folder(out: Path | None, quick: bool) -> Path:
    if out is None:
        out = Path(tempfile.mkdtemp(prefix="jaxcov-quick-")) if quick else RESULTS
    if quick and out.resolve() == RESULTS:
        raise click.UsageError("--quick would overwrite the full results. Choose another --out.")
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise click.UsageError(f"Cannot create {out}: {error.strerror}.") from error
    return out


@click.command(epilog=LISTING)
@click.argument("names", nargs=-1, type=click.Choice(list(EXPERIMENTS)), metavar="[NAME]...")
@click.option("--quick", is_flag=True, help="A check at tiny sizes, whose timings mean nothing.")
@click.option(
    "--out",
    type=click.Path(file_okay=False, writable=True, path_type=Path),
    help="Where to write. The default is experiments/results, or a temporary folder with --quick.",
)
def main(names: tuple[str, ...], quick: bool, out: Path | None) -> None:
    """Run the named experiments, or all of them.

    Each prints a Markdown table, and writes its trials to NAME.csv, its figure to NAME.png, and
    its tables, method and machine to NAME.json.
    """
    out = _folder(out, quick)
    # JAX reads these on import. Fresh processes inherit them, and share any GPU with this one.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    if quick:
        os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "true")

    console = Console(stderr=True)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    bars = Progress(*columns, console=console, refresh_per_second=1, redirect_stdout=False)
    context = Context(quick, bars)
    chosen = list(dict.fromkeys(names or EXPERIMENTS))
    if quick and not names:
        chosen = [name for name in chosen if name not in SLOW_TO_COMPILE]
        context.notice(f"Skipped {', '.join(SLOW_TO_COMPILE)}: name them to run them with --quick.")
    for number, name in enumerate(chosen, 1):
        started = time.perf_counter()
        try:
            with context.showing(f"{name} ({number} of {len(chosen)})"):
                report = importlib.import_module(f"experiments.{name}").run(context)
        except Unavailable as reason:
            context.notice(f"Skipped {name}: {reason}")
            continue
        seconds = time.perf_counter() - started
        report.write(out, name, quick=quick, seconds=seconds)
        click.echo(f"## {name}: {EXPERIMENTS[name]}\n\n{report.markdown()}\n")
        context.notice(f"Wrote {out / name}.csv, .json and .png in {seconds:.0f} s.")


if __name__ == "__main__":
    main()
