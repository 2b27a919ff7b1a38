"""Initial guesses for a process model, from records on an even grid.

One correlation tries every dead time at once for a given lag. The best few are then refined by least squares, in
which the gain, the zero, the offset and the initial state are linear.
"""

from typing import Any, NamedTuple

import numpy as np

from jkf.identification.data.grid import GriddedRecord, grid_interval, gridded_records
from jkf.identification.data.records import Data
from jkf.identification.data.trend_basis import TrendBasis
from jkf.runtime.interrupts import raise_if_interrupted

_TIME_CONSTANTS_TRIED = 14
_REFINED = 3


class Guess(NamedTuple):
    gain: float
    time_constants: np.ndarray
    zero: float
    delay: float
    offset: float  # of the output, or with an integrator the input at which that stands still
    variance: float
    interval: float


def _lagged(x: np.ndarray, lags: Any, integrator: bool) -> np.ndarray:
    """The response at the points of the grid to an input that is constant between them."""
    from scipy.signal import lfilter

    poles = np.exp(-1 / np.asarray(lags))
    for i, pole in enumerate(np.append(poles, 1.0) if integrator else poles):
        weights = np.array([0, 1] if i == 0 else [0.5, 0.5]) * (1 - pole or 1)
        x = lfilter(weights, [1, -pole], x)
    return x


class _Problem(NamedTuple):
    """A point of its search holds the logs of the time constants, and then the dead time, in intervals of the grid."""

    records: list[GriddedRecord]
    zero: bool
    delay: bool
    integrator: bool
    at_rest: bool
    balance_is_known: bool  # as in `Data`
    trends: TrendBasis
    scale: float  # of the output
    bar: Any

    @property
    def span(self) -> int:
        return max(record.change.size for record in self.records)

    def free_responses(self, record: GriddedRecord, lags: Any) -> np.ndarray:
        """An orthonormal basis of what a record's initial state and its trends can explain."""
        t = record.times
        columns = list(self.trends.columns(t).T) or [np.ones_like(t)] * self.integrator
        if not self.at_rest:
            impulse = np.eye(1, record.change.size)[0]
            grid = np.arange(len(impulse))
            columns += [np.interp(t + 1, grid, _lagged(impulse, lags[i:], False)) for i in range(len(lags))]
        return np.linalg.qr(np.reshape(columns, (len(columns), len(t))).T)[0]

    def regress(self, lags: Any, delay: float) -> tuple[np.ndarray, np.ndarray]:
        """The gain, its product with the zero, and a constant, and the errors."""
        blocks = []
        for record in self.records:
            t = record.times
            grid = np.arange(record.change.size)
            response = _lagged(record.change[0], lags, self.integrator)
            # The response to an input that has always been one
            constant = t * (not self.balance_is_known) if self.integrator else np.ones_like(t)
            derivative = np.interp(t - delay, grid, np.gradient(response), left=0) * self.zero
            forced = np.interp(t - delay, grid, response) + record.first[0] * constant
            block = np.column_stack([forced, derivative, constant * (not self.trends.offset), record.y])
            basis = self.free_responses(record, lags)
            blocks.append(block - basis @ (basis.T @ block))
        rows = np.concatenate(blocks)
        sizes = np.linalg.norm(rows[:, :-1], axis=0) + 1e-300
        weights = np.linalg.lstsq(rows[:, :-1] / sizes, rows[:, -1], rcond=1e-10)[0] / sizes
        return weights, rows[:, -1] - rows[:, :-1] @ weights

    def errors(self, point: np.ndarray) -> np.ndarray:
        raise_if_interrupted()
        if self.bar is not None:
            self.bar.update()
        return self.regress(np.exp(point[:-1]), point[-1] * self.delay)[1] / self.scale

    def best_delay(self, lags: Any) -> int:
        """The whole number of intervals by which the response explains the most."""
        from scipy.signal import correlate

        products, energies = np.zeros((2, self.span * 3 // 4))
        for record in self.records:
            grid = np.arange(record.change.size)
            response = _lagged(record.change[0], lags, self.integrator)
            others = [self.free_responses(record._replace(times=grid * 1.0), lags)]
            if not (self.integrator and self.balance_is_known) and not self.trends.offset:
                others.append(grid[:, None] ** int(self.integrator))
            basis = np.linalg.qr(np.hstack(others))[0]
            y = np.interp(grid, record.times, record.y)
            y = y - basis @ (basis.T @ y)
            count = min(len(products), len(y))
            shifted = np.array([correlate(x, response)[len(y) - 1 :][:count] for x in (y, *basis.T)])
            products[:count] += shifted[0]
            energies[:count] += np.cumsum(response**2)[::-1][:count] * (1 + 1e-9) - (shifted[1:] ** 2).sum(0)
        return int(np.nan_to_num(products**2 / energies, posinf=0).argmax())

    def best_point(self, count: int, with_one_less: np.ndarray | None) -> np.ndarray:
        """For so many lags, from a grid of time constants and from the best point with one lag less."""
        from scipy.optimize import least_squares

        shapes = [ratio ** np.arange(count) for ratio in ((0.7, 0.2) if count > 1 else (0.7,))]
        sizes = np.geomspace(0.5, self.span, _TIME_CONSTANTS_TRIED if count else 1)
        grid = [size * shape for size in sizes for shape in shapes]
        points = [np.append(np.log(lags), self.best_delay(lags) if self.delay else 0) for lags in grid]
        if self.zero and self.delay:  # An inverse response looks like a delay.
            points += [np.append(x[:-1], 0) for x in points]
        points = sorted(points, key=lambda x: (self.errors(x) ** 2).sum())[: _REFINED * (1 + self.zero)]
        if with_one_less is not None:  # A further lag may stand for a part of the dead time.
            *log_lags, delay = with_one_less
            points += [np.r_[log_lags, np.log(share * delay + 0.2), (1 - share) * delay] for share in (0, 0.5)]
        bounds = np.array([*[np.log([0.05, 100 * self.span])] * count, [0, self.span]]).T
        refined = (
            least_squares(self.errors, (x + 1e-3).clip(*bounds), bounds=bounds, x_scale="jac", max_nfev=60)
            for x in points
        )
        return min(refined, key=lambda result: result.cost).x

    def guess(self, point: np.ndarray, interval: float) -> Guess:
        lags = np.sort(np.exp(point[:-1]))[::-1]
        delay = point[-1] * self.delay
        (gain, gain_times_zero, constant), errors = self.regress(lags, delay)
        return Guess(
            gain=gain / interval if self.integrator else gain,
            time_constants=lags * interval,
            zero=gain_times_zero / gain * interval,
            delay=delay * interval,
            offset=-constant / gain if self.integrator else constant,
            variance=max(np.mean(errors**2), 1e-16 * self.scale**2),
            interval=interval,
        )


def guesses(
    data: Data, most: int, zero: bool, delay: bool, integrator: bool, before: Any, bar: Any
) -> dict[int, Guess]:
    """For each number of lags up to the `most`."""
    interval = grid_interval(data)
    trends = data.trends._replace(integrated=integrator)
    at_rest = data.begins_at_rest(before)
    balance_is_known = data.balance_is_known(before)
    records = gridded_records(data, 0, interval, before)
    problem = _Problem(records, zero, delay, integrator, at_rest, balance_is_known, trends, data.scales[1], bar)
    found = {}
    point = None
    for count in range(0 if integrator else 1, most + 1):
        point = problem.best_point(count, point)
        found[count] = problem.guess(point, interval)
    return found
