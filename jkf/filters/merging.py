"""Several weighted estimates of a state as one, also where the states wrap around or lie on a manifold."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import Factor, compress, dot, ldl, sandwich
from jkf.core.gaussian import Belief
from jkf.core.mixture import average, merge
from jkf.models.base import Model, space_of

Weights = Float[Array, " cases"]


def merge_moments(
    model: Model, weights: Weights, means: Float[Array, "cases size"], covs: Float[Array, "cases dim dim"] | None = None
) -> tuple[Float[Array, " size"], Float[Array, "dim dim"]]:
    """The mean and the covariance of a mixture of Gaussians, or without `covs` of weighted points."""
    if _is_flat(model):
        return merge(weights, means, covs)
    centre, errors = _errors_around_centre(model, weights, means)
    if covs is not None:
        covs = jax.vmap(lambda mean, cov: sandwich(transport(model, mean, centre), cov))(means, covs)
    return space_of(model, centre).reset(centre, Belief(*merge(weights, errors, covs))).moments()


def merge_beliefs(model: Model, weights: Weights, beliefs: Sequence[Belief], factored: bool) -> Belief:
    """The same for beliefs that are not diffuse. If `factored`, no covariance is multiplied out."""
    means = jnp.stack([belief.mean for belief in beliefs])
    if not factored:
        return Belief(*merge_moments(model, weights, means, jnp.stack([belief.P for belief in beliefs])))
    centre, errors = _errors_around_centre(model, weights, means)
    mean_error = average(weights, errors)
    terms = [Factor((errors - mean_error).T, weights)]
    for weight, (mean, spread, *_) in zip(weights, beliefs, strict=True):
        L, d = spread if isinstance(spread, Factor) else ldl(spread)
        terms.append(Factor(dot(transport(model, mean, centre), L), weight * d))
    return space_of(model, centre).reset(centre, Belief(mean_error, compress(*terms)))


def _is_flat(model: Model) -> bool:
    return model.find_manifold() is None and model.find_state_residual() is None


def _errors_around_centre(model: Model, weights: Weights, points: Float[Array, "cases size"]) -> tuple[Array, Array]:
    """A state near the mean of the points, and their errors around it. It is found from the heaviest point."""
    errors_around = jax.vmap(model.state_difference, (0, None))
    is_heaviest = jnp.arange(len(weights)) == jnp.argmax(weights)
    heaviest = jnp.where(is_heaviest[:, None], points, 0).sum(0)
    centre = space_of(model, heaviest).plus(heaviest, average(weights, errors_around(points, heaviest)))
    return centre, errors_around(points, centre)


def transport(model: Model, x: Float[Array, " size"], centre: Float[Array, " size"]) -> Float[Array, "dim dim"]:
    """The matrix that turns an error around `x` into one around `centre`."""
    space = space_of(model, x)
    return jax.jacfwd(lambda error: space.minus(space.plus(x, error), centre))(jnp.zeros(space.dim))
