"""A frequency response from periodic inputs, which is exact at the frequencies that they hold.

Once the plant has settled, the mean over the periods obeys `Y = G U` without any transient. The departures from that
mean are noise. With as many records as inputs, each with other phases, that determines `G` at each line.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float

from jkf.identification.data.completion import Series
from jkf.identification.data.periods import period_of
from jkf.identification.frequency.local import Estimate, Transform, estimate_locally, window_widths
from jkf.runtime.warn import warn

_FREEDOM = 20  # complex values, over which a variance is averaged
_BLOCKS = 16  # in which the settling is judged
_SETTLED = 2.5  # times the power of the last block's changes from one period to the next
_FALLING = 8  # blocks in a row, each with less than the last, which noise gives with a chance of 1 / 8!
_BY_CHANCE = 4  # standard errors of a slope
_ROUNDING = 1e-12  # of the strongest line's power
_FAINT = 1e-7  # the same: the most that an empty frequency holds, in an input that was written with few digits
_GAP = 100  # the least ratio of the weakest line's power to that of an empty frequency
_ABOVE_NOISE = 100  # times the power of an input's own noise: a line that it excites
_EMPTY = 0.3  # the share of frequencies without power that marks a single period of a multisine
_NO_TRANSIENT = 1e-20  # of an output's power
_SMOOTH = 0.3  # the correlation between neighbouring frequencies that marks a transient


class _Period(NamedTuple):
    """The mean over one record's periods."""

    transform: Transform
    noise: Float[np.ndarray, "F m+p"]  # the power of the noise in one period
    periods: float  # how many the mean is worth


def estimate_from_periods(series: Series, inputs: int) -> Estimate | None:
    """None unless the inputs of all records repeat with one period."""
    periods = {period_of(part[:, :inputs]) or len(part) for part in series}
    if len(periods) > 1:
        return None
    (period,) = periods
    found = [
        _mean_period(part, inputs, period) if len(part) > period else _single_period(part, inputs) for part in series
    ]
    means = [mean for mean in found if mean is not None]
    if len(means) < len(found) or period < 3:
        return None
    transforms = [mean.transform for mean in means]
    weights = np.sqrt([mean.periods for mean in means])
    u = np.stack([transform.u for transform in transforms], 2) * weights
    y = np.stack([transform.y for transform in transforms], 2) * weights
    # Dividing by ν − 1 in place of the ν degrees of freedom gives an error over its stderr the variance one.
    noise = np.mean([mean.noise for mean in means], 0) * _FREEDOM / (_FREEDOM - 1)
    power = (np.abs(u) ** 2).sum(2)
    floor = np.maximum(_ROUNDING * power.max(0), _ABOVE_NOISE * len(means) * noise[:, :inputs])
    lines = (power > floor).any(1)
    # G follows from one line only where the matrix of inputs by records has full rank, above the floor.
    above_floor = u / floor[..., None] ** 0.5
    full_rank = np.linalg.eigvalsh(above_floor @ above_floor.conj().mT)[:, 0] > 1
    if 2 * full_rank.sum() <= lines.sum():  # Most lines would be lost, so neighbouring lines have to help.
        at_lines = [Transform(*(part[lines] for part in each)) for each in transforms]
        widths = window_widths(at_lines, transients=False)
        return None if widths is None else estimate_locally(at_lines, widths, transients=False)
    return _at_lines(transforms[0].frequencies[full_rank], u[full_rank], y[full_rank], noise[full_rank, inputs:])


def _at_lines(frequencies: np.ndarray, u: np.ndarray, y: np.ndarray, noise: np.ndarray) -> Estimate:
    """`u` and `y` have a last axis of records."""
    inputs, records = u.shape[1:]
    inverse = np.linalg.pinv(u)
    value = y @ inverse
    if records > inputs:  # A nonlinear plant makes the records disagree by more than their noise.
        scatter = (np.abs(y - value @ u) ** 2).sum(2) / (records - inputs)
        noise = np.maximum(noise, _smoothed(scatter, _FREEDOM / (records - inputs)))
    variance = noise[..., None] * (np.abs(inverse) ** 2).sum(1)[:, None]
    return Estimate(frequencies, value, variance, noise, (np.abs(y) ** 2).mean(2) + noise)


def _mean_period(series: np.ndarray, inputs: int, period: int) -> _Period:
    first = _settled_from(series[:, inputs:], period)
    slopes = np.append(np.zeros(inputs), _slopes(series[first:, inputs:], period))
    series = series - np.arange(len(series))[:, None] * slopes
    phases = np.arange(first, len(series)) % period
    counts = np.bincount(phases)
    mean = np.column_stack([np.bincount(phases, column) for column in series[first:].T]) / counts[:, None]
    departures = series[first:] - mean[phases]
    noise_share = 1 - period / len(departures)  # the share of the samples that is left for the noise
    power = _smoothed(np.abs(np.fft.rfft(departures, axis=0, norm="ortho")) ** 2 / noise_share, _FREEDOM / noise_share)
    transform = Transform.of(mean, inputs)
    noise = [np.interp(transform.frequencies, np.fft.rfftfreq(len(departures)), column) for column in power.T]
    return _Period(transform, np.transpose(noise), 1 / np.mean(1 / counts))


def _settled_from(y: Float[np.ndarray, "T p"], period: int) -> int:
    """The first sample from which the outputs repeat, apart from a slope, about as well as they do at the end."""
    changes = y[period:] - y[:-period]
    blocks = np.array_split(changes, max(min(_BLOCKS, len(changes) // 8), 1))
    powers = np.array([(block**2).sum(1).mean() for block in blocks])
    falling = len(powers) >= _FALLING and (np.diff(powers[-_FALLING:]) < 0).all()
    if falling and powers[-1] > _ROUNDING:
        warn(
            f"y has not settled by the end of the record, so the estimate from its periods of {period} samples holds "
            "a part of the transient. Record more periods, or fit the record with jkf.identify."
        )
    final_change = np.concatenate(blocks[-2:]).mean(0)
    departures = np.array([((block - final_change) ** 2).sum(1).mean() for block in blocks])
    settled = departures <= _SETTLED * departures[-2:].mean()
    return sum(map(len, blocks[: settled.argmax()]))


def _slopes(y: Float[np.ndarray, "T p"], period: int) -> Float[np.ndarray, " p"]:
    """Each output's drift per sample, as an integrator has it. Zero where it is not significant."""
    changes = y[period:] - y[:-period]
    mean = changes.mean(0)
    is_significant = np.abs(mean) > _BY_CHANCE * changes.std(0) / len(changes) ** 0.5
    return np.where(is_significant, mean / period, 0)


def _single_period(series: np.ndarray, inputs: int) -> _Period | None:
    """A multisine leaves frequencies empty. In a steady state the outputs hold only noise there."""
    transform = Transform.of(series, inputs)
    empty = _empty_frequencies(transform.u)
    if empty.sum() < max(_EMPTY * len(empty), 3):
        return None
    y = transform.y[empty]
    total = (np.abs(y) ** 2).sum(0)
    smooth = np.abs((y[1:] * y[:-1].conj()).sum(0)) > _SMOOTH * total
    if (smooth & (total > _NO_TRANSIENT * len(series))).any():
        return None
    noise = _smoothed(np.abs(np.hstack([transform.u[empty], y])) ** 2, _FREEDOM)
    rows = [np.interp(transform.frequencies, transform.frequencies[empty], column) for column in noise.T]
    return _Period(transform, np.transpose(rows), 1.0)


def _empty_frequencies(u: Complex[np.ndarray, "F m"]) -> Bool[np.ndarray, " F"]:
    """Those with far less power than every line. The spectrum of an input that fades in and out has no such gap."""
    power = np.abs(u) ** 2
    shares = (power / power.max(0, initial=1e-300)).max(1).clip(_ROUNDING)
    rising = np.sort(shares)
    below_gaps = rising[:-1][(rising[1:] > _GAP * rising[:-1]) & (rising[:-1] < _FAINT)]
    return shares <= (below_gaps[0] if len(below_gaps) else 0)


def _smoothed(power: Float[np.ndarray, "F c"], width: float) -> Float[np.ndarray, "F c"]:
    from scipy.ndimage import uniform_filter1d

    return uniform_filter1d(power, int(min(width, len(power))) | 1, axis=0).clip(0)
