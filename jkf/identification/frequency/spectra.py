"""`spectral_estimate`: a frequency response from records, without a model."""

from collections.abc import Sequence

import numpy as np

from jkf.filters.times import describe_uneven_step, warn_if_index_is_uneven
from jkf.identification.data.completion import Series
from jkf.identification.data.records import Data
from jkf.identification.frequency.data import FrequencyData, Source
from jkf.identification.frequency.local import Estimate, Transform, find_omitted_frequency, window_widths
from jkf.identification.frequency.periodic import estimate_from_periods
from jkf.identification.frequency.prewhitening import Prewhitened
from jkf.likelihood.batches import as_records
from jkf.runtime.data.arrays import Numbers
from jkf.runtime.data.labels import Labels
from jkf.runtime.data.record import Record, elapsed, spacing
from jkf.runtime.jit.tracing import is_traced
from jkf.runtime.warn import warn

_MUCH_MISSING = 0.1  # of the outputs
_END = 0.2  # of a record: a change of input within this of either end looks like the transient from that end
_STILL = 0.01  # of an input's range: a standard deviation that counts as no change
_RICHER_INPUT = "Record whole periods of its sines, or use a richer input. For a step test, fit a TransferFunction."
_RICHER_INPUTS = (
    "Use richer inputs, or pass as many Records as there are inputs, with whole periods of sines at the same "
    "frequencies and with different phases. Or fit this record with jkf.identify."
)


def spectral_estimate(y: Numbers | Sequence[Record], u: Numbers = None, t: Numbers = None) -> FrequencyData:
    """Estimate the response from each input to each output, frequency by frequency.

    Inputs that repeat give it exactly at the frequencies that they hold. Any others give it by regressions over
    neighbouring frequencies, at frequencies so far apart that the errors are about independent.

    Args:
        y: the outputs, or a list of `Record`s. Gaps are filled from an autoregression, and widen the errors.
        u: the inputs. Under feedback the estimate is biased.
        t: the times, which must be even.

    Returns:
        `frequencies` in cycles per unit of `t`, or per sample. `value` and its RMS error `stderr` have the shape
        `(F, p, m)`. `coherence` has the shape `(F, p)`. Frequencies that the inputs do not excite are left out.

    References:
        Pintelon and Schoukens (2012), chapters 2 and 7.
    """
    records = as_records(y, u, t, Labels())
    if is_traced(records):
        raise TypeError("spectral_estimate looks at the data, so it cannot run under jit, vmap or grad.")
    data = Data(records)
    data.check_rate()
    for record in records:
        _check_even(record)
    response = estimate_response(data, data.filled, spacing(records[0]) or 1.0)
    if data.observed_share < 1 - _MUCH_MISSING:
        warn(
            f"{100 * (1 - data.observed_share):.0f} % of y is missing. The gaps are filled from an autoregression, so "
            "the estimate leans towards that. jkf.identify treats the gaps of a record exactly."
        )
    if data.feedback:
        warn("The record shows feedback, which biases a spectral estimate. Fit the record with jkf.StateSpace().")
    return response


def estimate_response(data: Data, series: Series, interval: float) -> FrequencyData:
    """From the data's standardised series, without gaps and with samples `interval` apart."""
    inputs = data.inputs
    if not inputs:
        raise ValueError("u is missing, so there is no response to estimate. Pass the inputs.")
    data.check_excitation()
    with np.errstate(all="ignore"):
        found = estimate_from_periods(series, inputs)
        if found is None:
            _check_changes_away_from_the_ends(data, series)
            found = _estimate_without_periods(series, inputs, interval)
    if found is None:
        raise ValueError(
            f"the record is too short for a spectral estimate: it has {data.samples} samples. Record for longer."
        )
    if not len(found.frequencies):
        raise ValueError(
            "u excites too little: at no frequency can the inputs be told from each other and from a transient. "
            + (_RICHER_INPUTS if inputs > 1 else _RICHER_INPUT)
        )
    u_scales, y_scales = np.split(data.scales, [inputs])
    units = y_scales[:, None] / u_scales
    response = FrequencyData(
        found.frequencies / interval,
        found.value * units,
        np.sqrt(found.variance / data.observed_share) * units,
        coherence=(1 - found.noise / found.power.clip(1e-300)).clip(0, 1),
        interval=interval,
    )
    first = data.records[0]
    labels = Labels(first.labels.y, first.labels.u, timed=first.t is not None)
    response._source = Source(labels, data, found.noise.mean(0).clip(1e-14) * y_scales**2)
    return response


def _estimate_without_periods(series: Series, inputs: int, interval: float) -> Estimate | None:
    """With wide windows, or with narrow ones if the wide ones leave out a sine. None if the records are too short."""
    transforms = [Transform.of(part, inputs) for part in series]
    wide = window_widths(transforms, transients=True)
    narrow = window_widths(transforms, transients=True, narrow=True)
    if wide is None or narrow is None:
        return None
    prewhitened = Prewhitened(series, inputs)
    for widths in (wide, narrow):
        found = prewhitened.estimate(transforms, widths)
        omitted = find_omitted_frequency(transforms, widths, found)
        if omitted is None:
            return found
    if omitted is not None and len(found.frequencies):
        warn(
            f"u has power at the frequency {omitted / interval:.4g}, but the spectral estimate has no value there: the "
            "inputs cannot be told from each other, or from a sine close by. Record whole periods, or a longer time."
        )
    return found


def _check_changes_away_from_the_ends(data: Data, series: Series) -> None:
    def varies(u: np.ndarray) -> np.ndarray:
        end = int(_END * len(u))
        return u[end : len(u) - end].std(0) > _STILL * np.ptp(u, axis=0)

    varied = np.any([varies(part[:, : data.inputs]) for part in series], axis=0)
    if not varied.all():
        raise ValueError(
            f"{data.name(int(varied.argmin()))} excites too little: it changes only near the ends of the record, where "
            "its effect cannot be told from a transient. Use a richer input. For a step test, fit a TransferFunction."
        )


def _check_even(record: Record) -> None:
    warn_if_index_is_uneven(record)
    if description := describe_uneven_step("t", elapsed(record)):
        raise ValueError(
            f"t is uneven: {description}. A spectral estimate needs even times. Resample the record, or fit it with "
            "jkf.TransferFunction."
        )
