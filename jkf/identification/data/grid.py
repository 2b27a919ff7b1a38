"""Records with any times, with their inputs on an even grid, for the initial guesses of continuous structures."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jkf.identification.data import rest
from jkf.identification.data.records import Data
from jkf.runtime.data.record import elapsed

_FINEST = 8  # points of the grid for each sample, at most


class GriddedRecord(NamedTuple):
    """One output of one record. Times count the intervals of the grid from the first sample."""

    times: Float[np.ndarray, " T"]  # of the observed values
    y: Float[np.ndarray, " T"]
    change: Float[np.ndarray, "m grid"]  # of the inputs from `first`, as its mean over each interval of the grid
    first: Float[np.ndarray, " m"]


def grid_interval(data: Data) -> float:
    steps = np.concatenate([np.diff(elapsed(record)) for record in data.records])
    if not steps.any():
        raise ValueError("t never advances, so nothing can be said of lags. Check the times.")
    return max(np.median(steps[steps > 0]), steps.mean() / _FINEST)


def gridded_records(data: Data, output: int, interval: float, before: Any) -> list[GriddedRecord]:
    """Those of the records in which this output was observed."""
    found = []
    for record, part in zip(data.records, data.in_band(before), strict=True):
        u, y = part[:, : data.inputs], part[:, data.inputs + output]
        first = u[0] if before is None else np.ravel(before).astype(float)
        t = elapsed(record) / interval
        t = np.where(np.abs(t - t.round()) < 1e-6, t.round(), t)
        ends = np.append(t, t[-1] + 3)
        grid = np.arange(int(t[-1]) + 3)
        areas = [np.interp(grid, ends, np.append(0, np.cumsum(change * np.diff(ends)))) for change in (u - first).T]
        seen = ~np.isnan(y)
        if seen.any():
            found.append(GriddedRecord(t[seen], y[seen], np.diff(areas), first))
    return found


def on_even_grid(data: Data, interval: float, before: Any, lead_in: bool = True) -> list[Float[np.ndarray, "T m+p"]]:
    """The standardised series at the samples nearest to an even grid, after some samples at rest if the plant was."""
    at_rest = lead_in and data.begins_at_rest(before)
    found = []
    for record, part in zip(data.records, data.raw, strict=True):
        t = elapsed(record)
        grid = np.arange(0, t[-1] + interval / 2, interval)
        u, y = np.split(part, [data.inputs], axis=1)
        if (~np.isnan(y)).sum(0).min() > 3:
            held = u[np.searchsorted(t, grid + 1e-6 * interval, "right") - 1]
            even = np.column_stack([held, *(_nearest(grid, t, column) for column in y.T)])
            if before is not None:
                even = np.vstack([np.append(before, even[0, data.inputs :]), even])
            found.append(rest.with_lead_in(even, data.inputs, 1) if at_rest else even)
    return [(part - data.means) / data.scales for part in found]


def _nearest(grid: np.ndarray, t: np.ndarray, y: np.ndarray) -> np.ndarray:
    seen = ~np.isnan(y)
    return y[seen][np.rint(np.interp(grid, t[seen], np.arange(seen.sum()))).astype(int)]
