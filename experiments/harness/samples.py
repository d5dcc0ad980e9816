"""Seeded, corrupted samples with a known truth."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from scipy.stats import ortho_group

from experiments.harness.context import Shape
from jaxcov import attacks

Attack = Callable[[Array, np.ndarray, float], attacks.Corrupted]


class Sample(NamedTuple):
    x: np.ndarray  # (n, d) float32; the good rows' mean is zero
    bad: np.ndarray  # (n,) booleans
    truth: np.ndarray  # (d, d) the good rows' covariance
    eps: float
    attack: str
    seed: int

    @property
    def good(self) -> np.ndarray:
        return self.x[~self.bad]

    @property
    def labels(self) -> dict[str, object]:
        n, d = self.x.shape
        return {"n": n, "d": d, "eps": self.eps, "attack": self.attack, "seed": self.seed}


def clean(key: Array, x: np.ndarray, eps: float) -> attacks.Corrupted:
    return attacks.Corrupted(x, np.zeros(len(x), bool))


ATTACKS: dict[str, Attack] = {
    attack.__name__: attack
    for attack in (
        clean,
        attacks.far_cluster,
        attacks.shell,
        attacks.many_directions,
        attacks.hidden_direction,
        attacks.hard_instance,
        attacks.point_mass,
        attacks.inflate,
        attacks.ladder,
        attacks.matched,
        attacks.smear,
        attacks.power_tail,
    )
}


def spectrum(d: int, condition: float) -> np.ndarray:
    """Variances that fall geometrically from 1. An infinite condition number zeroes a quarter."""
    if np.isinf(condition):
        return np.geomspace(1, 1e-2, d) * (np.arange(d) < d - max(d // 4, 1))
    return np.geomspace(1, 1 / condition, d)


def draw(
    shape: Shape,
    attack: str | Attack,
    eps: float,
    seed: int,
    *,
    condition: float = 100.0,
    freedom: float | None = None,
) -> Sample:
    """Standard normal rows, attacked, and then given a randomly rotated covariance.

    With `freedom`, the good rows become Student-t after the attack. The attack's lengths are thus
    in units of the true scatter, and not of a heavy-tailed sample covariance.
    """
    n, d = shape
    rng = np.random.default_rng(seed)
    corrupt = ATTACKS[attack] if isinstance(attack, str) else attack
    root = ortho_group.rvs(d, random_state=rng) * np.sqrt(spectrum(d, condition))
    normal = rng.standard_normal(shape, np.float32)
    rows, bad = map(np.asarray, corrupt(jax.random.key(seed), normal, eps))
    if freedom is not None:
        rows = rows * np.where(bad, 1, np.sqrt(freedom / rng.chisquare(freedom, n)))[:, None]
    x = (rows @ root.T).astype(np.float32)
    return Sample(x, bad, root @ root.T, eps, corrupt.__name__, seed)
