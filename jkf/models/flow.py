"""From a differential equation to the transition over one interval.

With the rate `f`, its Jacobian `A` and the density `N` of its noise, the mean, the Jacobian `Φ` of the transition and
its noise `P` start from `x`, `I` and 0, and follow

    x' = f(x),    Φ' = A Φ,    P' = A P + P Aᵀ + N.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import dot, sandwich
from jkf.core.gaussian import Affine
from jkf.models.manifolds.base import Manifold
from jkf.models.solvers import Midpoint, Solver

Drift = Callable[[Float[Array, ""], Float[Array, " size"]], Affine]
"""`f`, `A` and `N` at a fraction of the interval and at a state."""


def covariance_derivative(drift: Affine, P: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """`P' = A P + P Aᵀ + N`."""
    half = dot(drift.matrix, P)
    return half + half.T + drift.noise


def identity_transition(x: Float[Array, " size"], dim: int) -> Affine:
    """The transition over no time."""
    return Affine(x, jnp.eye(dim), jnp.zeros((dim, dim)))


def integrate(solver: Solver, manifold: Manifold, drift: Drift, x: Float[Array, " size"], dt: Array) -> Affine:
    """The transition from `x` over the time `dt`. The solver moves the stored numbers, which it takes for a vector."""
    if isinstance(solver, Midpoint):  # Its rule for any field would take two Jacobians, and leave the manifold.
        return _midpoint_transition(manifold, drift, x, dt)

    def field(share: Array, so_far: Affine) -> Affine:
        now = drift(share, so_far.mean)
        velocity = manifold.to_stored(so_far.mean, now.mean)
        return Affine(dt * velocity, dt * dot(now.matrix, so_far.matrix), dt * covariance_derivative(now, so_far.noise))

    end = solver(field, identity_transition(x, manifold.dim))
    return end._replace(mean=manifold.normalised(end.mean))


def _midpoint_transition(manifold: Manifold, drift: Drift, x: Float[Array, " size"], dt: Array) -> Affine:
    """With `f`, `A` and `N` at the middle, and `H = I + A dt / 2`:

    x ← plus(x, f dt),    Φ = I + A H dt,    P = H N Hᵀ dt.
    """
    middle = manifold.plus(x, drift(jnp.zeros(()), x).mean * dt / 2)
    rate, A, N = drift(jnp.full((), 0.5), middle)
    identity = jnp.eye(manifold.dim)
    H = identity + A * dt / 2
    return Affine(manifold.plus(x, rate * dt), identity + dot(A, H) * dt, sandwich(H, N) * dt)
