"""Today's covariance of a series of returns, when old days count for less and some are corrupt."""

import jax
import jax.numpy as jnp
from jax import Array

import jaxcov


def correlations(assets: int, level: float) -> Array:
    return level + (1 - level) * jnp.eye(assets)


def main(days: int = 2000, assets: int = 8, half_life: float = 150) -> dict[str, float]:
    """Each estimate's error against the covariance that holds today."""
    calm, today = correlations(assets, 0.1), 4 * correlations(assets, 0.6)
    noise = jax.random.normal(jax.random.key(0), (days, assets))
    age = jnp.arange(days)[::-1]
    recent = (age < 0.4 * days)[:, None]
    returns = jnp.where(
        recent, noise @ jnp.linalg.cholesky(today).T, noise @ jnp.linalg.cholesky(calm).T
    )
    # One day in 25, a price feed is wrong.
    returns = returns.at[::25, 0].add(25.0)

    weights = 0.5 ** (age / half_life)
    estimates = {
        "decay alone": jnp.cov(returns.T, aweights=weights),
        "jaxcov alone": jaxcov.robust_covariance(returns).covariance,
        "both": jaxcov.robust_covariance(returns, sample_weight=weights).covariance,
    }
    error = jaxcov.metrics.multiplicative_error
    return {name: float(error(estimate, today)) for name, estimate in estimates.items()}


if __name__ == "__main__":
    for name, error in main().items():
        print(f"{name:13} error {error:.2f}")
