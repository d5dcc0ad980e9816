"""The default from both sides: attacks that pose as a tail, and tails that look like an attack."""

from collections.abc import Iterator

import jax
import numpy as np
import pandas as pd

import jaxcov
from experiments.harness import figures
from experiments.harness.context import QUICK_SHAPE, Context, Shape
from experiments.harness.errors import covariance, score
from experiments.harness.report import Report, pivot
from experiments.harness.samples import Sample, draw
from jaxcov import attacks

EPS = 0.1
MODELS = ("auto", "gaussian", "general")
GAPLESS = ("smear", "power_tail", "inflate")
CHOICES = ("random", "tail", "notch", "middle", "longest")
# Student's degrees of freedom, and the shape of the table.
TAILS = ((4, (250, 4)), (8, (1000, 4)), (8, (10_000, 16)), (30, (10_000, 16)))


def fits(x: np.ndarray) -> Iterator[tuple[dict[str, object], np.ndarray]]:
    for model in MODELS:
        fit = jaxcov.robust_covariance(x, EPS, model=model)  # type: ignore[arg-type]
        ambiguous = float(fit.status.has(jaxcov.Status.AMBIGUOUS))
        yield {"model": model, "ambiguous": ambiguous}, np.asarray(fit.covariance)


def attacked(shape: Shape, name: str, choice: str, seed: int) -> Iterator[dict[str, object]]:
    """The rows are not rotated, so that a tail which is taken away leaves a column skewed."""
    rows = np.random.default_rng(seed).standard_normal(shape, np.float32)
    x, bad = map(
        np.asarray, getattr(attacks, name)(jax.random.key(seed), rows, EPS, replace=choice)
    )
    sample = Sample(x, bad, np.eye(shape[1]), EPS, name, seed)
    for labels, estimate in fits(sample.x):
        yield {"case": f"{name}, {choice}", "choice": choice} | labels | score(estimate, sample)


def clean(freedom: int, shape: Shape, seed: int) -> Iterator[dict[str, object]]:
    x = draw(shape, "clean", EPS, seed, freedom=freedom).x
    for labels, estimate in fits(x):
        harm = float(jaxcov.metrics.multiplicative_error(estimate, covariance(x)))
        yield {"case": f"t{freedom}, {shape[0]}×{shape[1]}", "seed": seed, "harm": harm} | labels


def _table(trials: pd.DataFrame, value: str) -> pd.DataFrame:
    by_auto = trials[trials.model == "auto"].groupby("case").ambiguous.mean()
    return pivot(trials, "case", "model", value).assign(**{"share AMBIGUOUS": by_auto})


def run(context: Context) -> Report:
    shape, seeds, tables = context.shape(10_000, 16), context.pick(4, 1), context.pick(24, 1)
    planted = pd.DataFrame(
        row
        for name in context.track(context.pick(GAPLESS, GAPLESS[:1]), "attacks")
        for choice in context.pick(CHOICES, CHOICES[:2])
        for seed in range(seeds)
        for row in attacked(shape, name, choice, seed)
    )
    tails = pd.DataFrame(
        row
        for freedom, size in context.track(context.pick(TAILS, ((8, QUICK_SHAPE),)), "tails")
        for seed in range(tables)
        for row in clean(freedom, size, seed)
    )
    figure, (panel,) = figures.panels(1, "Attacks that leave no gap")
    planted.groupby(["choice", "model"], sort=False).excess.max().unstack().plot.bar(
        ax=panel, rot=0
    )
    panel.set(xlabel="the rows that are replaced", ylabel="worst excess")
    captions = (
        f"Excess by attack and rows replaced, at {shape[0]}×{shape[1]}, {seeds} seeds",
        f"Error against the sample covariance of clean Student-t rows, {tables} seeds",
    )
    found = dict(zip(captions, (_table(planted, "excess"), _table(tails, "harm")), strict=True))
    return Report(pd.concat([planted, tails]), found, figure, [f"eps = {EPS}."])
