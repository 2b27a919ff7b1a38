"""The delays of the inputs of a `StateSpace`, which is fitted to inputs that are shifted by them.

A long ARX model shows where each input's response begins. From there each delay moves to its neighbours in its range,
as long as the best state-space model improves.
"""

import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jkf.identification.data.baseline import first_samples
from jkf.identification.data.completion import windows
from jkf.identification.data.records import Data

Delays = tuple[int, ...]

_LISTED = 3
_MOST_LAGS = 12  # of the ARX model, beyond the longest delay
_NEAR = range(-2, 3)  # the places in a range, counted from the present delay, that are tried next
_CLEARLY = 0.1  # of BIC for each sample, which is 5 % of an RMS error
_BY_CHANCE = 20  # of BIC


def shifted(data: Data, delays: Delays, lost: int) -> Data:
    """The records with each input later by its delay, and without their first `lost` samples."""
    _check_length(data, lost)
    return data.with_inputs([with_shifted_inputs(part, delays, lost)[:, : data.inputs] for part in data.raw])


def with_shifted_inputs(series: Float[np.ndarray, "T m+p"], delays: Delays, lost: int) -> np.ndarray:
    """One record with each input delayed, and without its first `lost` rows."""
    inputs = [series[lost - delay : len(series) - delay, j] for j, delay in enumerate(delays)]
    return np.column_stack([*inputs, series[lost:, len(delays) :]])


def _check_length(data: Data, lost: int) -> None:
    shortest = min(map(len, data.raw))
    if lost > shortest / 2:
        raise ValueError(
            f"delay reaches {lost} samples, but a record has only {shortest}. Lower it, or record for longer."
        )


def search_delays(data: Data, choices: list[list[int]], bic_of: Callable[[Data], float]) -> tuple[Delays, str]:
    """The best delays, and a note on the next best.

    `choices` holds each input's delays, and `bic_of` gives the BIC of the best model for shifted records. It is first
    called with the most promising delays, so that it may bound the orders that it tries later.
    """
    lost = max(map(max, choices))

    @functools.cache
    def bic(delays: Delays) -> float:
        candidate = shifted(data, delays, lost)
        return bic_of(candidate) + 2 * candidate.log_scale

    def neighbours(delays: Delays, j: int, steps: range) -> list[Delays]:
        place = choices[j].index(delays[j])
        others = [choices[j][place + step] for step in steps if 0 <= place + step < len(choices[j])]
        return [(*delays[:j], other, *delays[j + 1 :]) for other in others]

    _check_length(data, lost)
    best = _onsets(data, choices)
    bic(best)
    last = None
    while best != last:
        last = best
        for j in range(len(choices)):
            best = min(neighbours(best, j, _NEAR), key=bic)
    # A plant with D = 0 also fits with one more sample of delay and a nonzero D. So the shorter delay wins a near tie.
    for j in range(len(choices)):
        for shorter in neighbours(best, j, range(-1, 0)):
            best = shorter if bic(shorter) < bic(best) + 2 * np.log(data.samples) else best
    others = [other for j in range(len(choices)) for other in neighbours(best, j, _NEAR) if other != best]
    nearest = "; ".join(
        f"{bic(other) - bic(best):+.1f} for {', '.join(map(str, other))}" for other in sorted(others, key=bic)[:_LISTED]
    )
    note = f"Other delays change the BIC by {nearest}."
    if min(map(bic, others)) < bic(best):
        note += " Of two delays that fit about equally well, the shorter is kept."
    return best, note


def remarks_on_long_delays(data: Data, delays: Delays) -> tuple[str, ...]:
    """A remark for each input to which the outputs clearly respond before its delay has passed."""
    _check_length(data, max(delays))
    soonest = int(data.feedback)  # A controller's action within the same sample is no response.
    choices = [list(range(min(soonest, delay), delay + 1)) for delay in delays]
    margin = _BY_CHANCE + _CLEARLY * sum(map(len, first_samples(data.complete)))
    return tuple(
        f"y responds to {data.name(j)} after about {own[scores.argmin()]} sample(s), which is sooner than its delay of "
        f"{own[-1]}. The model cannot follow that. Lower delay, or give a range that begins lower."
        for j, (own, scores) in enumerate(zip(choices, _bic_of_onsets(data, choices), strict=True))
        if scores[-1] - scores.min() > margin
    )


def _onsets(data: Data, choices: list[list[int]]) -> Delays:
    """For each input, the delay that gives an ARX model the lowest BIC."""
    return tuple(own[scores.argmin()] for own, scores in zip(choices, _bic_of_onsets(data, choices), strict=True))


def _bic_of_onsets(data: Data, choices: list[list[int]]) -> list[np.ndarray]:
    """For each input and each of its delays, the BIC of an ARX model without its shorter lags, up to a constant."""
    series = first_samples(data.complete)
    columns = data.inputs + data.outputs
    lags = int(np.clip(sum(map(len, series)) // (20 * columns), 1, _MOST_LAGS))
    length = max(map(max, choices)) + lags + 1
    rows = np.vstack([windows(part, length) for part in series]).reshape(-1, length, columns)[:, ::-1]
    rows = rows - rows.mean(0)
    by_input = [rows[:, own[0] : own[-1] + lags + 1, j] for j, own in enumerate(choices)]
    past = rows[:, 1 : lags + 1, data.inputs :].reshape(len(rows), -1)
    found = []
    for j, own in enumerate(choices):
        # With this input's lags last, and the longest first, the factor gives the errors of every shorter regression.
        regressors = np.hstack([past, *by_input[:j], *by_input[j + 1 :], by_input[j][:, ::-1]])
        both = np.hstack([regressors, rows[:, 0, data.inputs :]])
        factor = np.linalg.cholesky(both.T @ both + 1e-9 * len(both) * np.eye(both.shape[1]))
        scores = []
        for delay in own:
            left = factor[-data.outputs :, regressors.shape[1] - (delay - own[0]) :]
            scores.append(len(both) * np.linalg.slogdet(left @ left.T)[1] - delay * data.outputs * np.log(len(both)))
        found.append(np.array(scores))
    return found
