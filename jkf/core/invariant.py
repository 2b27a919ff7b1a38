"""One step of a time-invariant linear filter in the predictor's form `x⁺ = A x + L z`, and the same step backwards.

This is the algebra of the likelihood's fast paths. It knows nothing of noise-free channels, and only says when it
has lost digits, so that the one update can take over. The backward step carries the smoother's `r` and `N`, from
which the slopes in all matrices follow (Koopman and Shephard, 1992).

Vectors are rows, so that the loops run along contiguous memory. A mean may have several, which share the gain.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import decorrelation, diagonal, dot, sandwich, symmetric
from jkf.core.tolerances import Tolerance

WELL_POSED = Tolerance(0.4)
"""A pivot that is this share of its terms leaves a step's likelihood ten digits in float64."""


class System(NamedTuple):
    """`x⁺ = A x + B u + w` and `y = C x + D u + v`, where `Q`, `R` and `S` are the covariances of `w`, `v` and both."""

    A: Float[Array, "n n"]
    B: Float[Array, "n m"]
    C: Float[Array, "p n"]
    D: Float[Array, "p m"]
    Q: Float[Array, "n n"]
    R: Float[Array, "p p"]
    S: Float[Array, "n p"]

    def doubled(self) -> "System":
        """The system whose one step is two of this one, with their inputs and their outputs side by side."""
        A, B, C, D, Q, R, S = self
        CS, AQ = dot(C, S), dot(A, Q)
        return System(
            dot(A, A),
            jnp.hstack([dot(A, B), B]),
            jnp.vstack([C, dot(C, A)]),
            jnp.block([[D, jnp.zeros_like(D)], [dot(C, B), D]]),
            sandwich(A, Q) + Q,
            jnp.block([[R, CS.T], [CS, sandwich(C, Q) + R]]),
            jnp.hstack([dot(A, S), dot(AQ, C.T) + S]),
        )

    def terms(self, variances: Float[Array, " n"]) -> Float[Array, " p"]:
        """The size of what adds up to each output's variance, from those of the states."""
        return dot(self.C**2, variances) + diagonal(self.R)


class Gain(NamedTuple):
    """What a step makes of the covariance `P`. The channels of `T z` are independent, and a missing one weighs zero."""

    P: Float[Array, "n n"]
    T: Float[Array, "p p"]
    weights: Float[Array, " p"]  # one over their variances
    K: Float[Array, "p n"]  # what each adds to the next state

    @property
    def L(self) -> Float[Array, "p n"]:
        return dot(self.T.T, self.K)

    def closed_loop(self, system: System) -> Float[Array, "n n"]:
        return system.A - dot(self.L.T, system.C)

    def independent(self, system: System, x: Float[Array, "c n"], y: Array, u: Array) -> Float[Array, "c p"]:
        """`T z`, the innovations made independent."""
        return dot(jnp.where(jnp.isnan(y), 0, y - dot(x, system.C.T) - dot(u, system.D.T)), self.T.T)

    def moved(self, system: System, x: Float[Array, "c n"], e: Float[Array, "c p"], u: Array) -> Float[Array, "c n"]:
        return dot(x, system.A.T) + dot(u, system.B.T) + dot(e, self.K)


def gain_at(system: System, P: Float[Array, "n n"], seen: Bool[Array, " p"]) -> tuple[Gain, Array, Array]:
    """The gain, the pivots, which are one where missing, and what the outputs explain of the next covariance."""
    CP = dot(system.C, P)
    T, pivots = decorrelation(jnp.where(seen[:, None] & seen, dot(CP, system.C.T) + system.R, jnp.eye(len(seen))))
    weights, cross = jnp.where(seen, 1 / pivots, 0), dot(T, dot(CP, system.A.T) + system.S.T)
    K = weights[:, None] * cross
    return Gain(P, T, weights, K), pivots, dot(cross.T, K)


def joseph(system: System, gain: Gain) -> Float[Array, "n n"]:
    """The next covariance, in the form in which a vague `P` cancels no digits."""
    F, L = gain.closed_loop(system), gain.L
    return symmetric(dot(dot(F, gain.P), F.T) + system.Q + dot(L.T, dot(system.R, L) - 2 * system.S.T))


def mean_back(
    system: System, gain: Gain, x: Float[Array, "c n"], e: Float[Array, "c p"], u: Array, r: Float[Array, "c n"]
) -> tuple[Float[Array, "c n"], System]:
    """The earlier `r`, and the share of the slopes that depends on the data."""
    v = dot(e * gain.weights - dot(r, gain.K.T), gain.T)
    earlier = dot(r, system.A) + dot(v, system.C)
    smoothed = x + dot(earlier, gain.P)
    pairs = (r, smoothed), (r, u), (v, smoothed), (v, u), (r, r / 2), (v, v / 2), (r, v)
    return earlier, System(*(dot(left.T, right) for left, right in pairs))


def covariance_back(system: System, gain: Gain, N: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], System]:
    """The earlier `N`, and the share of the slopes that does not."""
    P, L, F, precision = gain.P, gain.L, gain.closed_loop(system), dot(gain.T.T * gain.weights, gain.T)
    NF, LN, weighted = dot(N, F), dot(L, N), dot(precision, system.C)
    on_A, on_C, on_R = -dot(NF, P), dot(dot(L, NF) - weighted, P), -(dot(LN, L.T) + precision) / 2
    slopes = System(on_A, jnp.zeros_like(system.B), on_C, jnp.zeros_like(system.D), -N / 2, on_R, LN.T)
    return dot(F.T, NF) + dot(system.C.T, weighted), slopes  # The closed loop damps what rounding does to symmetry.


def start_back(r: Float[Array, "c n"], N: Float[Array, "n n"]) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """The slopes in the first mean and covariance."""
    return r[0], (dot(r.T, r) - N) / 2
