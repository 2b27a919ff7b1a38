"""Fixed points of the covariance recursion, by doubling the number of steps (Anderson and Moore, 1979)."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import dot, rounding, sandwich, symmetric

_DOUBLINGS = 40


def lyapunov(A: Float[Array, "n n"], Q: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """The solution of `P = A P Aᵀ + Q`, or NaN where `A` is not stable."""

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        A, P = carry
        return (dot(A, A), P + sandwich(A, P)), None

    (power, P), _ = jax.lax.scan(double, (A, Q), length=_DOUBLINGS)
    return jnp.where(jnp.abs(power).max() < rounding(), P, jnp.nan)


class RiccatiMap(NamedTuple):
    """The map `P ↦ A (P⁻¹ + information)⁻¹ Aᵀ + Q` that a stretch of filtering applies to a covariance."""

    A: Float[Array, "n n"]
    information: Float[Array, "n n"]
    Q: Float[Array, "n n"]

    def __call__(self, P: Float[Array, "n n"]) -> Float[Array, "n n"]:
        return self.Q + sandwich(self.A, jnp.linalg.solve(jnp.eye(len(P)) + P @ self.information, P))

    def doubled(self) -> "RiccatiMap":
        A, information, Q = self
        closed = jnp.linalg.solve(jnp.eye(len(A)) + Q @ information, A)
        return RiccatiMap(A @ closed, symmetric(information + A.T @ information @ closed), self(Q))

    def limit(self) -> Float[Array, "n n"]:
        """The covariance after very many applications, starting from zero."""
        return jax.lax.fori_loop(0, _DOUBLINGS, lambda _, stretch: stretch.doubled(), self).Q
