"""The public functions that take a model or a filter, and data."""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jkf.core.gaussian import Gaussian
from jkf.core.mixture import log_of
from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.bucy import KalmanBucyFilter
from jkf.filters.default import as_filter
from jkf.filters.estimates import manifold_of
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.imm import IMM
from jkf.filters.matching import match_record
from jkf.filters.particles.filter import ParticleFilter
from jkf.filters.prediction import Forecast, Prediction, forecast_record, predict_record
from jkf.filters.predictive import PredictingFilter
from jkf.filters.result import Result
from jkf.filters.rounding import span_too_much, variances_of
from jkf.filters.smoothing.draws import draw_path
from jkf.filters.smoothing.mixtures import smooth_mixture
from jkf.filters.smoothing.modes import smooth_modes
from jkf.filters.smoothing.paths import draw_particle_path, smooth_particles
from jkf.filters.smoothing.smoother import Smoothed, smooth_record
from jkf.filters.state import IMMState, ParticleState, kalman_state
from jkf.models.base import Model, checked_outputs
from jkf.models.fitted import Fitted
from jkf.models.simulation import Simulation, SwitchingSimulation, draw_record, draw_switching_record
from jkf.models.varying import check_reach
from jkf.runtime.data.arrays import Numbers, device, random_key, whole
from jkf.runtime.data.frames import with_labels
from jkf.runtime.data.labels import attach, continue_labels
from jkf.runtime.data.record import Record, holds_records, list_records, order_columns
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced


def filter(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Result:
    """Estimate each state from the samples up to it.

    Args:
        model: a filter, a model or a fit. A linear model gets `KalmanFilter`, and any other `ExtendedKalmanFilter`.
        y: the outputs, `(T,)` or `(T, p)`, with NaN for a missing value. Or a `Record`, or a list of records.
        u: the inputs, `(T,)` or `(T, m)`.
        t: the times, `(T,)`, which a continuous-time model needs.

    Returns:
        A `Result`, with `mean`, `cov`, `log_likelihood` and more. A list of records gives a list.
    """
    return _for_each(driver.run, model, y, u, t)


def smooth(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None, *, full: bool = False) -> Smoothed:
    """Estimate each state from the whole record.

    Args:
        model, y, u, t: as for `filter`.
        full: also estimate the outputs, gaps included, and the covariance of each state with the next.

    Returns:
        `mean` and `cov`, and with `full` also `output_mean`, `output_cov` and `lag_cov`. An `IMM` adds
        `mode_probability`, and a `ParticleFilter` its `paths`.
    """

    def smooth_one(chosen: Filter, record: Record) -> Smoothed:
        driver.check_data(chosen, None, record.y, record.t)
        if isinstance(chosen, IMM | ParticleFilter):
            if full:
                raise TypeError(f"full is True, which {type(chosen).__name__} does not offer. Leave it out.")
            return smooth_mixture(smooth_modes if isinstance(chosen, IMM) else smooth_particles, chosen, record)
        return smooth_record(require_gaussian("smooth", chosen), record, bool(full))

    return _for_each(smooth_one, model, y, u, t)


def draw_states(model: Model | Filter, key: PRNGKeyArray, y: Numbers, u: Numbers = None, t: Numbers = None) -> Array:
    """Draw one path from the joint posterior of the states, under the filter's linearisation or its particles.

    Args:
        model, y, u, t: as for `filter`.
        key: a JAX random key. For many paths, `vmap` over keys.

    Returns:
        The path, of shape `(T, n)`. A state that stays diffuse is NaN.
    """
    numbers = itertools.count()

    def draw_one(chosen: Filter, record: Record) -> Array:
        driver.check_data(chosen, None, record.y, record.t)
        record_key = jax.random.fold_in(random_key(key), next(numbers))
        if isinstance(chosen, ParticleFilter):
            path = driver.call_padded(draw_particle_path, chosen, record, record_key)
        else:
            path = driver.call_padded(draw_path, require_gaussian("draw_states", chosen), record, record_key)
        path = record.trimmed(path)
        if not is_traced(path) and (driver.may_warn(chosen) or np.isnan(path).any()):
            driver.run(chosen, record)  # for its warnings
        return path

    return _for_each(draw_one, model, y, u, t)


def predict(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None, *, horizon: int = 1) -> Prediction:
    """Predict each `y[k]`, also a missing one, from the outputs up to `k − horizon` and from the inputs up to `k`.

    Args:
        model, y, u, t: as for `filter`.
        horizon: how many samples ahead to predict.

    Returns:
        The outputs' `mean` and `cov`, which includes the measurement noise, and their `interval(level)`.
    """

    def predict_one(chosen: Filter, record: Record) -> Prediction:
        driver.check_data(chosen, None, record.y, record.t)
        ahead = predicted(chosen, record, whole("horizon", horizon, 1))
        if not is_traced(ahead):
            doubtful = ahead._mixture is None and span_too_much(variances_of(ahead.cov, ~np.isnan(record.y)))
            if doubtful or driver.may_warn(chosen) or np.isnan(ahead.mean).any():
                driver.run(chosen, record)  # for its warnings
        return with_labels(ahead, record.shown_labels, False)

    return _for_each(predict_one, model, y, u, t)


def predicted(chosen: Filter, record: Record, horizon: int) -> Prediction:
    """`predict` for one record, without checks or labels."""
    steps = min(horizon, len(record))
    return record.trimmed(
        driver.call_padded(predict_record, _require_predicting("predict", chosen), record, horizon=steps)
    )


def forecast(model: Model | Filter, state: Any, steps: int, u: Numbers = None, t: Numbers = None) -> Forecast:
    """Predict the states and outputs after the end of a record.

    Args:
        model: a model, a Kalman-type filter, an `IMM` or a `ParticleFilter`. Time-varying matrices must cover the
            future samples.
        state: a filter's result or state, a `Gaussian`, or None for the model's prior. In discrete time, the state
            that `update` returns needs its `predict` first.
        steps: the number of future samples.
        u, t: the inputs and the times of the future samples.

    Returns:
        `mean`, `cov`, `output_mean` and `output_cov`, and the outputs' `interval(level)`. Its `to_frame` continues
        the index of the record.
    """
    chosen = _require_predicting("forecast", as_filter(model))
    source: Any = chosen.find_model()
    initial = _initial_state(state, chosen)
    future = _future_record(chosen, source, initial, steps, u, t)
    ahead = future.trimmed(driver.call_padded(forecast_record, chosen, future, initial))
    if not is_traced(ahead) and (driver.may_warn(chosen) or np.isnan(ahead.mean).any()):
        driver.run(chosen, future, initial)  # for its warnings
    labels = future.labels
    if labels.last is None and t is None:
        index = continue_labels(driver.earlier_labels(chosen, initial), steps)
        labels = labels if index is None else labels._replace(index=index)
    return with_labels(replaced(ahead, _manifold=manifold_of(source)), labels, chosen.is_regression())


def simulate(
    model: Model | Filter, key: PRNGKeyArray, steps: int, u: Numbers = None, t: Numbers = None, *, state: Any = None
) -> Simulation | SwitchingSimulation:
    """Draw states and outputs from a model.

    Args:
        model: a model, a filter that holds one, or an `IMM`.
        key: a JAX random key.
        steps, u, t: the number of samples, their inputs and their times.
        state: a filter's result or state to go on from, as for `forecast`, or a `Gaussian` in the place of the prior.

    Returns:
        The states `x`, of shape `(steps, n)`, and the outputs `y`, of shape `(steps, p)`. An `IMM` adds the
        `mode` at each sample.
    """
    chosen = as_filter(model)
    if not chosen.list_models():
        raise TypeError(f"{type(model).__name__} holds no model to simulate. Pass a model.")
    source = chosen.list_models()[0]
    key = random_key(key)
    initial = _initial_state(state, chosen)
    record = _future_record(chosen, source, initial, steps, u, t)
    if isinstance(chosen, IMM):
        return _simulate_modes(chosen, key, record, initial)
    if isinstance(chosen, ParticleFilter) and initial is not None:
        key, particle_key = jax.random.split(key)
        initial = chosen.pick(initial, particle_key, jax.tree.map(lambda leaf: leaf[0], record.samples()))
    source = chosen.sampled(record) if isinstance(chosen, KalmanBucyFilter) else source
    return draw_record(source, key, record, initial)


def _simulate_modes(imm: IMM, key: PRNGKeyArray, record: Record, state: IMMState | None) -> SwitchingSimulation:
    key, mode_key = jax.random.split(key)
    log_first = log_of(imm.initial) if state is None else state.log_probability
    modes = imm.chain.draw(mode_key, log_first, len(record))
    states = [None] * len(imm.filters) if state is None else state.modes
    return draw_switching_record(imm.list_models(), modes, key, record, states)


def pair_with_records(model: Any, y: Any, u: Numbers, t: Numbers) -> list[tuple[Filter, Record]]:
    """Each record among a public function's arguments, with its filter. Time-varying matrices must cover each."""
    records = list_records(y, u, t) if holds_records(y) or isinstance(y, Record) else [None]
    if isinstance(model, Fitted):
        model = model._models_for(len(records))
    models = list(model) if isinstance(model, list | tuple) else [model] * len(records)
    if len(models) != len(records):
        raise ValueError(f"model lists {len(models)} models for {len(records)} record(s). Give one, or one for each.")
    pairs: list[tuple[Filter, Record]] = []
    for chosen, record in zip(map(as_filter, models), records, strict=True):
        if record is None:
            record = driver.record_for(chosen, None, y, u, t)
        else:
            labels = driver.earlier_labels(chosen, None)
            if pairs and not (labels.y or labels.u):  # The first record then sets the order of the columns.
                labels = pairs[0][1].labels
            record = match_record(chosen.find_model(), order_columns(record, labels))
        check_reach(chosen.varying(), len(record))
        pairs.append((chosen, record))
    return pairs


def _for_each(function: Callable[[Filter, Record], Any], model: Any, y: Any, u: Numbers, t: Numbers) -> Any:
    """The function's result, or a list of them for a list of records."""
    results = [function(*pair) for pair in pair_with_records(model, y, u, t)]
    return results if holds_records(y) else results[0]


def require_gaussian(caller: str, chosen: Filter) -> GaussianFilter:
    if not isinstance(chosen, GaussianFilter):
        raise TypeError(
            f"{caller} takes a model or a Kalman-type filter, not {type(chosen).__name__}. Pass it a model."
        )
    return chosen


def _require_predicting(caller: str, chosen: Filter) -> PredictingFilter:
    return chosen if isinstance(chosen, PredictingFilter) else require_gaussian(caller, chosen)


def _initial_state(state: Any, chosen: Filter) -> Any:
    """The state from which to go on, from a result, from the state of a compound filter, or from a `Gaussian`."""
    if isinstance(state, Gaussian):
        if isinstance(chosen, IMM | ParticleFilter):
            return chosen.init(state)
        return require_gaussian("a Gaussian state", as_filter(driver.model_of(chosen) or chosen)).init(state)
    state = state.state if isinstance(state, Result) else state
    for kind, its_state in ((IMM, IMMState), (ParticleFilter, ParticleState)):
        if state is not None and isinstance(chosen, kind) != isinstance(state, its_state):
            raise TypeError(
                f"state is a {type(state).__name__}, which {type(chosen).__name__} cannot go on from. As model, pass "
                "the filter that gave this state."
            )
        if isinstance(state, its_state):
            return state
    inner = kalman_state(state)
    if state is not None and inner is None:
        raise TypeError(
            f"state must be the result of jkf.filter, its state, a Gaussian or None, but is a {type(state).__name__}."
        )
    return inner


def _future_record(chosen: Filter, model: Model, state: Any, steps: int, u: Numbers, t: Numbers) -> Record:
    """The checked record of so many samples after `state`, with every output of the model missing."""
    record = driver.record_for(chosen, state, np.zeros(whole("steps", steps, 1)), u, t)
    shapes = record.shapes()
    outputs = checked_outputs(model, shapes.u, shapes.t)
    if isinstance(chosen, IMM):
        chosen.outputs(shapes.u, shapes.t)
    future = replaced(record, y=device(np.full((len(record), outputs), np.nan)), layout=None)
    attach(future, record.labels)
    driver.check_data(chosen, state, future.y, future.t)
    return future
