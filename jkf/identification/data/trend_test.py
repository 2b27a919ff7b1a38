"""Whether records have offsets or a slope that a fitted model lacks.

A model that lacks a trend bends itself to follow it, so little of it is left in the residuals. Each output is therefore
regressed anew: on the model's response, on lagged copies of that, which stand for any change of the model, and on the
trends. An autoregression whitens the errors of that regression, and an F test judges the trends.
"""

from typing import Literal

import numpy as np
from jaxtyping import Float

from jkf.identification.data.completion import Series, windows
from jkf.identification.regression import solve_scaled

_SHORTEST = 50  # samples. In a shorter record, a trend also takes up what the regression misses.
_MOST_RECORDS = 20
_MOST_ROWS = 3000  # beyond which the regression is on the means of neighbouring samples
_LAGS = 7
_NOISE_ORDER = 10
_SIGNIFICANCE = 1e-6  # the chance of finding a trend in an output that has none
_VISIBLE = 0.02  # of an output's standard deviation: a smaller trend is not worth a remark
_AMONG_ERRORS = 0.7  # of the errors that are left: a smaller trend may be a part of some other misfit
_SLOW = 0.2  # of a record: a time constant and dead time with which a model can follow a trend all by itself
_QUICK = 0.05  # of a record: the longest lag that cannot
_DECAYS = (1, 1 / 3, 1 / 8, 1 / 20)  # of the longest quick lag: the time constants of the initial transients
_DECAYS_IN_A_STEP_TEST = (1 / 3, 1 / 20)  # It shows its slope before the step, where more decays would hide it.
_CROSSINGS = 4  # of its mean: an input with so many would show a slow lag by more than a creep

Blocks = list[Float[np.ndarray, "T k"]]
"""Columns of a regression, for each record."""

Signal = tuple[Float[np.ndarray, "T m"], Float[np.ndarray, " m"]]
"""A record's responses to each input, and their values before the record."""


def find_trend(
    series: Series, steps: Float[np.ndarray, "T p m"], time_constant: float, at_rest: bool
) -> Literal["slope", "offsets"] | None:
    """`steps` are the model's step responses, over the longest record. `time_constant` is its longest, in samples."""
    series = [part for part in series if len(part) >= _SHORTEST][:_MOST_RECORDS]
    if not series:
        return None
    longest = max(map(len, series))
    inputs = steps.shape[2]
    dead_time = _dead_time(steps)
    follows_trends = time_constant + dead_time > _SLOW * longest
    # The first samples respond to inputs from before the record.
    first = 0 if at_rest or follows_trends else min(dead_time + 2, min(map(len, series)) // 2)
    quick = _QUICK * longest if follows_trends else max(3 * time_constant, 4)
    alternates = all(_alternates(part[:, :inputs]) for part in series)
    times = [np.arange(len(part)) for part in series]
    constant = [np.ones((len(t), 1)) for t in times]
    offsets = _by_record([np.ones(len(t)) for t in times])
    slopes = _by_record([t / len(t) - 0.5 for t in times])
    transients = [np.zeros((len(t), 0)) for t in times]
    if not at_rest:
        shares = _DECAYS if alternates else _DECAYS_IN_A_STEP_TEST
        decays = (_by_record([np.exp(-t / (share * quick)) for t in times]) for share in shares)
        transients = list(map(np.hstack, zip(*decays, strict=True)))
    integrals = [np.cumsum(part[:, :inputs] - part[:, :inputs].mean(0), 0) for part in series]
    # The inputs stand beside the model's response, which may be far off, and in its place if it follows a trend.
    of_inputs = [
        _with_lags(*_response(part[:, :inputs], None, at_rest), min(quick, _QUICK * longest)) for part in series
    ]

    found: Literal["offsets"] | None = None
    for i in range(steps.shape[1]):
        y = [part[:, [inputs + i]] for part in series]
        signals = [_response(part[:, :inputs], None if follows_trends else steps[:, i], at_rest) for part in series]
        near = [[_with_lags(*signal, quick) for signal in signals], of_inputs, transients]
        if follows_trends and _is_needed(integrals, [*near, offsets, slopes], y, first):
            continue  # The plant integrates, and so has a slope of its own.
        if _has_slope(slopes, [*near, offsets], signals, y, first, may_be_slow=follows_trends or not alternates):
            return "slope"
        if len(series) > 1 and _is_needed([block[:, 1:] for block in offsets], [*near, constant], y, first):
            found = "offsets"
    return found


def _has_slope(
    slopes: Blocks, others: list[Blocks], signals: list[Signal], y: Blocks, first: int, may_be_slow: bool
) -> bool:
    """Whether `y` has a slope that no very slow lag of the `signals` explains.

    Such a lag creeps from its initial value much as a slope does, and would hide most slopes. So it competes only if
    the plant `may_be_slow`, or if `y` shows the ripples that the lag would also cause.
    """
    # A slope and a very slow lag can cancel, and both be large. So the slope has to show without those lags too.
    if not _Regression(slopes, others, y, first).is_visible():
        return False
    longest = max(map(len, y))
    ripples = [_with_lags(x, x.mean(0), longest) for x, _ in signals]
    if may_be_slow or _Regression(ripples, [*others, slopes], y, first).is_significant():
        others = [*others, [_with_lags(*signal, longest) for signal in signals]]
    return _is_needed(slopes, others, y, first)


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


def _response(u: Float[np.ndarray, "T m"], steps: np.ndarray | None, at_rest: bool) -> Signal:
    """The response to each input, and its value before the record. Without `steps`, the inputs themselves."""
    from scipy.signal import fftconvolve

    before = u[0] if at_rest else np.median(u[: len(u) // 20], axis=0)
    if steps is None:
        return u, before
    changes = np.diff(u, axis=0, prepend=before[None])
    return steps[-1] * before + fftconvolve(changes, steps[: len(u)], axes=0)[: len(u)], steps[-1] * before


def _with_lags(x: Float[np.ndarray, "T m"], before: np.ndarray, slowest: float) -> Float[np.ndarray, "T k"]:
    """The signals, and the same one sample later and through first-order lags up to the `slowest`."""
    from scipy.signal import lfilter

    poles = np.append(0, np.exp(-1 / np.geomspace(1, slowest, _LAGS)))
    return np.hstack([x, *(before + lfilter([0, 1 - pole], [1, -pole], x - before, axis=0) for pole in poles)])


def _is_needed(tested: Blocks, others: list[Blocks], y: Blocks, first: int) -> bool:
    regression = _Regression(tested, others, y, first)
    return regression.is_visible() and regression.is_significant()


class _Regression:
    """Of `y` on the `tested` columns and the `others`, from the row `first` on."""

    def __init__(self, tested: Blocks, others: list[Blocks], y: Blocks, first: int):
        blocks = [np.hstack(parts)[first:] for parts in zip(*others, tested, y, strict=True)]
        size = -(-sum(map(len, blocks)) // _MOST_ROWS)
        self.blocks = [block[: len(block) // size * size].reshape(-1, size, block.shape[1]).mean(1) for block in blocks]
        self.rows = np.vstack(self.blocks)
        self.count = tested[0].shape[1]
        self.weights = solve_scaled(self.rows[:, :-1], self.rows[:, -1], 1e-7)
        self.errors = [block @ np.append(-self.weights, 1)[:, None] for block in self.blocks]

    def is_visible(self) -> bool:
        """Whether the tested columns explain a part of `y` that is worth a remark."""
        explained = (self.rows[:, -1 - self.count : -1] @ self.weights[-self.count :]).std()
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
        lags = len(whitening)
        white = np.vstack([whitening @ windows(block, lags).reshape(-1, lags, columns) for block in self.blocks])

        def squared_error(regressors: np.ndarray) -> float:
            return ((white[:, -1] - regressors @ solve_scaled(regressors, white[:, -1], 1e-7)) ** 2).sum()

        least = squared_error(white[:, :-1])
        statistic = (squared_error(white[:, : -1 - self.count]) - least) / self.count / (least / freedom + 1e-12)
        return bool(statistic > fdtri(self.count, freedom, 1 - _SIGNIFICANCE))
