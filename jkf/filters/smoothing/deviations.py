"""The deviations from a filter's predictions, which follow a linear model on vectors whatever the states are."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import dot, sandwich
from jkf.core.gaussian import Affine
from jkf.models.base import Model
from jkf.models.manifolds.base import Manifold
from jkf.runtime.data.record import Sample


class Deviations(Model):
    """Each sample's `entries` hold its transition and its measurement."""

    linear: ClassVar[bool] = True

    def prior(self) -> None:
        return None

    def move(self, x: Float[Array, " n"], sample: Any, following: Sample) -> Affine:
        return sample.entries["move"].shifted(x)

    def measure(self, x: Float[Array, " n"], sample: Any) -> Affine:
        return sample.entries["measure"].shifted(x)


def on_manifold(
    manifold: Manifold,
    predicted: Float[Array, "T size"],
    mean: Float[Array, "T dim"],
    cov: Float[Array, "T dim dim"],
    lag_cov: Float[Array, "T dim dim"] | None,
) -> tuple[Array, Array, Array | None]:
    """The moments of the deviations as states, and as covariances of the errors around those."""
    G = jax.vmap(manifold.reset_jacobian)(predicted, mean)
    if lag_cov is not None:
        lag_cov = jax.vmap(lambda later, lag, now: dot(dot(later, lag), now.T))(jnp.roll(G, -1, 0), lag_cov, G)
    return jax.vmap(manifold.plus)(predicted, mean), jax.vmap(sandwich)(G, cov), lag_cov
