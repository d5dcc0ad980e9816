import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxcov import attacks, metrics
from tests.samples import KEY, attacked, gaussian, root_with

FIXED = [getattr(attacks, name) for name in attacks.__all__ if name not in ("Corrupted", "learned")]


@pytest.mark.parametrize("attack", FIXED)
def test_an_attack_replaces_exactly_the_rows_that_it_names(attack):
    clean = gaussian()
    x, bad = jax.vmap(attack, (None, None, 0))(KEY, clean, jnp.array([0, 0.07, 0.3]))
    assert bad.sum(1).tolist() == [0, 140, 600]
    np.testing.assert_array_equal((x != clean).any(2), bad)
    with pytest.raises(ValueError, match="eps"):
        attack(KEY, clean, 0.5)


@pytest.mark.parametrize("attack", [attacks.shell, attacks.many_directions, attacks.hard_instance])
def test_bad_rows_have_ordinary_length_in_the_datas_own_metric(attack):
    root = root_with(np.geomspace(1, 100, 8))
    x, bad = attack(KEY, gaussian() @ root + 5, 0.2)
    assert np.mean(np.sum(((x[bad] - 5) @ np.linalg.inv(root)) ** 2, 1)) == pytest.approx(
        8, rel=0.1
    )


def test_matched_has_a_gaussians_kurtosis():
    x, _ = attacked(attacks.matched, (200_000, 1))
    assert np.mean(x**4) / np.mean(x**2) ** 2 == pytest.approx(3, abs=0.03)
    assert x.var() > 1.5


def test_the_errors_on_a_diagonal_example():
    truth, estimate = np.diag([4.0, 1.0]), np.diag([8.0, 2.0])
    assert metrics.multiplicative_error(estimate, truth) == pytest.approx(2**0.5)
    assert metrics.additive_error(estimate, truth) == pytest.approx(17**0.5 / 4)
    assert metrics.shape_error(estimate, truth) == pytest.approx(0, abs=1e-6)
    assert metrics.excess_error(estimate, truth, truth, 1 / np.e) == pytest.approx(2**0.5 * np.e)
    with pytest.raises(ValueError, match="square"):
        metrics.additive_error(np.eye(3), truth)


def test_an_attack_replaces_the_rows_that_it_is_told_to():
    x, key = np.asarray(gaussian()), jax.random.key(0)
    centred = x - x.mean(0)
    lengths = np.sum(centred @ np.linalg.inv(np.cov(x.T)) * centred, 1)
    expected = {
        "tail": x[:, 0],
        "notch": abs(centred[:, 0] - x[:, 0].std()),
        "middle": abs(lengths - np.median(lengths)),
        "longest": -lengths,
    }
    for name, ranks in expected.items():
        for replace in (name, ranks):
            rows, bad = map(np.asarray, attacks.smear(key, x, 0.1, replace=replace))
            assert bad.sum() == len(x) // 10
            assert (rows[~bad] == x[~bad]).all()
            assert ranks[bad].max() <= ranks[~bad].min() + 1e-3


@pytest.mark.parametrize(
    ("replace", "error"), [("top", ValueError), ([1, 2], ValueError), (np.ones(9, bool), TypeError)]
)
def test_a_bad_choice_of_rows_is_refused(replace, error):
    with pytest.raises(error, match="replace must"):
        attacks.power_tail(jax.random.key(0), np.eye(9), 0.2, replace=replace)
