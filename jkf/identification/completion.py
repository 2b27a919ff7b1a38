"""Plausible values for the gaps of a record, drawn from a long autoregression that is fitted along with them.

Interpolation alone would smooth the noise, which a search over orders would take for dynamics. The draws serve
only to find a start and an order: the fit itself sees the gaps.
"""

from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.lib.stride_tricks import sliding_window_view

_ROUNDS = 16
_LONGEST = 12  # lags
_RIDGE = 1e-11

Series = list[Float[np.ndarray, "T m+p"]]


def windows(series: Float[np.ndarray, "T c"], length: int) -> Float[np.ndarray, "rows length*c"]:
    """Each run of so many samples as one row, the oldest first."""
    if len(series) < length:
        return np.zeros((0, length * series.shape[1]))
    return sliding_window_view(series, length, 0).swapaxes(1, 2).reshape(len(series) - length + 1, -1)


def interpolated(series: Float[np.ndarray, "T c"]) -> Float[np.ndarray, "T c"]:
    k = np.arange(len(series))
    known = [~np.isnan(column) for column in series.T]
    return np.column_stack(
        [np.interp(k, k[seen], x[seen]) if seen.any() else 0 * k for x, seen in zip(series.T, known, strict=True)]
    )


def completed(series: Series, inputs: int) -> Series:
    """By stochastic expectation-maximisation, from series of spread one."""
    columns, first = series[0].shape[1], [interpolated(part) for part in series]
    observed = (~np.isnan(np.concatenate(series)[:, inputs:])).sum(0).min()
    lags = min(_LONGEST, max(observed // (25 * columns), min(observed // (8 * columns), 2)), max(map(len, series)) // 3)
    if lags < 1:
        return first
    filled, rng, outputs = first, np.random.default_rng(0), np.arange((lags + 1) * columns) % columns >= inputs
    for turn in range(_ROUNDS):
        rows = np.concatenate([windows(part, lags + 1) for part in filled])
        mean, cov = rows.mean(0), np.cov(rows.T) + _RIDGE * np.eye(rows.shape[1])
        # Each row of the factor's inverse is a regression of one entry of a window on all before it.
        equations = np.linalg.inv(np.linalg.cholesky(cov))[outputs]
        noise = rng if turn >= _ROUNDS // 2 else None  # Without it, the interpolation's errors fade faster.
        filled = [_drawn(part, start, equations, mean, noise) for part, start in zip(series, first, strict=True)]
    return filled


def _drawn(series: np.ndarray, start: np.ndarray, equations: np.ndarray, mean: np.ndarray, rng: Any) -> np.ndarray:
    """The missing values, given that `equations @ (window − mean)` is standard normal for each window."""
    from scipy import sparse
    from scipy.sparse.linalg import spsolve

    (steps, columns), missing = series.shape, np.isnan(series)
    length = len(mean) // columns
    if not missing.any() or steps < length:
        return start
    head, last = np.split(equations, [len(equations) - len(equations) // length])
    later = sum(
        sparse.kron(sparse.eye(steps - length + 1, steps, j), part) for j, part in enumerate(np.split(last, length, 1))
    )
    operator = sparse.vstack([sparse.csr_matrix(head) @ sparse.eye(len(mean), series.size), later], "csc")
    errors = operator @ start.ravel() - np.append(head @ mean, np.tile(last @ mean, steps - length + 1))
    effect, drawn = operator[:, np.flatnonzero(missing)], start.copy()
    wanted = -errors if rng is None else rng.normal(size=len(errors)) - errors
    drawn[missing] += spsolve((effect.T @ effect).tocsc(), effect.T @ wanted)
    return drawn
