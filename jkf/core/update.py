"""The measurement update in covariance form, which the filters, the smoother and the recursive estimators share.

The outputs, here called channels, are decorrelated and then taken one at a time, so nothing is inverted but a scalar.
The covariance follows Joseph's form. For an output `h x` with the noise variance `r` and the innovation `e`:

    v = h P hᵀ + r,    k = P hᵀ / v,    x ← x + k e,    P ← (I − k h) P (I − k h)ᵀ + r k kᵀ.

That form holds for any gain: an exact diffuse initial state (Koopman and Durbin, 2000) then changes only
the gain, and a square-root filter only how the form is evaluated.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import (
    SMALL,
    Factor,
    as_matrix,
    compress,
    dot,
    ldl,
    outer,
    reciprocal,
    substitute,
    sweep,
    symmetric,
    symmetric_by_construction,
    zeroed,
)
from jkf.core.channels import Channel, certain_below, independent, masked
from jkf.core.diffuse import Equations, Exposure, folded
from jkf.core.gaussian import Affine, Belief
from jkf.runtime.jit.promotion import standard_promotion
from jkf.runtime.jit.tracing import anywhere

KEPT = "update"
"""The name of all that the update's derivative reads, so that a gradient can store it and nothing else."""


class Update(NamedTuple):
    """The outcome of a measurement. `gain` and `precision` are zero for a missing channel.

    `precision` is `V⁻¹`, once the state is no longer diffuse.
    """

    belief: Belief
    gain: Float[Array, "n p"]
    precision: Float[Array, "p p"]
    log_likelihood: Float[Array, ""]


def log_density(
    distance: Float[Array, "..."] | float, log_det: Float[Array, "..."], size: Array | int
) -> Float[Array, "..."]:
    """The log of a Gaussian density, from `zᵀ V⁻¹ z`, `log det V` and the number of channels."""
    return -(size * math.log(2 * math.pi) + log_det + distance) / 2


def density_terms(
    z: Float[Array, " p"], V: Float[Array, "p p"], present: Bool[Array, " p"]
) -> tuple[Float[Array, ""], Float[Array, ""], Int[Array, ""]]:
    """The arguments of `log_density` for the channels that are `present`. One without variance does not count."""
    L, d = ldl(jnp.where(present[:, None] & present, V, 0))
    independent_errors = substitute(L, jnp.where(present, z, 0)[:, None])[:, 0]
    counted = d != 0
    return dot(independent_errors**2, reciprocal(d, counted)), jnp.log(jnp.where(counted, d, 1)).sum(), counted.sum()


@jax.jit
def condition(
    prior: Belief, measurement: Affine, innovation: Float[Array, " p"], observed: Bool[Array, " p"]
) -> Update:
    """Condition on the observed channels of a measurement, which is given around the prior's `mean`."""
    seen = masked(measurement, observed)
    z = jnp.where(observed, innovation, 0)
    p, n = measurement.matrix.shape

    def proper() -> Update:
        # The derivative in closed form needs V⁻¹, which for many outputs would cost more than the update itself.
        closed = not isinstance(prior.spread, Factor) and p <= max(n, SMALL)
        update = (_sweep_with_jvp if closed else _sweep)(Belief(prior.mean, prior.spread), seen, z)
        return update._replace(belief=prior._replace(mean=update.belief.mean, spread=update.belief.spread))

    def diffuse() -> Update:
        update = _sweep(prior, seen, z)
        return update._replace(belief=folded(update.belief, prior, measurement, observed))

    if prior.diffuse is None:
        return proper()
    # Recomputed for a gradient, so that the many steps that do not come here store nothing for it.
    return jax.lax.cond(anywhere(prior.is_diffuse), jax.checkpoint(diffuse, prevent_cse=False), proper)


def _sweep(prior: Belief, measurement: Affine, z: Float[Array, " p"]) -> Update:
    p, n = measurement.matrix.shape

    def absorb(carry: tuple[Update, Any, Array], channel: Channel) -> tuple[Any, None]:
        (belief, gain, precision, log_likelihood), equations, noisy = carry
        mixture = channel.mixture - dot(channel.h, gain)
        belief, equations, k, weight, term = _scalar_update(belief, equations, channel, mixture)
        precision += weight * outer(mixture, mixture)
        update = Update(belief, gain + outer(k, mixture), precision, log_likelihood + term)
        return (update, equations, noisy + k**2 * channel.r), None

    # The sweep works on x − x̂, so that a large mean costs no digits.
    initial = Update(prior._replace(mean=jnp.zeros(n)), jnp.zeros((n, p)), jnp.zeros((p, p)), jnp.zeros(()))
    equations = None if prior.evidence is None else Equations.of(prior.evidence, p)
    channels, exact = independent(prior, measurement, z)
    (update, equations, noisy), _ = sweep(absorb, (initial, equations, jnp.zeros(n)), channels)
    # Only inside a fused loop does a branch cost less than the work that it skips.
    pinned = functools.partial(_pinned, update.belief, prior, noisy, exact)
    cov = jax.lax.cond(exact, pinned, lambda: update.belief.spread) if n <= SMALL else pinned()
    belief = update.belief._replace(mean=prior.mean + update.belief.mean, spread=cov)
    if equations is None:
        return update._replace(belief=belief)
    belief, gain, term = equations.solved(belief)
    return Update(belief, update.gain + gain, update.precision, update.log_likelihood + term)


def _scalar_update(
    belief: Belief, equations: Equations | None, channel: Channel, mixture: Float[Array, " p"]
) -> tuple[Belief, Equations | None, Array, Array, Array]:
    """The new belief and equations, the gain, the reciprocal of the innovation variance and the log-likelihood."""
    h, r = channel.h, channel.r
    _, cov, diffuse, _ = belief
    error = channel.innovation - dot(h, belief.mean)
    if isinstance(cov, Factor):
        projected = dot(h, cov.L)
        cross = dot(cov.L, cov.d * projected)
        variance = dot(cov.d, projected**2) + r
    else:
        cross = dot(cov, h)
        variance = dot(h, cross) + r
    informative = ~((r == 0) & (variance <= channel.least_variance))
    weight = reciprocal(variance, informative)
    k = cross * weight
    distance = error**2 * weight

    if diffuse is not None:
        # A noisy channel adds to the evidence, if the belief keeps any. Otherwise it determines one direction of δ.
        exposure = Exposure.of(h, diffuse, determining=True if equations is None else ~informative)
        k, diffuse = exposure.applied(k, diffuse)
        variance = jnp.where(exposure.determines, exposure.size, variance)
        weight = jnp.where(exposure.determines, 0, weight)
        informative |= exposure.determines
        distance = jnp.where(exposure.determines, 0, distance)
        if equations is not None:
            equations = equations.extended(exposure, channel, error, mixture, weight)
            distance = 0 * distance  # The equations account for it.

    # A noise-free channel that measures what is already known exactly removes the rounding error from the covariance in
    # that direction. It would otherwise pile up and pass for a variance.
    along = jnp.where(informative, k, channel.clearing)
    if isinstance(cov, Factor):
        cov = compress(Factor(cov.L - outer(along, projected), cov.d), Factor(k[:, None], r[None]))
    else:
        half = cov - outer(along, cross)
        cov = symmetric_by_construction(half - outer(dot(half, h) - r * k, along))

    density = log_density(distance, jnp.log(jnp.where(informative, variance, 1)), 1)
    # Data that contradict a certainty are impossible; otherwise a fit could win by setting all noise to zero.
    certain = jnp.where(jnp.abs(error) > channel.largest_error, -jnp.inf, 0)
    belief = Belief(belief.mean + k * error, cov, diffuse, belief.evidence)
    return belief, equations, k, weight, jnp.where(informative, density, certain)


def _pinned(posterior: Belief, prior: Belief, noisy: Float[Array, " n"], exact: Bool[Array, ""]) -> Array | Factor:
    """A state that noise-free channels have fixed gets the variance zero, in place of what rounding left of it."""
    least = certain_below(prior) * prior.variances
    fixed = exact & (posterior.variances < least) & (noisy <= certain_below(prior) * least)
    cov = posterior.spread
    if isinstance(cov, Factor):
        return cov._replace(L=zeroed(cov.L, fixed[:, None] & (cov.d > 0)))
    return zeroed(cov, fixed[:, None] | fixed)


_sweep_with_jvp = jax.custom_jvp(jax.jit(_sweep))


@_sweep_with_jvp.defjvp
@standard_promotion
def _sweep_jvp(primals: tuple[Belief, Affine, Array], tangents: tuple[Belief, Affine, Array]) -> tuple[Update, Update]:
    """The derivative of the update in closed form. JAX transposes it for gradients and nests it for Hessians."""
    _, (_, C, _), z = primals
    change, (_, dC, dR), dz = tangents
    update = jax.tree.map(lambda leaf: checkpoint_name(leaf, KEPT), _sweep_with_jvp(*primals))
    P, K, precision = update.belief.P, update.gain, update.precision
    dP = change.P
    dR = symmetric(as_matrix(dR, len(z)))
    w = dot(precision, z)
    shift = dot(K, z)

    seen = dot(C, dP)
    dV = dot(seen, C.T) + dR  # without the share of dC, which the posterior expresses better
    # As in Joseph's form, I − KC acts on one side after the other. Multiplied out, a wide P would cancel all digits.
    half = dP - dot(K, seen)
    turned = dot(P, dC.T)
    unexplained = dot(half, C.T) + turned - dot(K, dR)
    moved = dz - dot(dC, shift)
    d_mean = change.mean + dot(unexplained, w) + dot(K, moved)
    d_cov = symmetric(half - dot(unexplained + turned, K.T))
    d_log_likelihood = ((outer(w, w) - precision) * dV).sum() / 2 - dot(w, moved) - (K.T * dC).sum()
    d_gain = dot(unexplained, precision) - dot(K, dot(dC, K))
    d_precision = -symmetric(dot(precision, dot(dV, precision) + 2 * dot(dC, K)))
    return update, Update(Belief(d_mean, d_cov), d_gain, d_precision, d_log_likelihood)
