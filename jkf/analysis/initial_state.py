"""The state before a record, where a model does not know it: the one that suits the whole record best.

The few samples that determine a diffuse initial state may say almost nothing about it, as with slow lags or a delay.
A simulation from there would be scored on their noise. So `score` finds the state by least squares: for the simulation
from its own errors, and for the predictions from the innovations.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jkf.core.algebra import diagonal, dot
from jkf.core.gaussian import Belief, Gaussian, as_belief
from jkf.filters import driver
from jkf.filters.default import as_filter
from jkf.filters.gaussian import GaussianFilter
from jkf.models.base import Model
from jkf.models.delayed import DelayedModel
from jkf.models.functions import FunctionModel
from jkf.models.matrices import MatrixModel
from jkf.models.wrapping import Wrapper, innermost
from jkf.runtime.data.arrays import device, float_type
from jkf.runtime.data.labels import Labels, attached
from jkf.runtime.data.record import Record, Sample, elapsed
from jkf.runtime.jit.compiling import compiled
from jkf.runtime.jit.modules import replaced

_GAUSS_NEWTON_STEPS = 8  # for a nonlinear model
_WORSE = 1e-6  # of the squared error: more than rounding


class _Outputs(NamedTuple):
    """The predicted outputs, and their Jacobian in the unknown part of the initial state."""

    mean: Float[Array, "T p"]
    variance: Float[Array, "T p"]
    jacobian: Float[Array, "T p unknowns"]


def unknown_directions(model: Model) -> Float[np.ndarray, "n unknowns"] | None:
    """A basis of the unknown part of the initial state.

    That is its diffuse part, and for a model from `identify` also the part with a prior, which stands in for one.
    An output without noise gives the state exactly from its first samples, which leaves nothing to choose.
    """
    if isinstance(model, Wrapper):  # The prior of a disturbance's states is that of a real noise.
        prior = as_belief(model.prior())
        unknown = (np.diag(prior.P) > 0) & (np.arange(model.states) < innermost(model).states)
        return _with_diffuse(unknown, prior)
    if not isinstance(model, MatrixModel | FunctionModel):
        return None
    identified = (attached(model) or Labels()).identified
    if isinstance(model.initial, Gaussian) and not identified:
        return None
    if not np.asarray(np.diagonal(model.R, axis1=-2, axis2=-1) if model.R.ndim > 1 else model.R).all():
        return None
    prior = as_belief(model.prior())
    return _with_diffuse(identified & (np.diag(prior.P) > 0), prior)


def _with_diffuse(unknown: np.ndarray, prior: Belief) -> Float[np.ndarray, "n unknowns"] | None:
    if prior.diffuse is not None:
        unknown = unknown | np.asarray(prior.diffuse).any(1)
    return np.eye(len(unknown))[:, unknown] if unknown.any() else None


def count_samples_in_dead_time(model: Model, record: Record) -> int:
    """The first samples, which respond to inputs from before the record."""
    plant = innermost(model)
    if not isinstance(plant, DelayedModel) or (plant.before is not None and plant.unknown_input is None):
        return 0
    return int((elapsed(record) < np.max(np.asarray(plant.delay))).sum())


def simulation(model: Model, record: Record, unknown: np.ndarray) -> Float[np.ndarray, "T p"]:
    """The noise-free outputs that come closest to those of the record."""
    without_outputs = replaced(record, y=device(np.full(record.y.shape, np.nan)))
    y = np.asarray(record.y)
    noise_std = np.sqrt(np.diagonal(model.R, axis1=-2, axis2=-1)) if isinstance(model, MatrixModel) else 1.0
    weights = 1 / np.nanstd(y, 0) if np.nanstd(y, 0).all() else 1 / noise_std
    return _fit_initial_state(model, without_outputs, y, unknown, weights)[1]


def with_known_state(model: Model, record: Record, unknown: np.ndarray) -> Model:
    """The model, started from the state that makes the record's innovations most likely."""
    prior: Any = as_belief(model.prior())  # type: ignore[arg-type]
    # The state after a dead time is not the first one, and the filter finds it.
    if count_samples_in_dead_time(model, record):
        return model
    shift = _fit_initial_state(model, record, np.asarray(record.y), unknown, None)[0]
    return replaced(model, initial=Gaussian(np.asarray(prior.mean) + shift, prior.P))


def _fit_initial_state(
    model: Model, record: Record, y: np.ndarray, unknown: np.ndarray, weights: Any
) -> tuple[np.ndarray, np.ndarray]:
    """The best shift of the initial state, and the outputs that it leads to, for a filter that runs on `record`."""
    first = count_samples_in_dead_time(model, record)
    used = ~np.isnan(y) & (np.arange(len(y)) >= first)[:, None]
    shift = np.zeros(len(unknown))
    best = np.inf, shift, np.full(y.shape, np.nan)
    for _ in range(1 if model.linear else _GAUSS_NEWTON_STEPS):
        found = driver.call_padded(_outputs, as_filter(model), record, device(shift), device(unknown), np.int32(first))
        mean, variance, jacobian = (np.asarray(part, float)[: len(y)] for part in found)
        weight = np.broadcast_to(variance**-0.5 if weights is None else weights, y.shape)[used]
        errors = (y - mean)[used] * weight
        rows = jacobian[used] * weight[:, None]
        if not (np.isfinite(rows).all() and errors @ errors < best[0]):
            if not errors @ errors > (1 + _WORSE) * best[0]:
                break
            shift = (shift + best[1]) / 2  # The step has overshot.
            continue
        sizes = np.linalg.norm(rows, axis=0).clip(1e-300)
        step = np.linalg.lstsq(rows / sizes, errors, rcond=np.finfo(float_type()).eps ** 0.75)[0] / sizes
        if model.linear:
            return unknown @ step, mean + jacobian @ step
        best = errors @ errors, shift, mean
        shift = shift + unknown @ step
    return best[1:]


@compiled()
def _outputs(filter: GaussianFilter, record: Record, shift: Array, unknown: Array, first: Array) -> _Outputs:
    """The filter's run from a known state. The unknown part of that enters at the sample `first`."""
    ready, state, samples = driver.prepare(filter, None, record.samples(), record)
    state = state._replace(belief=Belief(state.belief.mean + shift, state.belief.spread))

    def step(carry: tuple[Any, Array], sample: Sample) -> tuple[tuple[Any, Array], _Outputs]:
        state, sensitivity = carry
        entering = state.k == first
        state, correction, transition = ready.cycle(state, sample)
        if ready.model.continuous:
            sensitivity = dot(transition.matrix, sensitivity)
        sensitivity = jnp.where(entering, unknown, sensitivity)
        jacobian = dot(correction.linearisation().matrix, sensitivity)
        sensitivity -= dot(correction.update.gain, jacobian)
        if not ready.model.continuous:
            sensitivity = dot(transition.matrix, sensitivity)
        mean, cov = correction.expected()
        return (state, sensitivity), _Outputs(mean, diagonal(cov), jacobian)

    return driver.scan(step, (state, jnp.zeros_like(unknown)), samples, record.active())[1]
