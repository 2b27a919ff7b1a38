"""The gain and covariance of the Kalman filter of a time-invariant model, in the steady state."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import as_matrix, dot, sandwich
from jkf.core.gaussian import Affine, Belief, propagate
from jkf.core.riccati import RiccatiMap, lyapunov, newton_root
from jkf.core.update import Update, condition
from jkf.filters.continuous_riccati import steady_covariance
from jkf.models.base import Model, refuse_observation
from jkf.models.continuous import ContinuousLinearModel
from jkf.models.fitted import model_in
from jkf.models.linear import LinearModel
from jkf.models.varying import check_constant
from jkf.models.wrapping import plant_hint
from jkf.runtime.data.arrays import check_definite
from jkf.runtime.data.record import Sample
from jkf.runtime.jit.tracing import is_traced


class SteadyState(NamedTuple):
    """`gain` corrects the estimate. `predictor_gain` corrects the next prediction: it is `A K` where `S = 0`."""

    gain: Float[Array, "n p"]
    predictor_gain: Float[Array, "n p"]
    cov: Float[Array, "n n"]
    predicted_cov: Float[Array, "n n"]
    innovation_cov: Float[Array, "p p"]


def _maps(model: LinearModel, observed: Array | bool = True) -> tuple[Affine, Affine]:
    """The measurement and the transition."""
    sample = Sample(jnp.where(observed, jnp.zeros(model.C.shape[-2]), jnp.nan))
    x = jnp.zeros(model.states)
    return model.measure(x, sample), model.move(x, sample, sample)


def _update(P: Array, measurement: Affine, observed: Array | bool = True) -> Update:
    p = len(measurement.mean)
    return condition(Belief(jnp.zeros(len(P)), P), measurement, jnp.zeros(p), jnp.ones(p, bool) & observed)


class Gains(NamedTuple):
    """One step of the Riccati recursion from `predicted_cov`. `peak` is the log-density of a zero innovation."""

    gain: Float[Array, "n p"]
    predictor_gain: Float[Array, "n p"]
    cov: Float[Array, "n n"]
    predicted_cov: Float[Array, "n n"]
    innovation_cov: Float[Array, "p p"]
    next_cov: Float[Array, "n n"]
    precision: Float[Array, "p p"]
    peak: Float[Array, ""]


def gains_at(model: LinearModel, P: Float[Array, "n n"], observed: Array | bool = True) -> Gains:
    measurement, transition = _maps(model, observed)
    update = _update(P, measurement, observed)
    predictor_gain = dot(model.A, update.gain)
    if model.S is not None:
        predictor_gain += dot(model.S if model.G is None else dot(model.G, model.S), update.precision)
    V = propagate(Belief(transition.mean, P), measurement).P
    next_cov = propagate(update.belief, transition).P
    return Gains(update.gain, predictor_gain, update.belief.P, P, V, next_cov, update.precision, update.log_likelihood)


def steady_state(model: Model) -> SteadyState:
    """Solve the algebraic Riccati equation, differentiably. `Q`, and in discrete time `R`, may be singular.

    Args:
        model: a linear model with constant matrices. A continuous one gives the Kalman-Bucy filter's values; for
            those of the sampled filter, `discretize` it first.

    Returns:
        `gain`, `predictor_gain`, `cov`, `predicted_cov` and `innovation_cov`. If no stabilising solution exists this
        raises, or under jit, vmap or grad returns NaN.

    References:
        Hewer (1971) in discrete time, and Kleinman (1968) in continuous time.
    """
    model = model_in(model)
    if not isinstance(model, LinearModel | ContinuousLinearModel):
        kind = type(model).__name__
        raise TypeError(f"model must be a linear model to have a steady state, but is a {kind}.{plant_hint(model)}")
    refuse_observation("a steady state", model)
    check_constant(model, "steady state")
    if isinstance(model, LinearModel):
        steady = _solve(model)
    else:
        check_definite("R", model.R, "the gain holds its inverse")
        P = steady_covariance(model)
        gain = jnp.linalg.solve(model.R, model.C @ P).T
        steady = SteadyState(gain, gain, P, P, model.R)
    if not is_traced(steady) and not jnp.isfinite(steady.predicted_cov).all():
        raise ValueError(
            "model has no steady state: A has a mode that does not decay and that C cannot see, or one on the edge "
            "of stability that Q does not drive. Measure that mode, or give it process noise."
        )
    return steady


@jax.jit
def _solve(model: LinearModel) -> SteadyState:
    """Newton's method, which needs no inverse of `R` and converges quadratically.

    Each step takes the predictor's gain `K` at the last `P`, and solves `P = (A − K C) P (A − K C)ᵀ + Q + K R Kᵀ`.
    """

    def newton(model: LinearModel, P: Array) -> Array:
        measurement, (_, A, Q) = _maps(model)
        C = measurement.matrix
        K = dot(A, _update(P, measurement).gain)
        return lyapunov(A - dot(K, C), Q + sandwich(K, as_matrix(measurement.noise, len(C))))

    gains = gains_at(model, newton_root(newton, model, _upper_bound))
    return SteadyState(gains.gain, gains.predictor_gain, gains.cov, gains.predicted_cov, gains.innovation_cov)


def _upper_bound(model: LinearModel) -> Float[Array, "n n"]:
    """The steady covariance with more noise on every state and output, whose gain is sure to stabilise."""
    (_, C, R), (_, A, Q) = _maps(model)
    R = as_matrix(R, len(C))
    C_squared = jnp.sum(C**2)
    extra = jnp.trace(Q) + jnp.trace(R) / jnp.where(C_squared > 0, C_squared, 1)
    R += jnp.diag(jnp.diag(R) + extra * jnp.sum(C**2, axis=1))
    return RiccatiMap(A, C.T @ jnp.linalg.pinv(R, hermitian=True) @ C, Q + extra * jnp.eye(len(A))).limit()
