"""Ready-made sets in which a recursive estimator keeps its parameters. The tests stay fused: no eigenvalues."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import diagonal, dot, inverse, sandwich
from jkf.core.gaussian import Affine
from jkf.core.tolerances import ROUNDING


def _decays(A: Float[Array, "n n"]) -> Bool[Array, ""]:
    return jnp.abs(jax.lax.fori_loop(0, 24, lambda _, power: dot(power, power), A)).max() < ROUNDING()


def _hidden_modes_decay(A: Float[Array, "n n"], seen: Float[Array, "n n"]) -> Bool[Array, ""]:
    """Whether `A` is stable on the null space of its observability Gramian."""
    gramian = jax.lax.fori_loop(1, len(A), lambda _, later: seen + sandwich(A.T, later), seen)
    return _decays(dot(A, jnp.eye(len(A)) - dot(inverse(gramian), gramian)))


def stable(free: Affine, informed: Affine, measurement: Affine) -> Bool[Array, ""]:
    """`free` is the transition without a measurement, and `informed` the one after it. They differ through `S`."""
    return _decays(free.matrix)


def detectable_and_stabilizable(free: Affine, informed: Affine, measurement: Affine) -> Bool[Array, ""]:
    """Ljung's set, in which the steady filter exists and is stable."""
    C, driven = measurement.matrix, diagonal(informed.noise) > ROUNDING() * diagonal(free.noise)
    Q = jnp.where(driven[:, None] & driven, informed.noise, 0)
    return _hidden_modes_decay(free.matrix, dot(C.T, C)) & _hidden_modes_decay(informed.matrix.T, Q)


TESTS = {"stable": stable, "detectable_stabilizable": detectable_and_stabilizable}
