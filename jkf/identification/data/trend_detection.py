"""Whether records have offsets or a slope that a fitted model lacks.

A model that lacks a trend bends itself to follow it, so little of it is left in the residuals. Each output is therefore
regressed anew: on the model's response, on low-pass filtered copies of that, which stand for any change of the model,
and on the trends. An autoregression whitens the errors of that regression, and an F test judges the trends.
"""

from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from jkf.identification.data.completion import Series, windows
from jkf.identification.regression import solve_scaled, stride_for

_SHORTEST = 50  # samples. In a shorter record, a trend also takes up what the regression misses.
_MOST_RECORDS = 20
_MOST_ROWS = 3000  # beyond which the regression is on the means of neighbouring samples
_FILTERS = 7  # low-pass filters of the first order, whose time constants are spaced evenly in their logarithm
_NOISE_ORDER = 10
_SIGNIFICANCE = 1e-6  # the chance of finding a trend in an output that has none
_VISIBLE = 0.02  # of an output's standard deviation: a smaller trend is not worth a remark
_AMONG_ERRORS = 0.7  # of the errors that are left: a smaller trend may be a part of some other misfit
_SLOW = 0.2  # of a record: a model with a longer time constant and dead time can imitate a trend
_QUICK = 0.05  # of a record: a filter with a shorter time constant cannot imitate a trend
_DECAYS = (1, 1 / 3, 1 / 8, 1 / 20)  # of the filters' longest time constant: those of the initial transients
_DECAYS_IN_A_STEP_TEST = (1 / 3, 1 / 20)  # A slope shows only before the step, where more transients would absorb it.
_CROSSINGS = 4  # of its mean. An input with so many makes a slow mode ripple, which tells that mode from a slope.

Blocks = list[Float[np.ndarray, "T k"]]
"""Columns of a regression, for each record."""


class _Signals(NamedTuple):
    """The inputs of one record, or the model's response to each of them."""

    values: Float[np.ndarray, "T m"]
    before: Float[np.ndarray, " m"]  # their steady values ahead of the record


def find_trend(
    series: Series, steps: Float[np.ndarray, "T p m"], time_constant: float, at_rest: bool
) -> Literal["slope", "offsets"] | None:
    """`steps` are the model's step responses, over the longest record. `time_constant` is its longest, in samples."""
    series = [part for part in series if len(part) >= _SHORTEST][:_MOST_RECORDS]
    if not series:
        return None
    test = _TrendTest(series, steps, time_constant, at_rest)
    found = [test.of_output(i) for i in range(steps.shape[1])]
    if "slope" in found:
        return "slope"
    return "offsets" if "offsets" in found else None


class _TrendTest:
    """The columns that the regressions of all outputs share."""

    def __init__(self, series: Series, steps: Float[np.ndarray, "T p m"], time_constant: float, at_rest: bool):
        self.series = series
        self.steps = steps
        self.inputs = [_inputs_of(part[:, : steps.shape[2]], at_rest) for part in series]
        self.alternates = all(_alternates(u.values) for u in self.inputs)

        longest = max(map(len, series))
        dead_time = _dead_time(steps)
        self.model_is_slow = time_constant + dead_time > _SLOW * longest
        self.slowest_filter = _QUICK * longest if self.model_is_slow else max(3 * time_constant, 4)
        # The first samples respond to inputs from before the record.
        self.skipped = 0 if at_rest or self.model_is_slow else min(dead_time + 2, min(map(len, series)) // 2)

        times = [np.arange(len(part)) for part in series]
        self.constant = [np.ones((len(t), 1)) for t in times]
        self.offsets = _by_record([np.ones(len(t)) for t in times])
        self.slopes = _by_record([t / len(t) - 0.5 for t in times])
        self.transients = [np.zeros((len(t), 0)) for t in times] if at_rest else self._transients(times)
        self.filtered_inputs = [_filtered(u, min(self.slowest_filter, _QUICK * longest)) for u in self.inputs]

    def _transients(self, times: list[np.ndarray]) -> Blocks:
        shares = _DECAYS if self.alternates else _DECAYS_IN_A_STEP_TEST
        decays = [_by_record([np.exp(-t / (share * self.slowest_filter)) for t in times]) for share in shares]
        return list(map(np.hstack, zip(*decays, strict=True)))

    def of_output(self, i: int) -> Literal["slope", "offsets"] | None:
        y = [part[:, [self.steps.shape[2] + i]] for part in self.series]
        # A slow model may be imitating the trend, so its response is not used. The filtered inputs always are, in case
        # the model is poor.
        signals = self.inputs if self.model_is_slow else [_response(u, self.steps[:, i]) for u in self.inputs]
        plant = [[_filtered(each, self.slowest_filter) for each in signals], self.filtered_inputs, self.transients]
        if self.model_is_slow and self._integrates(y, plant):
            return None  # Such a plant has a slope of its own.
        if self._has_slope(y, [*plant, self.offsets], signals):
            return "slope"
        differences = [block[:, 1:] for block in self.offsets]
        if len(self.series) > 1 and self._is_needed(differences, [*plant, self.constant], y):
            return "offsets"
        return None

    def _integrates(self, y: Blocks, plant: list[Blocks]) -> bool:
        integrals = [np.cumsum(u.values - u.values.mean(0), 0) for u in self.inputs]
        return self._is_needed(integrals, [*plant, self.offsets, self.slopes], y)

    def _has_slope(self, y: Blocks, others: list[Blocks], signals: list[_Signals]) -> bool:
        """Whether `y` has a slope that no very slow mode, driven by the `signals`, explains.

        Such a mode creeps from its initial value much as a slope does, and would hide most slopes. So it competes only
        if nothing rules it out, or if `y` shows the ripples that the mode would also cause.
        """
        # A slope and a very slow mode can cancel, and both be large. So the slope has to show without such modes too.
        if not _Regression(self.slopes, others, y, self.skipped).is_visible():
            return False
        longest = max(map(len, y))
        ripples = [_filtered(each._replace(before=each.values.mean(0)), longest) for each in signals]
        may_be_slow = self.model_is_slow or not self.alternates
        if may_be_slow or _Regression(ripples, [*others, self.slopes], y, self.skipped).is_significant():
            others = [*others, [_filtered(each, longest) for each in signals]]
        return self._is_needed(self.slopes, others, y)

    def _is_needed(self, tested: Blocks, others: list[Blocks], y: Blocks) -> bool:
        regression = _Regression(tested, others, y, self.skipped)
        return regression.is_visible() and regression.is_significant()


def _dead_time(steps: Float[np.ndarray, "T p m"]) -> int:
    """The longest of the samples that pass until a step response begins."""
    return int((np.abs(steps) > 1e-3 * np.abs(steps).max(0)).argmax(0).max())


def _alternates(u: Float[np.ndarray, "T m"]) -> bool:
    """Whether every input swings about its mean several times. Small noise beside a step does not count."""
    swings = (np.sign(x[np.abs(x) > x.std() / 2]) for x in (u - u.mean(0)).T)
    return all(np.count_nonzero(np.diff(signs)) >= _CROSSINGS for signs in swings)


def _by_record(shapes: list[np.ndarray]) -> Blocks:
    """A column for each record, which is zero in the others."""
    return [shape[:, None] * row for shape, row in zip(shapes, np.eye(len(shapes)), strict=True)]


def _inputs_of(u: Float[np.ndarray, "T m"], at_rest: bool) -> _Signals:
    """Unless the record begins at rest, the median of its first twentieth stands for the inputs before it."""
    return _Signals(u, u[0] if at_rest else np.median(u[: len(u) // 20], axis=0))


def _response(u: _Signals, steps: Float[np.ndarray, "T m"]) -> _Signals:
    """To each input, from its step response."""
    from scipy.signal import fftconvolve

    samples = len(u.values)
    before = steps[-1] * u.before
    changes = np.diff(u.values, axis=0, prepend=u.before[None])
    return _Signals(before + fftconvolve(changes, steps[:samples], axes=0)[:samples], before)


def _filtered(signals: _Signals, slowest: float) -> Float[np.ndarray, "T k"]:
    """The signals, the same one sample later, and through low-pass filters with time constants up to `slowest`."""
    from scipy.signal import lfilter

    x, before = signals
    poles = np.append(0, np.exp(-1 / np.geomspace(1, slowest, _FILTERS)))
    return np.hstack([x, *(before + lfilter([0, 1 - pole], [1, -pole], x - before, axis=0) for pole in poles)])


class _Regression:
    """Of `y` on the `tested` columns and the `others`, without the first `skipped` rows of each record."""

    def __init__(self, tested: Blocks, others: list[Blocks], y: Blocks, skipped: int):
        blocks = [np.hstack(parts)[skipped:] for parts in zip(*others, tested, y, strict=True)]
        size = stride_for(sum(map(len, blocks)), _MOST_ROWS)
        self.blocks = [block[: len(block) // size * size].reshape(-1, size, block.shape[1]).mean(1) for block in blocks]
        self.rows = np.vstack(self.blocks)
        self.count = tested[0].shape[1]
        self.coefficients = solve_scaled(self.rows[:, :-1], self.rows[:, -1], 1e-7)
        self.errors = [block @ np.append(-self.coefficients, 1)[:, None] for block in self.blocks]

    def is_visible(self) -> bool:
        """Whether the tested columns explain a part of `y` that is worth a remark."""
        explained = (self.rows[:, -1 - self.count : -1] @ self.coefficients[-self.count :]).std()
        return bool(explained >= max(_VISIBLE * self.rows[:, -1].std(), _AMONG_ERRORS * np.vstack(self.errors).std()))

    def is_significant(self) -> bool:
        """The F test of the tested columns, with whitened errors."""
        from scipy.special import fdtri

        columns = self.rows.shape[1]
        past = np.vstack([windows(part, _NOISE_ORDER + 1) for part in self.errors])
        freedom = len(past) - columns - _NOISE_ORDER
        if freedom < _NOISE_ORDER:
            return False
        whitening = np.append(-solve_scaled(past[:, :-1], past[:, -1], 1e-7), 1)
        taps = len(whitening)
        white = np.vstack([whitening @ windows(block, taps).reshape(-1, taps, columns) for block in self.blocks])

        def squared_error(regressors: np.ndarray) -> float:
            return ((white[:, -1] - regressors @ solve_scaled(regressors, white[:, -1], 1e-7)) ** 2).sum()

        least = squared_error(white[:, :-1])
        statistic = (squared_error(white[:, : -1 - self.count]) - least) / self.count / (least / freedom + 1e-12)
        return bool(statistic > fdtri(self.count, freedom, 1 - _SIGNIFICANCE))
