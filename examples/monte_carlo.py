"""A Monte Carlo sweep over trials and eps in one `vmap`."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxcov

LEVELS = (0.02, 0.05, 0.1, 0.2)


def main(rows: int = 2000, columns: int = 8, trials: int = 32) -> Array:
    def trial(key: Array, eps: Array) -> Array:
        data_key, attack_key = jax.random.split(key)
        clean = jax.random.normal(data_key, (rows, columns))
        x = jaxcov.attacks.far_cluster(attack_key, clean, eps, distance=6.0).x
        fit = jaxcov.robust_covariance(x, eps)
        estimates = jnp.stack([jnp.cov(x.T), fit.covariance])
        return jaxcov.metrics.multiplicative_error(estimates, jnp.eye(columns))

    eps = jnp.repeat(jnp.asarray(LEVELS), trials)
    errors = jax.jit(jax.vmap(trial))(jax.random.split(jax.random.key(0), len(eps)), eps)
    means = errors.reshape(len(LEVELS), trials, 2).mean(1)
    for level, (plain, robust) in zip(LEVELS, means, strict=True):
        print(f"eps {level:.2f}: sample covariance {plain:.2f}, jaxcov {robust:.2f}")
    return means


if __name__ == "__main__":
    main()
