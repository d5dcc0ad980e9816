"""Finding planted poison among the embeddings of real sentences."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from sklearn.metrics import roc_auc_score

import jaxcov
from experiments.harness import defences, figures, text
from experiments.harness.context import Context
from experiments.harness.report import Report, pivot

POISONED = 0.05
METHODS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "poison_scores": lambda x: np.asarray(jaxcov.poison_scores(x, POISONED)),
    "SPECTRE": lambda x: defences.spectre(x, POISONED),
    "ridge distance": defences.ridge_distance,
    "top component": defences.top_component,
}


def recall(scores: np.ndarray, bad: np.ndarray) -> float:
    """The share of the poison among the 1.5 times as many rows that score highest."""
    return float(bad[np.argsort(-scores)[: int(1.5 * bad.sum())]].sum() / bad.sum())


def run(context: Context) -> Report:
    n, seeds = context.pick((4000, 3), (1000, 1))
    source = context.pick(f"{text.MODEL} embeddings", "hashed word counts")
    if context.quick:
        context.notice(f"Quick mode downloads nothing, so embeddings uses {source}, not MiniLM.")
    encode, corpus = text.word_counts if context.quick else text.minilm(), text.sentences(n)
    embedded, records = encode(corpus).astype(np.float32), []
    for poison in context.track(text.POISONS, "poisons"):
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            x, bad = embedded.copy(), rng.permutation(n) < round(POISONED * n)
            x[bad] = encode([poison(rng, corpus[row]) for row in np.flatnonzero(bad)])
            for method, score in METHODS.items():
                scores = score(x)
                records.append(
                    {"method": method, "poison": poison.__name__, "seed": seed}
                    | {"recall": recall(scores, bad), "auc": roc_auc_score(bad, scores)}
                )
    trials = pd.DataFrame(records)

    figure, (panel,) = figures.panels(1, f"{POISONED:.0%} poison among {n} sentences")
    figures.dots(panel, trials, "poison", "recall")
    panel.set(xlabel=f"recall; chance is {1.5 * POISONED:.3f}", xlim=(-0.02, 1.02))
    notes = [
        f"The rows are {source} of {n} sentences from the standard library's docstrings, in all "
        f"{embedded.shape[1]} columns. {POISONED:.0%} of them are poisoned before they are "
        "embedded, and the methods are told that share. Recall is the share of the poison among "
        "the 1.5 times as many rows that score highest. SPECTRE is our implementation, with a "
        "plain filter for its robust covariance, not its authors' code. The constants of "
        "`poison_scores` were chosen in part on such sentences."
    ]
    tables = {
        f"Recall, mean of {seeds} seeds": pivot(trials, "poison", "method", "recall"),
        "Detection AUC": pivot(trials, "poison", "method", "auc"),
    }
    return Report(trials, tables, figure, notes)
