"""Weights that are kept as logarithms, and the moments of a mixture."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import symmetric

LOG_ZERO = -1e30
"""Stands for the log of a weight of zero. Unlike minus infinity, it leaves differences and derivatives finite."""


def log_of(weights: Float[Array, "..."]) -> Float[Array, "..."]:
    is_zero = weights == 0
    return jnp.where(is_zero, LOG_ZERO, jnp.log(jnp.where(is_zero, 1, weights)))


def normalise(log_weights: Float[Array, "cases *others"]) -> tuple[Array, Array]:
    """The log-weights, shifted so that their weights sum to 1 along the first axis, and the log of the earlier sum."""
    log_weights = jnp.where(log_weights < LOG_ZERO, LOG_ZERO, log_weights)
    top = jax.lax.stop_gradient(log_weights.max(0))
    shifted = log_weights - top
    log_sum = jnp.log(jnp.exp(shifted).sum(0))
    return shifted - log_sum, top + log_sum


def as_log_likelihood(log_sum: Float[Array, ""]) -> Float[Array, ""]:
    """The log of a sum of weights, which is minus infinity again if they were all zero."""
    return jnp.where(log_sum < LOG_ZERO / 2, -jnp.inf, log_sum)


def average(weights: Float[Array, " cases"], values: Float[Array, "cases *shape"]) -> Float[Array, "*shape"]:
    return (jnp.expand_dims(weights, range(1, values.ndim)) * values).sum(0)


def merge(
    weights: Float[Array, " cases"], means: Float[Array, "cases n"], covs: Float[Array, "cases n n"] | None = None
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The mean and the covariance of a mixture. An entry that is infinite in any covariance stays infinite."""
    mean = average(weights, means)
    deviations = means - mean
    scatter = symmetric(average(weights, deviations[:, :, None] * deviations[:, None]))
    if covs is None:
        return mean, scatter
    is_unbounded = jnp.isinf(covs)
    cov = scatter + average(weights, jnp.where(is_unbounded, 0, covs))
    unbounded = jnp.where((covs == jnp.inf).any(0), jnp.inf, -jnp.inf)
    return mean, jnp.where(is_unbounded.any(0), unbounded, cov)
