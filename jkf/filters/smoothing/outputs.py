"""The outputs of one step given the whole record, from the joint law of that step's state and the next."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jkf.core.algebra import as_matrix, diagonal, dot, inverse, symmetric
from jkf.core.channels import masked
from jkf.core.gaussian import Affine, Belief, propagate
from jkf.core.tolerances import Tolerance
from jkf.models.base import Model
from jkf.models.varying import observation_at
from jkf.runtime.data.record import Sample

if TYPE_CHECKING:
    from jkf.filters.smoothing.smoother import ForwardStep

_RIDGE = Tolerance(0.75)


def joined(now: Belief, later: Belief, lag: Float[Array, "n n"]) -> Belief:
    """The two states as one, where `lag` is the covariance of the later with the earlier."""
    diffuse = None if now.diffuse is None or later.diffuse is None else jnp.concatenate([now.diffuse, later.diffuse])
    return Belief(jnp.concatenate([now.mean, later.mean]), jnp.block([[now.P, lag.T], [lag, later.P]]), diffuse)


def smoothed_outputs(model: Model, step: ForwardStep, both: Belief, is_final: Bool[Array, ""]) -> tuple[Array, Array]:
    """The mean and covariance of a missing output, and for an observed one those of a second reading of the state.

    The noise of a missing channel is regressed on what it is correlated with: the noise of the observed channels, and
    the process noise, which the next state reveals. The output is then an affine map of `both` states.
    """
    mean, C, R = step.measurement
    S = step.cross_noise
    n = len(step.origin)
    missing = jnp.isnan(step.innovation)
    x, following = both.mean[:n], both.mean[n:]
    signal = dot(C, model.state_difference(x, step.origin))
    mean += signal
    matrix = C
    next_matrix = jnp.zeros_like(C)
    if R.ndim == 2 or S is not None:
        R = as_matrix(R, len(C))
        regression = dot(R, inverse(as_matrix(masked(step.measurement, ~missing).noise, len(C))))
        mixing = jnp.where(missing[:, None], regression, 0)
        mean += dot(mixing, jnp.where(missing, 0, step.innovation - signal))
        matrix = C - dot(mixing, C)
        R = jnp.where(missing[:, None] == missing, R - dot(mixing, R), 0)
    if S is not None:
        S_left = jnp.where(missing & ~is_final, S - dot(S, regression.T), 0)
        transition = step.transition.shifted(model.state_difference(x, step.filtered.mean))
        # What is left of the process noise is a difference, and often singular apart from its rounding error.
        subtracted = dot(S, inverse(as_matrix(step.measurement.noise, len(C)))) * S
        ridge = _RIDGE() * (diagonal(transition.noise) + subtracted.sum(1))
        precision = inverse(transition.noise + as_matrix(ridge, n))
        next_matrix = dot(S_left.T, precision)
        next_matrix += dot(S_left.T - dot(next_matrix, transition.noise), precision)  # iterative refinement
        mean += dot(next_matrix, jnp.where(is_final, 0, model.state_difference(following, transition.mean)))
        matrix -= dot(next_matrix, transition.matrix)
        R = symmetric(R - dot(next_matrix, S_left))
    return propagate(both, Affine(mean, jnp.concatenate([matrix, next_matrix], 1), R)).moments()


def observed_moments(
    model: Model, samples: Sample, mean: Float[Array, "T p"], cov: Float[Array, "T p p"]
) -> tuple[Float[Array, "T p"], Float[Array, "T p p"]]:
    """The moments of `y` under the model's observation, from those of the outputs at each sample."""

    def of_sample(row: tuple[Sample, Array, Array]) -> tuple[Array, Array]:
        sample, mean, cov = row
        observation = observation_at(model, sample)
        return (mean, cov) if observation is None else observation.predict_moments(mean, cov)

    return jax.lax.map(of_sample, (samples, mean, cov))
