"""The covariance of the Kalman-Bucy filter: over time, and in the steady state."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jkf.core.algebra import sandwich
from jkf.core.riccati import RiccatiMap, continuous_lyapunov, newton_root
from jkf.models.base import refuse_observation
from jkf.models.continuous import ContinuousLinearModel
from jkf.models.fitted import model_in
from jkf.models.varying import check_constant
from jkf.runtime.data.arrays import Numbers, check_definite, device, finite, refuse, shape_error
from jkf.runtime.data.dates import as_seconds
from jkf.runtime.jit.tracing import is_traced


def riccati(model: ContinuousLinearModel, t: Numbers) -> Float[Array, "*T n n"]:
    """Solve `P' = A P + P Aᵀ − P Cᵀ R⁻¹ C P + G Q Gᵀ` in closed form.

    Args:
        model: with constant matrices. The covariance of its Gaussian prior is `P` at time zero.
        t: one time, or `T` of them.

    Returns:
        `P` at those times.
    """
    model = model_in(model)
    if not isinstance(model, ContinuousLinearModel):
        raise TypeError(f"model must be a ContinuousLinearModel, but is a {type(model).__name__}.")
    refuse_observation("riccati", model)
    check_constant(model, "closed-form covariance")
    check_definite("R", model.R, "the equation holds its inverse")
    if model.prior().diffuse is not None:
        raise ValueError("initial is diffuse: give the model a Gaussian prior, or run KalmanBucyFilter.")
    t = finite("t", as_seconds("t", t))
    if t.ndim > 1:
        raise shape_error("t", t.shape, "() or (T,)", "list the times")
    if not is_traced(t):
        refuse("t", t < 0, t, "time counts from zero, where the prior holds")
    return _solution(model, device(t))


def _information(model: ContinuousLinearModel) -> Float[Array, "n n"]:
    return model.C.T @ jnp.linalg.solve(model.R, model.C)


@jax.jit
def _solution(model: ContinuousLinearModel, t: Array) -> Array:
    equation = model.A, _information(model), model.state_noise()
    P0 = model.prior().P
    return jnp.vectorize(lambda t: RiccatiMap.over(*equation, t)(P0), signature="()->(n,n)")(t)


@jax.jit
def steady_covariance(model: ContinuousLinearModel) -> Float[Array, "n n"]:
    """Newton's method (Kleinman, 1968), from the solution with more noise on every state, which stabilises."""

    def newton(model: ContinuousLinearModel, P: Array) -> Array:
        information = _information(model)
        return continuous_lyapunov(model.A - P @ information, model.state_noise() + sandwich(P, information))

    def upper_bound(model: ContinuousLinearModel) -> Array:
        A = model.A
        information = _information(model)
        noise = model.state_noise()
        total_information = jnp.trace(information)
        extra = jnp.trace(noise) + jnp.sum(A**2) / jnp.where(total_information > 0, total_information, 1)
        noise += extra * jnp.eye(len(A))
        rate = jnp.sqrt(jnp.sum(A**2) + total_information * jnp.trace(noise))
        return RiccatiMap.over(A, information, noise, 1 / rate).limit()

    return newton_root(newton, model, upper_bound)
