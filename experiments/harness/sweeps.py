"""The comparison that the sweeps over d, eps, n and the condition number repeat at each point."""

from collections.abc import Mapping, Sequence

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from experiments.harness import figures
from experiments.harness.context import Context, Shape
from experiments.harness.errors import covariance, error, score
from experiments.harness.fitting import estimator, fit_all
from experiments.harness.report import pivot
from experiments.harness.samples import draw
from jaxcov.metrics import multiplicative_error

# The shape of the sweeps that hold it fixed.
SHAPE = (10_000, 16)
# Attacks whose rows are of about ordinary length, so that trimming by distance cannot stop them.
SUBTLE = ("shell", "many_directions", "hidden_direction", "hard_instance")
SEEDS = {"Filter": 4, "PrimalDual": 1}
QUICK_SEEDS = {"Filter": 2}
GOOD = "good rows alone"


def compare(
    context: Context,
    shape: Shape,
    *,
    eps: float = 0.1,
    condition: float = 100.0,
    attacks: Sequence[str] = SUBTLE,
    seeds: Mapping[str, int] = SEEDS,
    capacity: int = 0,
) -> pd.DataFrame:
    """One row per method, attack and seed. The solvers' rows also hold their status and work."""
    seeds = context.pick(seeds, QUICK_SEEDS)
    samples = [
        draw(shape, attack, eps, seed, condition=condition)
        for attack in attacks
        for seed in range(max(seeds.values()))
    ]
    rows = []
    for solver, count in seeds.items():
        chosen = [sample for sample in samples if sample.seed < count]
        fits = fit_all(estimator(solver=solver), chosen, capacity)
        for sample, fit in zip(chosen, fits, strict=True):
            found = {"certified": float(fit.certified), "status": fit.status.name}
            work = {"products": float(fit.products)}
            own = sample._replace(truth=covariance(sample.good))
            bounded = error(multiplicative_error, fit.covariance, own)
            found |= {"bound": float(fit.error_bound), "bounded": bounded}
            rows.append({"method": solver} | score(fit.covariance, sample) | found | work)
    for sample in samples:
        rows.append({"method": "sample covariance"} | score(covariance(sample.x), sample))
        rows.append({"method": GOOD} | score(covariance(sample.good), sample))
    return pd.DataFrame(rows).assign(condition=condition)


def worst(trials: pd.DataFrame, swept: str) -> pd.DataFrame:
    """For each seed, the largest error and the largest excess that any attack reached."""
    groups = trials.groupby([swept, "method", "seed"], sort=False)
    return groups[["error", "excess"]].max(skipna=False).reset_index()


def table(trials: pd.DataFrame, swept: str) -> pd.DataFrame:
    largest = worst(trials, swept)
    excess = pivot(largest[largest.method != GOOD], swept, "method", "excess")
    own = pivot(largest, swept, "method", "error")[GOOD]
    return excess.add_prefix("excess: ").assign(**{"error of the good rows alone": own})


def plot(
    trials: pd.DataFrame, swept: str, label: str, title: str, *, panels: int = 2, log: bool = True
) -> tuple[Figure, list[Axes]]:
    """A figure whose first two panels are the excess and the error."""
    figure, axes = figures.panels(panels, title)
    largest = worst(trials, swept)
    figures.curves(axes[0], largest[largest.method != GOOD], swept, "excess", log=log)
    figures.excess_axis(axes[0].yaxis)
    figures.curves(axes[1], largest, swept, "error", log=log)
    axes[1].set(yscale="log", ylabel="multiplicative error")
    axes[1].yaxis.set_major_formatter("{x:g}")
    for panel in axes:
        panel.set_xlabel(label)
    return figure, axes


def method(trials: pd.DataFrame) -> str:
    seeds = trials.dropna(subset="status").groupby("method").seed.nunique()
    counts = ", ".join(f"{count} for {solver}" for solver, count in seeds.items())
    return (
        f"Each seed counts its worst attack among {', '.join(trials.attack.unique())}. Numbers are "
        f"means over the seeds ({counts}), and bars span them. Excess is the multiplicative error "
        "beyond that of the good rows' own covariance, in units of eps·ln(1/eps)."
    )
