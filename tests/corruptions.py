"""Corruptions of Gaussian rows in which the adversary also chooses the rows to replace.

`python -m tests.corruptions ROWS COLUMNS EPS` searches for those that take the default furthest
from `model="gaussian"`. tests/models/test_auto.py keeps the worst that were found.
"""

import sys
from typing import NamedTuple

import numpy as np

import jaxcov
from tests.samples import excess, gaussian


class Corruption(NamedTuple):
    """Every field is in [0, 1]."""

    # The rows that go are those nearest to a value: of the first column, its size, or the length.
    choice: float
    value: float
    # The rows that come are stretched in some of the columns, by factors up to a largest one that
    # are spread by a power distribution, and shifted.
    columns: float
    largest: float
    power: float
    shift: float
    # A share of them instead sit in a heap in the first column, to make it look less Gaussian.
    heaped: float
    place: float
    width: float

    def __call__(self, shape, eps, seed=0):
        rng, x = np.random.default_rng(seed), gaussian(shape, seed)
        (n, d), m = shape, int(eps * shape[0])
        lengths = (np.linalg.norm(x, axis=1) - d**0.5) / 0.7
        scores = [x[:, 0], 2 * abs(x[:, 0]) - 3, lengths, rng.uniform(-3, 3, n)]
        score = scores[min(int(4 * self.choice), 3)]
        chosen = np.argsort(abs(score - (6 * self.value - 3)))[:m]

        rows, stretched = rng.standard_normal((m, d)), slice(-1 - int(self.columns * (d - 0.5)), d)
        sizes = rng.uniform(size=(m, 1)) ** (10 ** (2 * self.power - 1))
        rows[:, stretched] *= 1 + (10 ** (2.5 * self.largest - 0.5) - 1) * sizes
        rows[:, -1] += 30 * self.shift**3 * sizes[:, 0]
        heap = slice(int(m * max(2 * self.heaped - 1, 0) ** 0.5))
        rows[heap, 0] = 8 * self.place - 4 + max(2 * self.width - 0.5, 0) * rng.normal(size=m)[heap]
        x[chosen] = rows
        return x, np.isin(np.arange(n), chosen)


def excesses(corruption, shape, eps, seed=0):
    """The default's and the Gaussian model's, and the default's status."""
    x, bad = corruption(shape, eps, seed)
    fits = [jaxcov.robust_covariance(x, eps, model=model) for model in ("auto", "gaussian")]
    return *(excess(fit.covariance, x, bad, eps) for fit in fits), fits[0].status


def search(shape, eps, trials=1200):
    """Random corruptions, and then random changes to the ten worst so far."""
    rng, found = np.random.default_rng(0), []
    for trial in range(trials):
        fields = rng.uniform(size=len(Corruption._fields))
        if trial > trials / 3:
            fields = np.where(fields < 0.4, 0.15 * rng.normal(size=len(fields)), 0)
            fields = np.clip(fields + found[rng.integers(10)][1], 0, 1)
        corruption = Corruption(*fields.round(2).tolist())
        auto, named, status = excesses(corruption, shape, eps)
        found = sorted([*found, (named - auto, corruption, auto, status.name)])
    return found[:10]


if __name__ == "__main__":
    rows, columns, eps = sys.argv[1:]
    for gap, corruption, auto, status in search((int(rows), int(columns)), float(eps)):
        print(f"{auto:.2f} against {auto + gap:.2f}", tuple(corruption), status)
