"""The functions that take a model or a filter, and data."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.bucy import KalmanBucyFilter
from jkf.filters.extended import ExtendedKalmanFilter
from jkf.filters.forecast import Forecast, forecast_record
from jkf.filters.gaussian import GaussianFilter
from jkf.filters.kalman import KalmanFilter
from jkf.filters.result import Result
from jkf.filters.settled import Term
from jkf.filters.smoother import Smoothed, smooth_record
from jkf.filters.state import FilterState
from jkf.filters.totals import log_likelihood_term, squared_innovation, total
from jkf.models.base import Model, checked_outputs
from jkf.models.simulation import Simulation, draw_record
from jkf.models.varying import check_length
from jkf.runtime.arrays import Numbers, device, is_traced, random_key, whole
from jkf.runtime.frames import labelled
from jkf.runtime.labels import attach
from jkf.runtime.packed import replaced
from jkf.runtime.record import Record


def as_filter(model: Model | Filter) -> Filter:
    """The filter itself, or a model's default filter."""
    default = KalmanFilter if getattr(model, "linear", True) else ExtendedKalmanFilter
    return model if isinstance(model, Filter) else default(model)


def paired(model: Model | Filter, y: Numbers, u: Numbers, t: Numbers) -> tuple[Filter, Record]:
    """The filter and the record of a verb. Time-varying matrices must cover the record exactly."""
    chosen = as_filter(model)
    record = driver.record_for(chosen, None, y, u, t)
    if (source := driver.model_of(chosen)) is not None:
        check_length(source, len(record))
    return chosen, record


def _gaussian(verb: str, chosen: Filter) -> GaussianFilter:
    if not isinstance(chosen, GaussianFilter):
        raise TypeError(f"{verb} takes a model or a Kalman-type filter, not {type(chosen).__name__}. Pass it a model.")
    return chosen


def filter(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Result:
    """Estimate each state from the samples up to it."""
    return driver.run(*paired(model, y, u, t))


def smooth(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Smoothed:
    """Estimate each state from the whole record."""
    chosen, record = paired(model, y, u, t)
    driver.check_resume(chosen, None, record.t, len(record))
    return smooth_record(_gaussian("smooth", chosen), record)


def log_likelihood(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Float[Array, ""]:
    """The log-density of the observed values. With `m` diffuse states it is the limit of `log L + (m/2) log κ`."""
    return _total(log_likelihood_term, *paired(model, y, u, t))


def innovation_cost(model: Model | Filter, y: Numbers, u: Numbers = None, t: Numbers = None) -> Float[Array, ""]:
    """The sum of the squared innovations, leaving out those whose variance a diffuse start makes infinite."""
    return _total(squared_innovation, *paired(model, y, u, t))


def _total(term: Term, chosen: Filter, record: Record) -> Float[Array, ""]:
    driver.check_resume(chosen, None, record.t, len(record))
    value = driver.padded(total, chosen, record, term=term)
    if not is_traced(value) and (driver.needs_review(chosen) or not np.isfinite(value)):
        driver.run(chosen, record)  # to warn of what a sum cannot show
    return value


def _unobserved(model: Model, record: Record) -> Record:
    """The record with every output of the model missing."""
    outputs = checked_outputs(model, *record.shapes()[1:3])
    attach(blank := replaced(record, y=device(np.full((len(record), outputs), np.nan))), record.labels)
    return blank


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
    chosen = _gaussian("forecast", as_filter(model))
    future = _unobserved(chosen.model, driver.record_for(chosen, start, np.zeros(whole("steps", steps, 1)), u, t))
    driver.check_resume(chosen, start, future.t, steps)
    ahead = future.trimmed(driver.padded(forecast_record, chosen, future, start))
    if not is_traced(ahead) and (driver.needs_review(chosen) or np.isnan(ahead.mean).any()):
        driver.run(chosen, future, start)
    return labelled(ahead, future.labels, driver.regression(chosen))


def simulate(model: Model | Filter, key: PRNGKeyArray, steps: int, u: Numbers = None, t: Numbers = None) -> Simulation:
    """Draw states `x` of shape `(steps, n)` and outputs `y` of shape `(steps, p)`."""
    chosen, record = paired(model, np.zeros(whole("steps", steps, 1)), u, t)
    if (source := driver.model_of(chosen)) is None:
        raise TypeError(f"{type(model).__name__} holds no model to simulate. Pass a model.")
    record = _unobserved(source, record)
    driver.check_resume(chosen, None, record.t, steps)
    return draw_record(
        chosen.sampled(record) if isinstance(chosen, KalmanBucyFilter) else source, random_key(key), record
    )
