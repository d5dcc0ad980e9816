"""Published ways to score rows for poison. Higher is more suspect."""

import numpy as np

# SPECTRE's settings, from Hayase, Kong, Somani and Oh (2021).
ALPHA = 4.0
DIMENSIONS = (4, 9, 16, 25, 36, 49, 64, 81, 100)
# Each step of its filter removes this share of the rows that it may remove.
FILTER_STEPS = 8


def _components(x: np.ndarray) -> np.ndarray:
    left, singular, _ = np.linalg.svd(x - x.mean(0, dtype=float), full_matrices=False)
    return left * singular


def top_component(x: np.ndarray) -> np.ndarray:
    """The spectral signature of Tran, Li and Madry (2018)."""
    return _components(x)[:, 0] ** 2


def ridge_distance(x: np.ndarray) -> np.ndarray:
    """With a tenth of the mean variance added to each."""
    y = _components(x)
    variances = np.mean(y**2, 0)
    return np.sum(y**2 / (variances + 0.1 * variances.sum() / x.shape[1]), 1)


def _whitened(y: np.ndarray, kept: np.ndarray) -> np.ndarray:
    root = np.linalg.cholesky(np.cov(y[kept].T))
    return np.linalg.solve(root, (y - y[kept].mean(0)).T).T


def _filtered(y: np.ndarray, eps: float) -> np.ndarray:
    """Which rows a plain filter keeps: it drops those that the worst quadratic form scores most."""
    kept, step = np.ones(len(y), bool), int(np.ceil(eps * len(y) / FILTER_STEPS))
    for _ in range(FILTER_STEPS):
        z, form = _whitened(y, kept)[kept], np.eye(y.shape[1])
        for _ in range(10):
            values = np.sum(z @ form * z, 1) - np.trace(form)
            form = (z.T * values) @ z
            form /= np.linalg.norm(form)
        kept[np.flatnonzero(kept)[np.argsort(-np.abs(values))[:step]]] = False
    return kept


def _entropy_scores(z: np.ndarray) -> np.ndarray:
    variances, axes = np.linalg.eigh(z.T @ z / len(z))
    emphasis = np.exp(ALPHA * (variances - variances[-1]) / max(variances[-1] - 1, 1e-6))
    return (z @ axes) ** 2 @ emphasis / emphasis.sum()


def spectre(x: np.ndarray, eps: float) -> np.ndarray:
    """Quantum entropy scores of robustly whitened components, in the dimension where removing the
    top rows leaves the strongest signature among the most components."""
    y = _components(x)
    dimensions = [k for k in DIMENSIONS if k <= min(y.shape[1], len(y) // 4)]

    def signature(scores: np.ndarray) -> float:
        kept = scores <= np.quantile(scores, 1 - 1.5 * eps)
        return float(_entropy_scores(_whitened(y[:, : dimensions[-1]], kept)).mean())

    candidates = [_whitened(y[:, :k], _filtered(y[:, :k], eps)) for k in dimensions]
    return max(map(_entropy_scores, candidates), key=signature)
