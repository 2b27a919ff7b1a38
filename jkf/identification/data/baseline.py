"""A plain ARX model by least squares: what other models are held against, and what takes the trends out of records."""

from typing import NamedTuple

import numpy as np

from jkf.identification.data.completion import Series, windows
from jkf.identification.data.trend_basis import TrendBasis
from jkf.identification.linear_systems import System, powers, spectral_radius

_ORDERS = (2, 5, 12, 40)
_MOST_STATES = 48
_SAMPLES_PER_WEIGHT = 4
_MOST_SAMPLES = 10_000  # over all records
_NO_TRENDS = TrendBasis()


class Baseline(NamedTuple):
    order: int
    percent: float
    system: System


def first_samples(series: Series) -> Series:
    """The first records, each cut to `_MOST_SAMPLES`, until they hold at least that many samples together."""
    before = np.cumsum([0, *map(len, series)])
    return [part[:_MOST_SAMPLES] for part, count in zip(series, before, strict=False) if count < _MOST_SAMPLES]


def _orders_for(series: Series, inputs: int) -> list[int]:
    """Those of `_ORDERS` that the series are long enough for."""
    columns = series[0].shape[1]
    lengths = np.array([len(part) for part in series])
    return [
        order
        for order in _ORDERS
        if (lengths - order).sum() >= _SAMPLES_PER_WEIGHT * order * columns
        and lengths.min() >= 4 * order
        and order * (columns - inputs) <= _MOST_STATES
    ]


def best_arx(series: Series, inputs: int, feedthrough: bool, trends: TrendBasis = _NO_TRENDS) -> Baseline | None:
    """The stable ARX model that simulates the series best, apart from their `trends`."""
    found = []
    for order in _orders_for(series, inputs):
        system = _fit_arx(_rows(series, order, trends), inputs, order, feedthrough)
        if spectral_radius(system.A) < 1:
            found.append(Baseline(order, system.percent([_detrended(system, part, trends) for part in series]), system))
    return max(found, key=lambda baseline: baseline.percent, default=None)


def _rows(series: Series, order: int, trends: TrendBasis) -> np.ndarray:
    return np.vstack([trends.remove_from(windows(part, order + 1)) for part in series])


def _regress(rows: np.ndarray, inputs: int, order: int, feedthrough: bool) -> tuple[np.ndarray, np.ndarray]:
    """The weights and the errors. Each row is a window of `order + 1` samples."""
    columns = rows.shape[1] // (order + 1)
    outputs = columns - inputs
    past = order * columns
    regressors = np.column_stack([rows[:, :past], rows[:, past:-outputs] * feedthrough, np.ones(len(rows))])
    weights = np.linalg.lstsq(regressors.T @ regressors, regressors.T @ rows[:, -outputs:], rcond=1e-13)[0]
    return weights, rows[:, -outputs:] - regressors @ weights


def _fit_arx(rows: np.ndarray, inputs: int, order: int, feedthrough: bool) -> System:
    """In observer canonical form."""
    weights, errors = _regress(rows, inputs, order, feedthrough)
    outputs = errors.shape[1]
    columns = inputs + outputs
    past = order * columns
    D = weights[past:].T
    by_lag = weights[:past].reshape(order, columns, outputs)[::-1].swapaxes(1, 2).reshape(order * outputs, columns)
    on_inputs, on_outputs = by_lag[:, :inputs], by_lag[:, inputs:]
    C = np.eye(outputs, order * outputs)
    A = np.eye(order * outputs, k=outputs) + on_outputs @ C
    return System(A, np.pad(on_inputs, [(0, 0), (0, 1)]) + on_outputs @ D, C, D)


def _detrended(system: System, series: np.ndarray, trends: TrendBasis) -> np.ndarray:
    """The series without the trends of the errors of a simulation, which are fitted together with its initial state."""
    if not trends.offset:
        return series
    errors = system.errors_from(0.0, series)
    steps, outputs = errors.shape
    free = powers(system.C, system.A, steps)
    free = np.pad(free, [(0, steps - len(free)), (0, 0), (0, 0)])
    visible = trends.remove_from(free.reshape(steps, -1)).reshape(errors.size, -1)
    errors = errors - free @ np.linalg.lstsq(visible, trends.remove_from(errors).ravel(), rcond=1e-8)[0]
    return np.hstack([series[:, :-outputs], series[:, -outputs:] - errors + trends.remove_from(errors)])


def without_trends(series: Series, inputs: int, feedthrough: bool, trends: TrendBasis) -> Series:
    """Series of the same plant, in which all records have one operating point and none drifts.

    Each record's inputs are centred first. An error in the ARX model's gain then hardly changes the offsets.
    """
    centred = [part - part.mean(0) for part in series]
    baseline = best_arx(first_samples(centred), inputs, feedthrough, trends) if inputs else None
    if baseline is None:
        return list(map(trends.remove_from, centred))
    return [_detrended(baseline.system, part, trends) for part in centred]
