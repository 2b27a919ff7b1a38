"""Systematic resampling (Kitagawa, 1996), and a gradient that passes through it (Ścibior and Wood, 2021)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jkf.runtime.jit.promotion import standard_promotion
from jkf.runtime.jit.tracing import anywhere

_LOW = 0.5  # of the particles: the effective size below which they are resampled


def effective_size(weights: Float[Array, " N"]) -> Float[Array, ""]:
    """The number of equally weighted particles that would be as accurate."""
    return 1 / (weights**2).sum()


def draw_ancestors(key: PRNGKeyArray, weights: Float[Array, " N"], count: int) -> Int[Array, " count"]:
    """The particles at `count` evenly spaced points along the cumulative weights, from one random offset."""
    cumulative = jnp.cumsum(jax.lax.stop_gradient(weights))
    # So many points lie before the end of each particle. A point's ancestor is the number of particles that it follows.
    points_before = jnp.ceil(cumulative * (count / cumulative[-1]) - jax.random.uniform(key)).astype(jnp.int32)
    ends = jnp.zeros(count, jnp.int32).at[points_before[:-1]].add(1, mode="drop")
    return jnp.cumsum(ends)


def resample_if_low(key: PRNGKeyArray, log_weights: Float[Array, " N"]) -> tuple[Int[Array, " N"], Float[Array, " N"]]:
    """The index of the particle that each new one copies, and the new log-weights.

    A copy has the weight `1 / N`, but with the derivative of the weight by which it was chosen. Without that, the
    gradient would miss how the parameters change the choice, and would stay wrong however many particles there are.
    """
    N = len(log_weights)
    weights = jnp.exp(jax.lax.stop_gradient(log_weights))
    is_low = effective_size(weights) < _LOW * N
    kept = jnp.arange(N, dtype=jnp.int32)
    ancestors = jax.lax.cond(
        anywhere(is_low), lambda: jnp.where(is_low, draw_ancestors(key, weights, N), kept), lambda: kept
    )
    value = jnp.where(is_low, -jnp.log(N), log_weights)
    return ancestors, with_derivative_of(log_weights[ancestors], value)


@jax.custom_jvp
def with_derivative_of(source: Array, value: Array) -> Array:
    """`value`, with the derivatives of `source`. If none is taken, the compiler drops the work behind `source`."""
    return value


@with_derivative_of.defjvp
@standard_promotion
def _with_derivative_of_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    """The result is in plain operations, since a second derivative through a scan would not see this rule again."""
    source, value = primals
    zero = jnp.where(jnp.isfinite(source), source - jax.lax.stop_gradient(source), 0)
    return jax.lax.stop_gradient(value) + zero, tangents[0]
