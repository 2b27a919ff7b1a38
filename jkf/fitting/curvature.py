"""What the Hessian says about a point: how far the minimum is, and which parameters the data fix."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import diagonal, dot, outer, reciprocal, rounding, symmetric


class Curvature(NamedTuple):
    """The Hessian in its principal axes, after scaling its diagonal to one so that units do not matter."""

    grad: Float[Array, " size"]
    scale: Float[Array, " size"]
    values: Float[Array, " size"]
    axes: Float[Array, "size size"]
    flat_below: Float[Array, ""]
    on_bound: Bool[Array, " size"]

    @property
    def flat(self) -> Bool[Array, " size"]:
        return self.values <= self.flat_below

    @property
    def saddle(self) -> Bool[Array, ""]:
        return self.values[0] < -self.flat_below

    def whitening(self) -> Float[Array, "size size"]:
        """Coordinates in which the Hessian is the identity, up to signs."""
        return self.scale[:, None] * self.axes / jnp.sqrt(jnp.maximum(jnp.abs(self.values), self.flat_below))

    def decrement(self) -> Float[Array, ""]:
        """The decrease that a Newton step promises."""
        return (dot(self.grad, self.whitening()) ** 2).sum() / 2

    def newton_step(self) -> Float[Array, " size"]:
        return -dot(self.whitening(), dot(self.grad, self.whitening()))


def curvature_at(
    value_and_grad: Callable[[Array], tuple[Array, Array]], theta: Float[Array, " size"], logarithmic: np.ndarray
) -> Curvature:
    # One column at a time: a batch of tangents would push the filter's loop out of its fused kernel.
    grads, columns = jax.lax.map(lambda v: jax.jvp(lambda x: value_and_grad(x)[1], (theta,), (v,)), jnp.eye(len(theta)))
    grad, H = grads[0], symmetric(columns)
    own = diagonal(H)
    # Towards a bound the objective levels off like an exponential, whose slope and curvature vanish together.
    levelling = logarithmic & (jnp.abs(grad) > 0.3 * jnp.abs(own))
    on_bound = levelling & (own > 0)
    scale = jax.lax.rsqrt(jnp.where(own != 0, jnp.abs(own), 1))
    correlation = jnp.where(on_bound[:, None] | on_bound, jnp.eye(len(theta)), H * outer(scale, scale))
    values, axes = jnp.linalg.eigh(correlation)
    # Beside a curved ridge the flat direction has a curvature of the order of the distance to the ridge.
    distance = jnp.where(
        levelling, 0, jnp.abs(grad) * scale**2 / jnp.where(logarithmic, 1, jnp.maximum(jnp.abs(theta), 1))
    )
    flat_below = jnp.maximum(jnp.minimum(10 * distance.max(), 1e-3), rounding() ** 0.6)
    return Curvature(grad, scale, values, axes, flat_below, on_bound)


class Uncertainty(NamedTuple):
    """For each entry of the parameters, in the user's units. `cov` is NaN where it would mislead."""

    cov: Float[Array, "entries entries"]
    on_bound: Bool[Array, " entries"]
    unidentified: Bool[Array, " entries"]


def uncertainty(
    curvature: Curvature, jacobian: Float[Array, "entries size"], scores: Float[Array, "size size"] | None
) -> Uncertainty:
    """The inverse observed information, or with the outer product of the `scores` the sandwich (White, 1982)."""
    directions = jnp.where(curvature.on_bound, 0, curvature.scale)[:, None] * curvature.axes
    inverse = (directions * reciprocal(curvature.values, ~curvature.flat)) @ directions.T
    cov = jacobian @ (inverse if scores is None else inverse @ scores @ inverse) @ jacobian.T
    loadings = (jacobian @ directions) ** 2
    on_bound = ((jacobian != 0) & curvature.on_bound).any(1)
    unidentified = ~on_bound & (jnp.where(curvature.flat, loadings, 0).sum(1) > 1e-5 * loadings.sum(1))
    void = on_bound | unidentified
    return Uncertainty(jnp.where(void[:, None] | void, jnp.nan, cov), on_bound, unidentified)
