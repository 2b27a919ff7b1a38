"""The functions that take a model or a filter, and data."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jkf.filters.base import Filter
from jkf.filters.extended import ExtendedKalmanFilter
from jkf.filters.forecast import Forecast, forecast_record
from jkf.filters.gaussian import FilterState, GaussianFilter
from jkf.filters.kalman import KalmanFilter
from jkf.filters.result import Result
from jkf.filters.settled import Term
from jkf.filters.smoother import Smoothed, smooth_record
from jkf.filters.totals import log_likelihood_term, squared_innovation, total
from jkf.models.base import Model
from jkf.models.simulation import Simulation, draw_record
from jkf.runtime.arrays import Numbers, is_traced, random_key, whole
from jkf.runtime.record import Record


def as_filter(model: Model | Filter, record: Record | None = None) -> Filter:
    """The filter itself, or a model's default filter. Time-varying matrices must cover `record` exactly."""
    default = KalmanFilter if getattr(model, "linear", True) else ExtendedKalmanFilter
    chosen = model if isinstance(model, Filter) else default(model)
    if record is not None and (source := chosen.source()) is not None:
        source.check_length(len(record))
    return chosen


def _gaussian(verb: str, model: Model | Filter, record: Record | None = None) -> GaussianFilter:
    chosen = as_filter(model, record)
    if not isinstance(chosen, GaussianFilter):
        raise TypeError(f"{verb} takes a model or a Kalman-type filter, not {type(chosen).__name__}. Pass it a model.")
    return chosen


def filter(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Result:
    """Estimate each state from the samples up to it."""
    record = Record(y, u, t)
    chosen = as_filter(model, record)
    return chosen.labelled(chosen.run_record(record), y, u, t)


def smooth(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Smoothed:
    """Estimate each state from the whole record."""
    record = Record(y, u, t)
    chosen = _gaussian("smooth", model, record)
    smoothed = smooth_record(chosen, record)
    chosen.review(smoothed, smoothed.first_bad_step, record)
    return chosen.labelled(smoothed, y, u, t)


def log_likelihood(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Float[Array, ""]:
    """The log-density of the observed values. With `m` diffuse states it is the limit of `log L + (m/2) log κ`."""
    return _total(log_likelihood_term, model, Record(y, u, t))


def innovation_cost(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Float[Array, ""]:
    """The sum of the squared innovations, leaving out those whose variance a diffuse start makes infinite."""
    return _total(squared_innovation, model, Record(y, u, t))


def _total(term: Term, model: Model | Filter, record: Record) -> Float[Array, ""]:
    chosen = as_filter(model, record)
    value = total(chosen, record, term)
    if not is_traced(value) and not np.isfinite(value):
        chosen.run_record(record)  # to warn with the first bad step
    return value


def forecast(
    model: Model | Filter, state: Result | FilterState | None, steps: int, u: Numbers = None, t: Numbers = None
) -> Forecast:
    """Predict the next `steps` states and outputs after a filter's result or state, or from the start if it is None.

    `u` and `t` are those of the future samples. Time-varying matrices must reach that far.
    """
    start: Any = state.state if isinstance(state, Result) else state
    start = getattr(start, "inner", start)
    if start is not None and not isinstance(start, FilterState):
        raise TypeError(f"state must be the result of jkf.filter, its state, or None, but is a {type(start).__name__}.")
    chosen, record = _gaussian("forecast", model), Record(np.zeros(whole("steps", steps, 1)), u, t)
    chosen.check_resume(start, record.t, steps)
    return chosen.labelled(forecast_record(chosen, start, record), None, u, t)


def simulate(model: Model | Filter, key: PRNGKeyArray, steps: int, u: Numbers = None, t: Numbers = None) -> Simulation:
    """Draw states `x` of shape `(steps, n)` and outputs `y` of shape `(steps, p)`."""
    record = Record(np.zeros(whole("steps", steps, 1)), u, t)
    source = as_filter(model, record).sampled(record)
    if source is None:
        raise TypeError(f"{type(model).__name__} holds no model to simulate. Pass a model.")
    return draw_record(source, random_key(key), record)
