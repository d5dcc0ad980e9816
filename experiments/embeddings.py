"""Finding planted poison among the embeddings of real sentences."""

import numpy as np
import pandas as pd
from sklearn.decomposition import PCA
from sklearn.metrics import roc_auc_score

from experiments.harness import figures, rivals, text
from experiments.harness.context import Context
from experiments.harness.errors import covariance
from experiments.harness.fitting import estimator, fit_all
from experiments.harness.report import Report, pivot
from experiments.harness.samples import Sample

POISONED = 0.05
# What jaxcov is told: a user knows only a bound.
EPS = 0.1
MODELS = [("gaussian", estimator()), ("elliptical", estimator(model="elliptical"))]


def poisoned(context: Context, encode: text.Encoder, n: int, d: int, seeds: int) -> list[Sample]:
    corpus = text.sentences(n)
    embedded = encode(corpus)
    samples = []
    for poison in context.track(text.POISONS, "embedding the poisons"):
        for seed in range(seeds):
            rng = np.random.default_rng(seed)
            bad = rng.permutation(n) < round(POISONED * n)
            vectors = embedded.copy()
            vectors[bad] = encode([poison(rng, corpus[row]) for row in np.flatnonzero(bad)])
            x = PCA(d, svd_solver="covariance_eigh").fit_transform(vectors).astype(np.float32)
            samples.append(Sample(x, bad, covariance(x[~bad]), EPS, poison.__name__, seed))
    return samples


def separation(sample: Sample) -> float:
    """The Mahalanobis distance between the centres of the poisoned rows and the good ones."""
    shift = sample.x[sample.bad].mean(0) - sample.x[~sample.bad].mean(0)
    return float(np.sqrt(shift @ np.linalg.solve(covariance(sample.x[~sample.bad]), shift)))


def run(context: Context) -> Report:
    n, d = context.shape(4000, 48)
    seeds = context.pick(3, 1)
    source = context.pick(f"{text.MODEL} embeddings", "hashed word counts")
    if context.quick:
        context.notice(f"Quick mode downloads nothing, so embeddings uses {source}, not MiniLM.")
    samples = poisoned(context, text.word_counts if context.quick else text.minilm(), n, d, seeds)

    scores = {}
    for model, estimate in context.track(context.pick(MODELS, MODELS[:1]), "jaxcov"):
        fits = zip(fit_all(estimate, samples, batched=False), samples, strict=True)
        scores[f"jaxcov, {model}"] = [fit.outlier_scores(sample.x) for fit, sample in fits]
    scores["MinCovDet"] = [
        rivals.min_cov_det(s.x).dist_ for s in context.track(samples, "MinCovDet")
    ]
    scores["top principal component"] = [sample.x[:, 0] ** 2 for sample in samples]
    trials = pd.DataFrame(
        {"method": method, "poison": sample.attack, "seed": sample.seed}
        | {"auc": roc_auc_score(sample.bad, values), "separation": separation(sample)}
        for method, per_sample in scores.items()
        for sample, values in zip(samples, per_sample, strict=True)
    )

    figure, (panel,) = figures.panels(1, f"{POISONED:.0%} poison among {n} sentences")
    figures.dots(panel, trials, "poison", "auc")
    panel.set(xlabel="detection AUC; 0.5 is chance", xlim=(-0.02, 1.02))
    notes = [
        f"The rows are {source} of {n} sentences from the standard library's docstrings, with "
        f"{POISONED:.0%} of them poisoned before they are embedded. They are reduced to the {d} "
        "leading principal components of the poisoned set. The scores are `outlier_scores` at "
        f"eps = {EPS}, MinCovDet's distances, and the squared first component.",
        "The separation is the distance between the poisoned and the good rows' centres after the "
        "reduction, in standard deviations of the good rows. Bars span the seeds.",
    ]
    table = pivot(trials, "poison", "method", "auc")
    table["separation"] = trials.groupby("poison").separation.mean()
    return Report(trials, {f"Detection AUC, mean of {seeds} seeds": table}, figure, notes)
