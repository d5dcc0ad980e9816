"""`jaxcov demo`: corrupt a sample whose covariance is known, and recover it."""

import time

import click

import jaxcov
from jaxcov._cli.analysis.settings import Settings
from jaxcov._cli.commands.options import estimator_options

ATTACKS = {
    "hidden-direction": "rows of ordinary length that share one direction",
    "far-cluster": "a cluster far from the good rows",
    "shell": "rows of ordinary length that no distance tells from good ones",
    "many-directions": "small groups, each along a direction of its own",
    "point-mass": "copies of a single row",
    "hard-instance": "the paper's hard instance",
    "inflate": "rows that are somewhat too long",
    "ladder": "rows at ever larger distances",
    "matched": "rows that match the Gaussian's fourth moments, which no such test can see",
}


@click.command(short_help="Corrupt a sample with a known covariance, and recover it.")
@click.option("--rows", type=click.IntRange(10), default=10_000, show_default=True)
@click.option("--columns", type=click.IntRange(2), default=32, show_default=True)
@click.option(
    "--attack",
    type=click.Choice(list(ATTACKS)),
    default="shell",
    show_default=True,
    metavar="NAME",
    help=f"One of {', '.join(ATTACKS)}.",
)
@estimator_options
def demo(rows: int, columns: int, attack: str, eps: float, solver: str, seed: int | None) -> None:
    """Replace an eps-fraction of a Gaussian sample, and compare estimates with the truth."""
    import jax
    import numpy as np

    from jaxcov._cli.commands.running import running
    from jaxcov._cli.files.tables import TableError
    from jaxcov._cli.files.tables.memory import check_memory
    from jaxcov._cli.rendering.console import console, plain_table
    from jaxcov._runtime.memory import available_bytes

    if rows <= 2 * columns:
        raise click.UsageError(f"--rows must be more than twice --columns, so over {2 * columns}.")
    try:
        check_memory(available_bytes(), cells=rows * columns, columns=columns)
    except TableError as error:
        raise click.UsageError(
            "that sample is too large for memory. Lower --rows or --columns."
        ) from error

    random = np.random.default_rng(seed or 0)
    rotation = np.linalg.qr(random.normal(size=(columns, columns))).Q
    root = rotation * np.geomspace(1, 10, columns)
    clean = (random.normal(size=(rows, columns)) @ root.T).astype(np.float32)
    corrupt = jax.jit(getattr(jaxcov.attacks, attack.replace("-", "_")), static_argnums=2)
    x, bad = map(np.asarray, corrupt(jax.random.key(seed or 0), clean, eps))

    options = Settings(eps=eps, solver=solver, seed=seed).keywords()
    with running():
        start = time.perf_counter()
        jaxcov.robust_covariance(x, eps, **options)
        ready = time.perf_counter()
        fit = jax.device_get(jaxcov.robust_covariance(x, eps, **options))
        done = time.perf_counter()

    table = plain_table("Estimate", "Error", numeric={1})
    for name, covariance in (
        ("Sample covariance", np.cov(x.T)),
        ("jaxcov", np.asarray(fit.covariance)),
        ("Good rows alone", np.cov(x[~bad].T)),
    ):
        error_size = jaxcov.metrics.multiplicative_error(covariance, root @ root.T)
        table.add_row(name, f"{float(error_size):.3f}")
    flagged = np.asarray(fit.outliers)
    out = console()
    out.print(f"{rows:,} Gaussian rows of {columns} columns, with a known covariance.")
    out.print(f"An adversary replaced {bad.sum():,} of them with {ATTACKS[attack]}.\n")
    out.print(table)
    out.print("\nThe error is the Frobenius distance from the truth, after whitening by the truth.")
    out.print(
        f"Caught {(flagged & bad).sum():,} of {bad.sum():,} bad rows, "
        f"and flagged {(flagged & ~bad).sum():,} of {(~bad).sum():,} good ones."
    )
    out.print(f"Status: {fit.status.name}, {'certified' if fit.certified else 'not certified'}.")
    out.print(f"Time: {done - ready:.3f} s, after {ready - start:.1f} s to compile and warm up.")
