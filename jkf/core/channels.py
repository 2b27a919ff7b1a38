"""A measurement as independent scalar channels, of which some may be missing and some free of noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import Factor, dot, inverse, ldl, reciprocal, substitute, symmetric
from jkf.core.gaussian import Affine, Belief
from jkf.core.tolerances import CERTAIN, HALF_THE_DIGITS, smallest_normal
from jkf.runtime.jit.tracing import anywhere


class Channel(NamedTuple):
    """One independent output, `innovation = h (x − x̂) + noise of variance r`."""

    number: Int[Array, ""]
    innovation: Float[Array, ""]
    h: Float[Array, " n"]
    r: Float[Array, ""]
    mixture: Float[Array, " p"]  # of the original outputs
    least_variance: Float[Array, ""]  # up to which a noise-free channel only repeats what is known
    largest_error: Float[Array, ""]  # that rounding explains in such a channel
    clearing: Float[Array, " n"]  # a gain that projects along h


def masked(measurement: Affine, observed: Bool[Array, " p"]) -> Affine:
    """The measurement with its missing channels made into `0 = 0`, which tells nothing."""
    _, H, R = measurement
    # A factorisation reads one triangle, which would make the gradient in R unsymmetric.
    R = jnp.where(observed, R, 0) if R.ndim == 1 else jnp.where(observed[:, None] & observed, symmetric(R), 0)
    return Affine(measurement.mean, jnp.where(observed[:, None], H, 0), R)


def weighted_matrix(measurement: Affine, observed: Bool[Array, " p"]) -> Float[Array, "n p"]:
    """`Cᵀ R⁻¹` for the observed channels."""
    _, C, R = masked(measurement, observed)
    return C.T * reciprocal(R, R > 0) if R.ndim == 1 else dot(C.T, inverse(R))


def certain_below(belief: Belief) -> float:
    """The share of its terms below which a variance is zero. Factors keep twice the digits."""
    return CERTAIN() ** (2 if isinstance(belief.spread, Factor) else 1)


def independent(prior: Belief, measurement: Affine, z: Float[Array, " p"]) -> tuple[Channel, Bool[Array, ""]]:
    """The channels of a masked measurement, stacked, and whether any that is observed is free of noise."""
    predicted, H, R = measurement
    mixture = jnp.eye(len(z))
    terms = jnp.abs(H)
    sizes = jnp.abs(predicted) + dot(terms, jnp.abs(prior.mean)) + jnp.abs(z)
    if R.ndim == 2:
        L, R = ldl(R)
        mixture = substitute(L, mixture)
        terms, sizes = dot(jnp.abs(mixture), terms), dot(jnp.abs(mixture), sizes)
        z, H = dot(mixture, z), dot(mixture, H)
    variances = prior.variances
    gross, net = dot(terms**2, variances), dot(H**2, variances)
    clearing = H * variances * reciprocal(net, net > HALF_THE_DIGITS() * gross + smallest_normal())[:, None]
    least_variance = certain_below(prior) * gross + smallest_normal()
    bounds = jax.lax.stop_gradient((least_variance, HALF_THE_DIGITS() * sizes, clearing))
    return Channel(jnp.arange(len(z)), z, H, R, mixture, *bounds), anywhere(((R == 0)[:, None] & (H != 0)).any())
