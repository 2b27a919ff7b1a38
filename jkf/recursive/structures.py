"""The forms that ISW-QO may give `Q`, each with coordinates in which to search near a previous value.

The coordinates are square roots, in which zero is an ordinary point. Their slope vanishes there, so each search
starts no lower than a floor. The floor and the step sizes come from `sensitivity`, the information that one
sample holds about each noise, and so they follow the units of the problem.
"""

import abc
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import Factor, as_matrix, diagonal, dot, ldl, reciprocal, root
from jkf.runtime.arrays import Numbers, choice, is_traced, refuse, shape_error, vector
from jkf.runtime.packed import Packed

_FLOOR = 1e-4  # of the variance that shows in one sample as strongly as the measurement noise
_STRIDE = 0.2  # the first trial step, as a share of a standard deviation

Chart = tuple[int, Callable[[Array], Array]]
"""The number of coordinates, and the weights at each point. The search starts at zero."""


class Structure(eqx.Module):
    @abc.abstractmethod
    def weights_of(self, Q: Float[Array, "q q"]) -> Array:
        """The weights from which the first search starts."""

    @abc.abstractmethod
    def covariance(self, weights: Array, size: int) -> Float[Array, "q q"]: ...

    @abc.abstractmethod
    def chart(self, weights: Array, sensitivity: Float[Array, "q q"]) -> Chart: ...


class Weighted(Structure):
    """`Q` as a function of non-negative weights that act like variances."""

    form: str = eqx.field(static=True)
    function: Packed | None = None
    start: Array | None = None

    def weights_of(self, Q: Float[Array, "q q"]) -> Array:
        if self.start is not None:
            return self.start
        variances = diagonal(jnp.atleast_2d(Q))
        return variances.mean(keepdims=True) if self.form == "scalar" else variances

    def covariance(self, weights: Array, size: int) -> Float[Array, "q q"]:
        if self.function is None:
            return as_matrix(weights, size)
        Q = jnp.asarray(self.function(weights))
        if Q.shape not in ((), (size,), (size, size)):
            raise shape_error("what structure returns", Q.shape, (size, size), "return Q, or its diagonal")
        return as_matrix(Q, size)

    def chart(self, weights: Array, sensitivity: Float[Array, "q q"]) -> Chart:
        seen = jax.grad(lambda w: (self.covariance(w, len(sensitivity)) * sensitivity).sum())(weights)
        floor = _FLOOR * reciprocal(seen, seen > 0)
        start = jnp.maximum(weights, floor)
        return len(weights), lambda theta: (root(start) + _STRIDE * root(start + 100 * floor) * theta) ** 2


class Full(Structure):
    """Any positive semidefinite `Q`, as a lower triangular factor."""

    def weights_of(self, Q: Float[Array, "q q"]) -> Array:
        return Q

    def covariance(self, weights: Array, size: int) -> Float[Array, "q q"]:
        return weights

    def chart(self, weights: Array, sensitivity: Float[Array, "q q"]) -> Chart:
        size, seen = len(weights), diagonal(sensitivity)
        floor = as_matrix(_FLOOR * reciprocal(seen, seen > 0), size)
        start, stride = ldl(weights + floor).root(), _STRIDE * ldl(weights + 100 * floor).root()
        places = np.eye(size**2)[np.tri(size, dtype=bool).ravel()]

        def at(theta: Array) -> Array:
            return Factor(
                start + dot(stride, dot(theta, jnp.asarray(places)).reshape(size, size)), jnp.ones(size)
            ).dense()

        return len(places), at


def structure_of(structure: str | Callable[[Array], Array], weights: Numbers) -> Structure:
    if callable(structure) != (weights is not None):
        raise ValueError("weights goes with a function as structure: give both, the function and its starting weights.")
    if callable(structure):
        start = vector("weights", weights, None, "weight")
        if not is_traced(start):
            refuse(
                "weights",
                np.asarray(start) < 0,
                np.asarray(start),
                "a weight acts like a variance; start at zero or above",
            )
        return Weighted("custom", Packed(structure), start)
    form = choice("structure, unless it is a function,", structure, "scalar", "diagonal", "full")
    return Full() if form == "full" else Weighted(form)
