"""The measurement update, which every filter, the smoother and every recursive estimator share.

Outputs are made independent and then taken one at a time, so nothing is inverted but a scalar. The
covariance follows Joseph's form, which holds for any gain: an exact diffuse start (Koopman and
Durbin, 2000) then changes only the gain, and a square-root filter only how the form is evaluated.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import (
    Factor,
    compress,
    diagonal,
    dot,
    inverse,
    ldl,
    outer,
    reciprocal,
    rounding,
    substitute,
    sweep,
)
from jkf.core.gaussian import Affine, Belief, exact_dot


class Update(NamedTuple):
    """The outcome of a measurement. `gain` and `precision`, which is `V⁻¹`, are zero for a missing channel."""

    belief: Belief
    gain: Float[Array, "n p"]
    precision: Float[Array, "p p"]
    log_likelihood: Float[Array, ""]


class _Channel(NamedTuple):
    """One independent output, `innovation = h (x − x̂) + noise of variance r`."""

    innovation: Float[Array, ""]
    h: Float[Array, " n"]
    r: Float[Array, ""]
    mixture: Float[Array, " p"]  # of the original outputs
    least_variance: Float[Array, ""]  # up to which a noise-free channel only repeats what is known
    largest_error: Float[Array, ""]  # that rounding explains in such a channel


def log_density(distance: Float[Array, "..."], log_det: Float[Array, "..."], size: Array | int) -> Float[Array, "..."]:
    """The log of a Gaussian density, from `zᵀ V⁻¹ z`, `log det V` and the number of channels."""
    return -(size * math.log(2 * math.pi) + log_det + distance) / 2


def masked(measurement: Affine, observed: Bool[Array, " p"]) -> Affine:
    """The measurement with its missing channels made into `0 = 0`, which tells nothing."""
    _, H, R = measurement
    R = jnp.where(observed if R.ndim == 1 else observed[:, None] & observed, R, 0)
    return Affine(measurement.mean, jnp.where(observed[:, None], H, 0), R)


def weighted_matrix(measurement: Affine, observed: Bool[Array, " p"]) -> Float[Array, "n p"]:
    """`Cᵀ R⁻¹` for the observed channels."""
    _, C, R = masked(measurement, observed)
    return C.T * reciprocal(R, R > 0) if R.ndim == 1 else dot(C.T, inverse(R))


def condition(
    prior: Belief, measurement: Affine, innovation: Float[Array, " p"], observed: Bool[Array, " p"]
) -> Update:
    """Condition on the observed channels of a measurement, which is given around the prior mean."""
    n, p = len(prior.mean), len(innovation)
    channels = _independent(prior, masked(measurement, observed), jnp.where(observed, innovation, 0))

    def absorb(so_far: Update, channel: _Channel) -> tuple[Update, None]:
        belief, k, weight, log_likelihood = _scalar_update(so_far.belief, channel)
        unexplained = channel.mixture - dot(channel.h, so_far.gain)
        gain = so_far.gain + outer(k, unexplained)
        precision = so_far.precision + weight * outer(unexplained, unexplained)
        return Update(belief, gain, precision, so_far.log_likelihood + log_likelihood), None

    # The sweep works on x − x̂, so that a large mean costs no digits.
    start = Update(prior._replace(mean=jnp.zeros(n)), jnp.zeros((n, p)), jnp.zeros((p, p)), jnp.zeros(()))
    update, _ = sweep(absorb, start, channels)
    return update._replace(belief=update.belief._replace(mean=prior.mean + update.belief.mean))


def _independent(prior: Belief, measurement: Affine, z: Float[Array, " p"]) -> _Channel:
    predicted, H, R = measurement
    digits = 2 if isinstance(prior.spread, Factor) else 1
    least_variance = rounding() ** digits * dot(H**2, diagonal(prior.P))
    largest_error = rounding() ** 0.5 * (jnp.abs(predicted) + dot(jnp.abs(H), jnp.abs(prior.mean)) + jnp.abs(z))
    mixture = jnp.eye(len(z))
    if R.ndim == 2:
        L, R = ldl(R)
        mixture = substitute(L, mixture)
        z, H = dot(mixture, z), dot(mixture, H)
    return _Channel(z, H, R, mixture, *jax.lax.stop_gradient((least_variance, largest_error)))


def _scalar_update(belief: Belief, channel: _Channel) -> tuple[Belief, Array, Array, Array]:
    """The new belief, the gain, the reciprocal of the innovation variance and the log-likelihood."""
    h, r, spread, diffuse = channel.h, channel.r, belief.spread, belief.diffuse
    error = channel.innovation - dot(h, belief.mean)
    if isinstance(spread, Factor):
        projected = dot(h, spread.L)
        cross, variance = dot(spread.L, spread.d * projected), dot(spread.d, projected**2) + r
    else:
        cross = dot(spread, h)
        variance = dot(h, cross) + r
    informative = ~((r == 0) & (variance <= channel.least_variance))
    weight = reciprocal(variance, informative)
    k = cross * weight

    if diffuse is not None:
        seen = exact_dot(h, diffuse)
        unbounded_variance = dot(seen, seen)
        resolves = unbounded_variance > 0
        k = jnp.where(resolves, dot(diffuse, seen) * reciprocal(unbounded_variance, resolves), k)
        variance, weight = jnp.where(resolves, unbounded_variance, variance), jnp.where(resolves, 0, weight)
        informative |= resolves
        diffuse = jnp.where(resolves, _without(diffuse, jnp.where(resolves, seen, 1)), diffuse)

    if isinstance(spread, Factor):
        spread = compress(Factor(spread.L - outer(k, projected), spread.d), Factor(k[:, None], r[None]))
    else:
        half = spread - outer(k, cross)
        spread = half - outer(dot(half, h) - r * k, k)

    density = log_density(error**2 * weight, jnp.log(jnp.where(informative, variance, 1)), 1)
    # Data that contradict a certainty are impossible; otherwise a fit could win by setting all noise to zero.
    certain = jnp.where(jnp.abs(error) > channel.largest_error, -jnp.inf, 0)
    return Belief(belief.mean + k * error, spread, diffuse), k, weight, jnp.where(informative, density, certain)


def _without(diffuse: Float[Array, "n m"], seen: Float[Array, " m"]) -> Float[Array, "n m"]:
    """Reflect the direction just seen into one column and clear it, so that the rank falls by exactly one."""
    size = jnp.abs(seen)
    index = jnp.arange(len(seen))
    pivot = index == jnp.where(size == size.max(), index, 0).max()
    normal = seen + jnp.where(pivot, jnp.sign(seen) * jnp.sqrt(dot(seen, seen)), 0)
    reflection = jnp.eye(len(seen)) - 2 * outer(normal, normal) / dot(normal, normal)
    return jnp.where(pivot, 0, exact_dot(diffuse, reflection))
