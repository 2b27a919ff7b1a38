"""What a filter asks of a space of states: `plus` and `minus`, and the derivatives that follow from them.

A state `x` is `size` stored numbers. Its error `e` has `dim` entries, and the true state is `plus(x, e)`. Every
Jacobian and covariance is over errors.

References:
    Hertzberg, Wagner, Frese and Schröder (2013); Solà (2017).
"""

import abc
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, dot, sandwich
from jkf.core.gaussian import Affine, Belief, propagate
from jkf.runtime.data.arrays import SLACK, shape_error, whole
from jkf.runtime.jit.modules import Module, check_field_names
from jkf.runtime.jit.tracing import is_traced, tracing


class Manifold(Module):
    """A space of states, as an equinox module. A subclass sets `size` and `dim`, and writes `plus` and `minus`.

    Both take one state. They must undo each other, and have finite derivatives where the error is zero.

    Attributes:
        size: how many numbers store a state.
        dim: how many entries its error has.
    """

    if TYPE_CHECKING:  # A subclass may make each a class variable, a field or a property.

        @property
        def size(self) -> int: ...

        @property
        def dim(self) -> int: ...

    else:
        size: eqx.AbstractVar[int]
        dim: eqx.AbstractVar[int]

    def __check_init__(self) -> None:
        check_field_names(self, Manifold)

    @abc.abstractmethod
    def plus(self, x: Float[Array, " size"], delta: Float[Array, " dim"]) -> Float[Array, " size"]:
        """Return the state that is the error `delta` away from `x`."""

    @abc.abstractmethod
    def minus(self, x: Float[Array, " size"], other: Float[Array, " size"]) -> Float[Array, " dim"]:
        """Return the error `delta` for which `plus(other, delta)` is `x`."""

    # The rest is not public. It follows from those two, and jkf's own manifolds override some of it in closed form.

    def to_stored(self, x: Float[Array, " size"], delta: Float[Array, " dim"]) -> Float[Array, " size"]:
        """The change in the stored numbers that a small error makes, to first order."""
        return jax.jvp(lambda e: self.plus(x, e), (jnp.zeros_like(delta),), (delta,))[1]

    def to_error(self, x: Float[Array, " size"], change: Float[Array, " size"]) -> Float[Array, " dim"]:
        """The error that a small change in the stored numbers makes, to first order."""
        return jax.jvp(lambda moved: self.minus(moved, x), (x,), (change,))[1]

    def stored_jacobian(self, x: Float[Array, " size"]) -> Float[Array, "size dim"]:
        """The matrix of `to_stored`."""
        return jax.vmap(lambda delta: self.to_stored(x, delta), out_axes=1)(jnp.eye(self.dim))

    def error_jacobian(self, x: Float[Array, " size"], jacobian: Float[Array, "size m"]) -> Float[Array, "dim m"]:
        """The Jacobian of a state's error, from that of its stored numbers."""
        return jax.vmap(lambda change: self.to_error(x, change), 1, 1)(jacobian)

    def normalised(self, x: Float[Array, " size"]) -> Float[Array, " size"]:
        """A state put back on the manifold, from which rounding or a solver has taken it."""
        return self.plus(x, jnp.zeros(self.dim))

    def reset_jacobian(self, x: Float[Array, " size"], delta: Float[Array, " dim"]) -> Float[Array, "dim dim"]:
        """The `G` by which the error `delta + e` around `x` becomes the error `G e` around `plus(x, delta)`."""
        return self.error_jacobian(self.plus(x, delta), jax.jacfwd(lambda e: self.plus(x, e))(delta))

    def error_drift(self, x: Float[Array, " size"], rate: Float[Array, " dim"]) -> Float[Array, "dim dim"]:
        """The `A` in `e' = A e`, if the state and its estimate both move at this rate."""

        def error_rate(e: Array) -> Array:
            def later_error(move: Array) -> Array:
                return self.minus(self.plus(self.plus(x, e), move), self.plus(x, move))

            return jax.jvp(later_error, (jnp.zeros_like(rate),), (rate,))[1]

        return jax.jacfwd(error_rate)(jnp.zeros(self.dim))

    def reset(self, x: Float[Array, " size"], errors: Belief) -> Belief:
        """A belief about the error around `x`, as a belief about the state, whose error has the mean zero."""
        G = self.reset_jacobian(x, errors.mean)
        return propagate(errors, Affine(self.plus(x, errors.mean), G, jnp.zeros(self.dim)))

    def shift_mean(self, transition: Affine, delta: Float[Array, " dim"]) -> Affine:
        """A map onto states, with this error added to its mean."""
        mean, A, Q = transition
        G = self.reset_jacobian(mean, delta)
        return Affine(self.plus(mean, delta), dot(G, A), sandwich(G, as_matrix(Q, self.dim)))

    def check_states(self, name: str, x: Float[np.ndarray, "... size"]) -> None:
        """Refuse concrete numbers that are no states. NaN passes."""

    def name_stored(self, name: str) -> list[str]:
        return _numbered(name, self.size)

    def name_errors(self, name: str) -> list[str]:
        return _numbered(name, self.dim)


def _numbered(name: str, count: int) -> list[str]:
    return [name] if count == 1 else [f"{name}[{i}]" for i in range(count)]


class Reals(Manifold):
    """Ordinary vectors."""

    entries: int = eqx.field(static=True)

    @property
    def size(self) -> int:
        return self.entries

    @property
    def dim(self) -> int:
        return self.entries

    def plus(self, x: Array, delta: Array) -> Array:
        return x + delta

    def minus(self, x: Array, other: Array) -> Array:
        return x - other

    def to_stored(self, x: Array, delta: Array) -> Array:
        return delta

    def to_error(self, x: Array, change: Array) -> Array:
        return change

    def error_jacobian(self, x: Array, jacobian: Array) -> Array:
        return jacobian

    def normalised(self, x: Array) -> Array:
        return x

    def reset_jacobian(self, x: Array, delta: Array) -> Array:
        return jnp.eye(self.dim)

    def reset(self, x: Array, errors: Belief) -> Belief:
        return errors._replace(mean=self.plus(x, errors.mean))

    def shift_mean(self, transition: Affine, delta: Array) -> Affine:
        return transition._replace(mean=self.plus(transition.mean, delta))

    def error_drift(self, x: Array, rate: Array) -> Array:
        return jnp.zeros((self.dim, self.dim))


def checked_manifold(name: str, manifold: Any) -> Manifold:
    if isinstance(manifold, type) and issubclass(manifold, Manifold):
        raise TypeError(f"{name} is the class {manifold.__name__}. Pass an instance: {manifold.__name__}().")
    if not isinstance(manifold, Manifold):
        raise TypeError(f"{name} must be a manifold, such as jkf.SO3() or jkf.Product(...), but is {manifold!r}.")
    whole(f"{name}.size", manifold.size, whole(f"{name}.dim", manifold.dim, 1))
    return manifold


def check_operations(manifold: Manifold, x: Float[Array, " size"]) -> None:
    """Refuse a manifold whose `plus` and `minus` have the wrong shapes, or do not undo each other at this state."""
    zero = np.zeros(manifold.dim, x.dtype)
    moved = jax.eval_shape(lambda x, delta: manifold.plus(x, delta), x, zero)
    if moved.shape != x.shape:
        raise shape_error("what manifold.plus returns", moved.shape, x.shape, "return a state, of `size` numbers")
    error = jax.eval_shape(lambda x: manifold.minus(x, x), x)
    if error.shape != zero.shape:
        raise shape_error("what manifold.minus returns", error.shape, zero.shape, "return an error, of `dim` numbers")
    if is_traced((manifold, x)) or tracing():
        return
    identity = np.asarray(jax.jit(jax.jacfwd(lambda e: manifold.minus(manifold.plus(x, e), x)))(zero))
    if not np.isfinite(identity).all():
        raise ValueError(
            "manifold has no finite derivative at the error zero, where a filter needs one. Guard each norm, root "
            "and division in plus and minus with jnp.where, and use a series near zero."
        )
    if np.abs(identity - np.eye(manifold.dim)).max() > 100 * SLACK:
        raise ValueError(
            "manifold.minus does not undo manifold.plus at initial's mean. Make minus(plus(x, delta), x) equal delta."
        )
