"""Gaussians, and what a noisy affine map does to them."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import Factor, as_matrix, compress, dot, ldl, rounding, symmetric
from jkf.runtime.arrays import Numbers, covariance, vector


class Gaussian(eqx.Module):
    """A normal distribution. `cov` is a scalar (times the identity), a diagonal or a matrix, and may be singular."""

    mean: Float[Array, " n"]
    cov: Float[Array, "n n"]

    def __init__(self, mean: Numbers, cov: Numbers):
        self.mean = vector("mean", mean, None, "state")
        self.cov = covariance("cov", cov, len(self.mean), varying=False, dense=True)


class Belief(NamedTuple):
    """What a filter knows of the state: the limit of `N(mean, spread + κ diffuse diffuseᵀ)` as κ grows."""

    mean: Float[Array, " n"]
    spread: Float[Array, "n n"] | Factor
    diffuse: Float[Array, "n m"] | None = None

    @property
    def P(self) -> Float[Array, "n n"]:
        """The finite part of the covariance."""
        return self.spread.dense() if isinstance(self.spread, Factor) else symmetric(self.spread)

    @property
    def is_diffuse(self) -> Bool[Array, ""]:
        return jnp.zeros((), bool) if self.diffuse is None else (self.diffuse != 0).any()

    @property
    def cov(self) -> Float[Array, "n n"]:
        """The covariance, infinite where the state is still diffuse."""
        if self.diffuse is None:
            return self.P
        unbounded = exact_dot(self.diffuse, self.diffuse.T)
        return jnp.where(unbounded == 0, self.P, jnp.where(unbounded > 0, jnp.inf, -jnp.inf))


class Affine(NamedTuple):
    """The map `x ↦ mean + matrix (x − x̂) + noise` around a point x̂: one transition or one measurement.

    `noise` is a covariance: a matrix, or a vector where the channels are independent.
    """

    mean: Float[Array, " p"]
    matrix: Float[Array, "p n"]
    noise: Float[Array, "p p"] | Float[Array, " p"]

    def shifted(self, offset: Float[Array, " n"]) -> "Affine":
        """The same map around `x̂ + offset`."""
        return self._replace(mean=self.mean + dot(self.matrix, offset))

    def noise_factor(self) -> Factor:
        return ldl(self.noise) if self.noise.ndim == 2 else Factor(jnp.eye(len(self.noise)), self.noise)

    def draw(self, normal: Float[Array, " p"]) -> Float[Array, " p"]:
        """A random image of x̂, made from standard normal numbers."""
        return self.mean + dot(self.noise_factor().root(), normal)


def propagate(belief: Belief, affine: Affine) -> Belief:
    """The belief about the image of the state under a map around its mean: `P ↦ A P Aᵀ + Q`."""
    A, spread = affine.matrix, belief.spread
    if isinstance(spread, Factor):
        spread = compress(Factor(dot(A, spread.L), spread.d), affine.noise_factor())
    else:
        spread = symmetric(dot(dot(A, spread), A.T) + as_matrix(affine.noise, len(A)))
    return Belief(affine.mean, spread, None if belief.diffuse is None else exact_dot(A, belief.diffuse))


def exact_dot(a: Float[Array, "..."], b: Float[Array, "..."]) -> Float[Array, "..."]:
    """`a @ b`, in which an entry that cancels down to rounding error is exactly zero.

    Whether a direction is diffuse is a yes-or-no question. Asking it entry by entry, against the
    terms of the sum, keeps the answer independent of the units.
    """
    product = dot(a, b)
    cancelled = jnp.abs(product) <= rounding() ** 0.75 * dot(jnp.abs(a), jnp.abs(b))
    return product - jax.lax.stop_gradient(jnp.where(cancelled, product, 0))
