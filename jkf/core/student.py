"""Student's t measurement noise, as a Gaussian whose variance is `r / w` for a weight `w` that is Gamma-distributed.

Each channel's weight is integrated out by the trapezoidal rule in `log w`. For a Gaussian prediction that gives the
channel's exact density and the state's exact mean and covariance: those of the ordinary update at an equivalent
noise, widened by the uncertainty of the weight. The approximation is to go on with the Gaussian of those moments.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import Factor, compress, diagonal, dot, ldl, outer, reciprocal, sandwich, substitute, sweep
from jkf.core.channels import masked
from jkf.core.gaussian import Affine, Belief, innovation_moments
from jkf.core.update import Update, log_density

_NODES = 64
_TAIL = 20.0  # the fall of the log-integrand at which its range ends
_STIRLING = 50.0  # from which the series is exact to rounding, where the difference of logarithms is not


class Weights(NamedTuple):
    """What Student's t changes in the ordinary update."""

    noise: Float[Array, "p p"] | Float[Array, " p"]  # the equivalent R
    doubt: Factor  # the covariance that the unknown weights add to the innovations, and the gain to the state
    gain: Float[Array, ""]  # of the log-likelihood, over that of a Gaussian with this noise

    def applied(self, update: Update) -> Update:
        """Correct the ordinary update, which was made with the equivalent noise."""
        cov = update.belief.spread
        added = Factor(dot(update.gain, self.doubt.L), self.doubt.d)
        cov = compress(cov, added) if isinstance(cov, Factor) else cov + added.dense()
        return update._replace(
            belief=update.belief._replace(spread=cov), log_likelihood=update.log_likelihood + self.gain
        )


def stirling_error(a: Float[Array, ""]) -> Float[Array, ""]:
    """`log Γ(a)` less Stirling's approximation of it."""
    small, large = jnp.minimum(a, _STIRLING), jnp.maximum(a, _STIRLING)
    direct = jax.lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small - jnp.log(2 * jnp.pi) / 2
    return jnp.where(a < _STIRLING, direct, (1 / 12 - (1 / 360 - 1 / (1260 * large**2)) / large**2) / large)


def _integrated(z: Array, s: Array, r: Array, dof: Array) -> tuple[Array, Array, Array]:
    """The log-density of `z`, which is `N(0, s)` plus the noise, the noise's equivalent variance, and the added one."""
    a = dof / 2

    def reach(fall: Array | float, a: Array) -> Array:
        return fall / a + jnp.sqrt(2 * fall / a)

    # The range takes in the weight that explains z as noise alone, unless the prior rules that out.
    outlier = jnp.log1p(z**2 / r / (dof + 1)) + reach(_TAIL, a + 0.5)
    low, high = jax.lax.stop_gradient(
        (-jnp.minimum(outlier, reach(_TAIL + z**2 / (s + r) / 2, a)), jnp.log1p(reach(_TAIL, a)))
    )
    x = low + (high - low) * (jnp.arange(_NODES) + 0.5) / _NODES
    noise = r * jnp.exp(-x)
    terms = log_density(z**2 / (s + noise), jnp.log(s + noise), 1) - a * (jnp.expm1(x) - x)
    top = jax.lax.stop_gradient(terms.max())
    shares = jnp.exp(terms - top)
    density = top + jnp.log(shares.sum() * (high - low) / _NODES * jnp.sqrt(a / (2 * jnp.pi))) - stirling_error(a)
    equivalent = (shares * noise / (s + noise)).sum() / (shares / (s + noise)).sum()
    return density, equivalent, (shares * (z * (equivalent - noise) / (s + noise)) ** 2).sum() / shares.sum()


def integrate_weights(
    prior: Belief, measurement: Affine, innovation: Float[Array, " p"], observed: Bool[Array, " p"], dof: Array
) -> Weights:
    """Integrate out the weights. A channel without noise stays Gaussian, and so does one that sees a diffuse state."""
    p = len(innovation)
    R = measurement.noise
    z, V = innovation_moments(prior, measurement._replace(noise=jnp.zeros(p)), innovation)
    usable = observed & ~jnp.isinf(diagonal(V))
    usable &= R.ndim == 1 or (usable == observed).all()
    z = jnp.where(usable, z, 0)
    V = jnp.where(usable[:, None] & usable, V, 0)
    r = masked(measurement, usable).noise
    if R.ndim == 2:
        L, r = ldl(r)
        mixing = substitute(L, jnp.eye(p))
        z, V = dot(mixing, z), sandwich(mixing, V)

    def absorb(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], tuple[Array, ...]]:
        z, V = carry
        here, r, dof = row
        error = dot(here, z)
        cross = dot(V, here)
        s = jnp.maximum(dot(here, cross), 0)
        density, noise, doubt = _integrated(error, s, jnp.where(r > 0, r, 1), dof)
        gain = jnp.where(r > 0, density - log_density(error**2 / (s + noise), jnp.log(s + noise), 1), 0)
        noise = jnp.where(r > 0, noise, 0)
        k = cross * reciprocal(s + noise, s + noise > 0)
        return (z - k * error, V - outer(k, cross)), (noise, jnp.where(r > 0, doubt, 0), gain)

    noises, doubts, gains = sweep(absorb, (z, V), (jnp.eye(p), r, jnp.broadcast_to(dof, p)))[1]
    if R.ndim == 1:
        return Weights(jnp.where(usable, noises, R), Factor(jnp.eye(p), doubts), gains.sum())
    return Weights(jnp.where(usable.any(), Factor(L, noises).dense(), R), Factor(L, doubts), gains.sum())
