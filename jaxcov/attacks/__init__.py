"""Adversaries: pure functions `attack(key, x, eps)` that return a `Corrupted` sample.

Each looks at the clean rows `x`, replaces ⌊eps·n⌋ of them and says which. They work under `jit`
and `vmap`, and `eps` may be traced.

The paper's adversary also chooses which rows go. `replace` is "random"; "tail", the first column's
lowest values; "notch", its values near one deviation above the mean; "middle" or "longest", by
whitened length; or an array with a rank for each row, of which the lowest go.
"""

from jaxcov.attacks.adaptive import learned
from jaxcov.attacks.fixed import (
    far_cluster,
    hard_instance,
    hidden_direction,
    inflate,
    ladder,
    many_directions,
    matched,
    point_mass,
    power_tail,
    shell,
    smear,
)
from jaxcov.attacks.model import Corrupted

__all__ = [
    "Corrupted",
    "far_cluster",
    "hard_instance",
    "hidden_direction",
    "inflate",
    "ladder",
    "learned",
    "many_directions",
    "matched",
    "point_mass",
    "power_tail",
    "shell",
    "smear",
]
