"""Where does the estimate break down as eps rises, and does the status say so?"""

import numpy as np
import pandas as pd

from experiments.harness import figures, sweeps
from experiments.harness.context import Context
from experiments.harness.report import Report, pivot

FRACTIONS = (0.02, 0.05, 0.1, 0.2, 0.3, 0.4, 0.48)
ATTACKS = ("far_cluster", "shell", "hidden_direction", "hard_instance", "matched")
# An excess above this, with a status of OK, counts as a failure that the fit did not report.
WRONG = 2.5


def bounds(fits: pd.DataFrame) -> pd.DataFrame:
    """Whether the bound holds, how often it says anything, and how near the error comes to it."""
    finite = fits[np.isfinite(fits.bound)]
    return pd.DataFrame(
        {
            "covers the error": (fits.bounded <= fits.bound).groupby(fits.eps).mean(),
            "is finite": np.isfinite(fits.bound).groupby(fits.eps).mean(),
            "median, where finite": finite.groupby("eps").bound.median(),
            "largest error / bound": (finite.bounded / finite.bound).groupby(finite.eps).max(),
        }
    )


def run(context: Context) -> Report:
    n, d = shape = context.shape(*sweeps.SHAPE)
    fractions = context.track(context.pick(FRACTIONS, (0.05, 0.2)), "eps")
    trials = pd.concat(
        sweeps.compare(context, shape, eps=eps, attacks=ATTACKS) for eps in fractions
    )

    fits = trials.dropna(subset="status").reset_index(drop=True)
    shares = {
        "certified": fits.certified,
        "not OK": fits.status != "OK",
        "wrong yet OK": (fits.status == "OK") & (fits.excess > WRONG),
    }
    fits = fits.assign(**{name: share.astype(float) for name, share in shares.items()})
    statuses = pd.concat(
        [pivot(fits, "eps", "method", name).add_prefix(f"{name}: ") for name in shares], axis=1
    )

    title = f"The worst of five attacks at {n}×{d}, as the corruption grows"
    figure, axes = sweeps.plot(trials, "eps", "eps", title, panels=3, log=False)
    by_seed = fits.groupby(["eps", "method", "seed"], as_index=False)["not OK"].mean()
    figures.curves(axes[2], by_seed, "eps", "not OK", log=False)
    axes[2].set(ylabel="share of fits whose status is not OK", ylim=(-0.05, 1.05))
    tables = {f"At {n}×{d}": sweeps.table(trials, "eps"), "Shares of all fits": statuses}
    tables["The error bound, over both solvers"] = bounds(fits)
    notes = [
        sweeps.method(trials),
        f"The estimators are told the true eps. A fit is wrong if its excess is over {WRONG}. "
        "The bound is on the error against the good rows' own covariance, and so is the error that "
        "stands beside it.",
    ]
    return Report(trials, tables, figure, notes)
