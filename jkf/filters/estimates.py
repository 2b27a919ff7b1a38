"""The base of the results that hold estimates of a state, which may lie on a manifold."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import sandwich
from jkf.models.base import Model
from jkf.models.manifolds.base import Manifold
from jkf.runtime.data.frames import Tabular
from jkf.runtime.jit.modules import Packed


class StateEstimates(Tabular):
    """On a manifold, a frame or a plot shows the stored numbers, with the variances that the errors give them."""

    _manifold: Packed | None = eqx.field(default=None, repr=False, kw_only=True)

    def _find_manifold(self) -> Manifold | None:
        return None if self._manifold is None else self._manifold.unpack()

    def _name_states(self) -> list[str] | None:
        manifold = self._find_manifold()
        return None if manifold is None else manifold.name_stored("x")

    def _stored_cov(self, mean: Float[Array, "T size"], cov: Float[Array, "T dim dim"]) -> Float[Any, "T size size"]:
        return cov if self._manifold is None else np.asarray(_in_stored_numbers(self._manifold, mean, cov))


def manifold_of(model: Model | None) -> Packed | None:
    """In the form in which a result keeps it."""
    manifold = None if model is None else model.find_manifold()
    return None if manifold is None else Packed(manifold)


@jax.jit
def _in_stored_numbers(manifold: Packed, mean: Float[Array, "T size"], cov: Float[Array, "T dim dim"]) -> Array:
    return jax.vmap(lambda x, P: sandwich(manifold.unpack().stored_jacobian(x), P))(mean, cov)
