"""Paths from the joint posterior of the states.

The smoothed mean of a linear model is a draw from its posterior if the prior's mean, each transition and each
measurement are first moved by a draw of their own noise. That needs no inverse, so singular noise is no special case.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jkf.core.algebra import cholesky, diagonal, dot, inverse
from jkf.core.gaussian import Affine
from jkf.filters import driver
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.kalman import KalmanFilter
from jkf.filters.smoothing.deviations import Deviations
from jkf.filters.smoothing.smoother import BackwardPass, ForwardStep, backward, forward, prepare_smoothing
from jkf.filters.state import FilterState
from jkf.models.base import Model
from jkf.runtime.data.record import Record, Sample
from jkf.runtime.jit.compiling import compiled


@compiled()
def draw_path(filter: GaussianFilter, record: Record, key: PRNGKeyArray) -> Float[Array, "T n"]:
    ready, state, samples = prepare_smoothing(filter, record)
    end, steps = forward(ready, state, samples, record, full=True)
    manifold = ready.model.find_manifold()
    if manifold is None:
        return _draw_vectors(ready, ready.model, state, end, steps, record, key)
    errors = _draw_vectors(ready, Deviations(), state, end, steps, record, key)
    return jax.vmap(manifold.plus)(steps.predicted, errors)


def _draw_vectors(
    ready: GaussianFilter,
    model: Model,
    state: FilterState,
    end: FilterState,
    steps: ForwardStep,
    record: Record,
    key: PRNGKeyArray,
) -> Float[Array, "T n"]:
    """`state` and `end` are those before and after the forward pass. `model` subtracts the states of its `steps`."""
    prior_key, key = jax.random.split(key)
    if ready.heavy_tailed:
        return _sample_backward(backward(model, end, steps, record), record, key)
    n = state.belief.dim

    def perturb(k: Array, step: ForwardStep, next_origin: Array) -> Sample:
        normal = jax.random.normal(jax.random.fold_in(key, k), (n + len(step.innovation),))
        transition = step.transition._replace(mean=model.state_difference(step.transition.mean, next_origin))
        transition = transition.shifted(model.state_difference(step.origin, step.filtered.mean))
        noise = jnp.nan_to_num(step.measurement.noise)  # A missing channel may have no variance.
        measurement = Affine(jnp.zeros_like(step.innovation), step.measurement.matrix, noise)
        maps: dict[str, Any] = {
            "move": transition._replace(mean=transition.draw(normal[:n])),
            "measure": measurement._replace(mean=measurement.draw(normal[n:])),
        }
        return Sample(step.innovation, entries=maps)

    perturbed = jax.vmap(perturb)(jnp.arange(len(record)), steps, jnp.roll(steps.origin, -1, 0))
    prior_draw = dot(cholesky(state.belief.P), jax.random.normal(prior_key, (n,)))
    initial = FilterState(state.belief._replace(mean=prior_draw), state.k)
    linear = KalmanFilter(Deviations(), ready.square_root)
    deviations = backward(linear.model, *forward(linear, initial, perturbed, record, full=False), record)
    return jnp.where(jnp.isinf(diagonal(deviations.cov)), jnp.nan, steps.origin + deviations.mean)


def _sample_backward(smoothed: BackwardPass, record: Record, key: PRNGKeyArray) -> Float[Array, "T n"]:
    """Draw each state given the next, from the smoothed moments.

    Student's t needs this, since an outlier can widen the posterior, which no measurement with Gaussian noise does.
    """
    diffuse = jnp.isinf(diagonal(smoothed.cov))
    P, lag = (jnp.where(jnp.isinf(M), 0, M) for M in (smoothed.cov, smoothed.lag_cov))

    def draw(later: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[tuple[Array, Array], Array]:
        next_deviation, next_P = later
        k, P, lag = row
        J = dot(lag.T, inverse(next_P))
        normal = jax.random.normal(jax.random.fold_in(key, k), next_deviation.shape)
        deviation = Affine(dot(J, next_deviation), J, P - dot(J, lag)).draw(normal)
        return (deviation, P), deviation

    after_record = jnp.zeros_like(P[0, 0]), jnp.zeros_like(P[0])
    _, deviations = driver.scan(draw, after_record, (jnp.arange(len(record)), P, lag), record.active(), reverse=True)
    return jnp.where(diffuse, jnp.nan, smoothed.mean + deviations)
