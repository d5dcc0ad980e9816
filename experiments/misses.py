"""How often does the spectral test stop before it has seen an eigenvalue over its threshold?"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from scipy.stats import norm

from experiments.harness import figures
from experiments.harness.context import QUICK_SHAPE, Context, Shape
from experiments.harness.report import Report, pivot
from jaxcov import Filter
from jaxcov._numerics.lanczos import MARGIN
from jaxcov._operator.certificate import Spectrum, spectral_test
from jaxcov._operator.points import unit_form
from jaxcov._operator.whitening import Whitening, with_constant
from jaxcov._solvers.filter import rounds

# The top eigenvalue over the threshold.
HEIGHTS = (1.05, MARGIN, 1.2, 1.4)


class Plan(NamedTuple):
    miss: float
    residual: float
    steps: int = Filter().lanczos_steps


USUAL = Plan(rounds.MISS, rounds.RESIDUAL)
IF_LONG = Plan(rounds.COSTLY_MISS, rounds.RESIDUAL_AFTER_PILOT)
IN_FULL = Plan(miss=0.0, residual=0.001, steps=30)


def test(rows: jax.Array, plan: Plan, seed: int) -> Spectrum:
    """From a random start, for rows (y, 1) that are white already."""
    n, d = len(rows), rows.shape[1] - 1
    zeros, identity = np.zeros(d, np.float32), np.eye(d, dtype=np.float32)
    frame = Whitening(zeros, zeros + 1, identity, identity, identity)
    noise = np.random.default_rng(seed).standard_normal((d + 1, d + 1), np.float32)
    start, shares = unit_form(noise, centered=False), np.full(n, 1 / n, np.float32)
    arguments = (rows, shares, np.float32(n), frame, start, plan.miss, plan.residual)
    return spectral_test(*arguments, centered=False, steps=plan.steps)


def planted(shape: Shape, height: float) -> jax.Array:
    """Two columns correlate by ρ or −ρ, which gives their product an eigenvalue of 2 + 4ρ²."""
    rng = np.random.default_rng(0)
    normal, signs = rng.standard_normal(shape, np.float32), rng.choice([-1, 1], shape[0])
    squared = 0.4
    for _ in range(5):
        x = normal.copy()
        x[:, 1] = squared**0.5 * signs * x[:, 0] + (1 - squared) ** 0.5 * x[:, 1]
        rows = with_constant(jax.device_put(x))
        ritz, threshold = test(rows, IN_FULL, 0)
        squared += float(height * threshold - ritz.values[0]) / 4
    return rows


def trials_of(shape: Shape, plan: Plan, starts: int) -> Iterator[dict[str, object]]:
    for height in HEIGHTS:
        run = functools.partial(test, planted(shape, height), plan)
        for ritz, threshold in map(run, range(starts)):
            missed = bool(ritz.values[0] <= threshold)
            yield {"λ / threshold": height, "missed": float(missed), "steps": int(ritz.steps)}


def run(context: Context) -> Report:
    full = {
        "in most tables": ((10_000, 32), USUAL, 1000),
        "in a long table": ((100_000, 100), IF_LONG, 100),
    }
    cases = context.pick(full, {"in a long table": (QUICK_SHAPE, IF_LONG, 20)})
    trials = pd.concat(
        pd.DataFrame(trials_of((n, d), plan, starts)).assign(method=f"{name}, {n}×{d}")
        for name, ((n, d), plan, starts) in context.track(list(cases.items()), "tests")
    )
    table = pivot(trials, "λ / threshold", "method", "missed")
    figure, (panel,) = figures.panels(1, "Share of random starts from which the test misses")
    means = table.melt(ignore_index=False, value_name="missed").reset_index()
    figures.curves(panel, means, "λ / threshold", "missed", log=False)
    panel.set(xlabel="λ / threshold", ylabel="share missed")
    bounds = ", and ".join(
        f"{2 * norm.cdf(plan.miss) - 1:.1%} {name} ({starts} starts)"
        for name, (_, plan, starts) in cases.items()
    )
    notes = [
        "The eigenvalue is planted in the product of two columns, which changes no length or "
        "variance, and the test has nothing but its random start. From "
        f"{MARGIN:g} times the threshold on, its stopping rule bounds the share by {bounds}."
    ]
    return Report(trials, {"Share missed": table}, figure, notes)
