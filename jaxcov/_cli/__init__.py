"""The `jaxcov` command. JAX is imported only once there is something to fit."""

import atexit
import gc

import click

from jaxcov._cli.commands.demo import demo
from jaxcov._cli.commands.fit import fit
from jaxcov._cli.commands.options import LiteralGroup
from jaxcov._cli.commands.score import score


@click.group(
    cls=LiteralGroup,
    commands=[demo, fit, score],
    context_settings={"help_option_names": ["-h", "--help"]},
)
@click.version_option(package_name="jaxcov")
def main() -> None:
    """Estimate a covariance when some of the rows are corrupted, and find those rows."""
    # Importing JAX makes many objects that live to the end. Sweeping them as they come and again
    # on the way out is a tenth of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
