"""The regressions of Sobolic and Bernstein's examples. Each function draws one record from a key."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

import jkf

WINDOW = 180
ARX_Q, FIR_Q = 2.5e-5, np.array([0.25, 0.64])


class Draw(NamedTuple):
    y: Float[Array, " T"]
    regressors: Float[Array, "T n"]
    theta: Float[Array, "T n"]

    def error(self, model: object) -> Float[Array, ""]:
        """The paper's cumulative error, `Σ ‖θ − θ̂[k|k−1]‖²`."""
        return ((jkf.filter(model, self.y, self.regressors).predicted_mean - self.theta) ** 2).sum()


def tracker(Q: object, R: float, n: int = 2) -> jkf.RegressionModel:
    """The paper omits the filter's start; this one is `θ̂ = 0`, `P = I`."""
    return jkf.RegressionModel(Q=Q, R=R, initial=jkf.Gaussian(np.zeros(n), 1.0))


def _fir(key: PRNGKeyArray, theta: Array, R: float) -> Draw:
    inputs, noise = jax.random.normal(key, (2, len(theta) + 1))
    regressors = jnp.stack([inputs[1:], inputs[:-1]], axis=1)
    return Draw((regressors * theta).sum(1) + R**0.5 * noise[1:], regressors, theta)


def _walk(key: PRNGKeyArray, Q: np.ndarray, steps: int) -> Array:
    return jnp.cumsum(Q**0.5 * jax.random.normal(key, (steps, len(Q))).at[0].set(0), axis=0)


def wandering_arx(key: PRNGKeyArray, steps: int) -> Draw:
    """Example 3.1."""
    first, second = jax.random.split(key)
    theta = _walk(first, np.full(4, ARX_Q), steps)
    forced = _fir(second, theta[:, :2], 0.01)

    def step(lags: Array, row: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        y = row[0] + (row[1] * lags).sum()
        return jnp.stack([y, lags[0]]), (y, lags)

    y, lags = jax.lax.scan(step, jnp.zeros(2), (forced.y, theta[:, 2:]))[1]
    return Draw(y, jnp.hstack([forced.regressors, lags]), theta)


def wandering_fir(key: PRNGKeyArray, steps: int) -> Draw:
    """Examples 3.2 and 4.1."""
    first, second = jax.random.split(key)
    return _fir(second, _walk(first, FIR_Q, steps), 1.0)


def jump(key: PRNGKeyArray) -> Draw:
    """Examples 4.2 and 6.1."""
    return _fir(key, jnp.array([-0.8, 1]) + jnp.outer(jnp.arange(600) >= 250, jnp.array([0.9, 0])), 0.01)


def ramp(key: PRNGKeyArray) -> Draw:
    """Examples 4.3 and 6.2."""
    return _fir(
        key, jnp.array([-0.8, 1]) + jnp.outer(jnp.clip(jnp.arange(800) - 199, 0, 401), jnp.array([0.05, -0.01])), 0.01
    )
