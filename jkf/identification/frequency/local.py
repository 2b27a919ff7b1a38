"""A frequency response from any input, by the local polynomial method and the local rational method.

The Fourier transforms of a finite record obey `Y = G U + T + noise` exactly, where the transient `T` comes from the
states at the two ends. `G` and `T` are smooth and `U` is rough, so a regression over a few neighbouring frequencies
tells them apart, and needs no taper. With `r` the distance from the centre, it takes

    Y = (B(r) U + T(r)) / A(r),

where all three are quadratics. The polynomial method has `A = 1`. The rational method is used where its `A` explains
much more than chance would, as it does at a resonance.

A sine that does not complete a whole number of cycles in the record leaks into its neighbours as smoothly as a
transient does. It determines `G` at its own frequency alone, so the centre of its window is moved there.

References: Pintelon and Schoukens (2012); McKelvey and Guérin (2012).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float, Int

_TERMS = 3  # of each polynomial
_LEAST_FREEDOM = 12  # complex values that a regression leaves for the variance of the noise
_CORRELATED = 2.25  # the width of a window, over the distance at which the estimates' errors are about independent
_UNEXCITED = 1e-9  # of an input's mean power
_RECENTRE_ABOVE = 3  # relative variance, which is about 0.2 for a broadband input
_DROP_ABOVE = 100  # relative variance
_NOTABLE = 1e-4  # of an input's power, at one frequency
_ITERATIONS = 8
_BY_CHANCE = 10  # of log-likelihood, beyond what a pole gains by taking up the noise at a single frequency
_AT_ONCE = 2**22  # entries of the regressors, which bounds the memory


Widths = Int[np.ndarray, " records"]
"""How many neighbouring values each record gives to a window."""


class Transform(NamedTuple):
    """Of one record, scaled so that white noise keeps its variance. Frequencies are in cycles per sample."""

    frequencies: Float[np.ndarray, " F"]
    u: Complex[np.ndarray, "F m"]
    y: Complex[np.ndarray, "F p"]

    @classmethod
    def of(cls, series: Float[np.ndarray, "T m+p"], inputs: int) -> "Transform":
        """Without the frequencies zero and one half, whose values are real."""
        bins = slice(1, (len(series) + 1) // 2)
        spectra = np.fft.rfft(series, axis=0, norm="ortho")[bins]
        return cls(np.fft.rfftfreq(len(series))[bins], *np.split(spectra, [inputs], axis=1))


class Estimate(NamedTuple):
    frequencies: Float[np.ndarray, " F"]
    value: Complex[np.ndarray, "F p m"]
    variance: Float[np.ndarray, "F p m"]
    noise: Float[np.ndarray, "F p"]  # the power that the inputs do not explain
    power: Float[np.ndarray, "F p"]  # all that the outputs have


def estimate_locally(transforms: list[Transform], widths: Widths, transients: bool) -> Estimate:
    """At the frequencies that the inputs excite."""
    inputs = transforms[0].u.shape[1]
    lengths = np.array([len(transform.frequencies) for transform in transforms])
    longest = lengths.argmax()
    count = int(lengths[longest] * _CORRELATED / widths[longest]) + 1
    centres = transforms[longest].frequencies[np.linspace(0, lengths[longest] - 1, count).round().astype(int)]
    mean_power = (np.abs(np.vstack([transform.u for transform in transforms])) ** 2).mean(0)
    used = [(transform, width) for transform, width in zip(transforms, widths, strict=True) if width]
    entries = len(centres) * widths.sum() * _TERMS * (inputs + len(used))
    # A sine shows in several windows. Only the one whose centre is the nearest moves to it.
    borders = np.concatenate([centres[:1], (centres[:-1] + centres[1:]) / 2, centres[-1:]])
    parts = []
    for chunk in np.array_split(np.arange(count), entries // _AT_ONCE + 1):
        windows = _Windows(centres[chunk], used, transients)
        sines = windows.frequencies_of_sines()
        is_nearest = (borders[chunk] <= sines) & (sines < borders[chunk + 1])
        recentred = is_nearest & (windows.relative_variance > _RECENTRE_ABOVE)
        if recentred.any():
            windows = _Windows(np.where(recentred, sines, windows.centres), used, transients)
        parts.append(windows.estimate(mean_power))
    return Estimate(*map(np.concatenate, zip(*parts, strict=True)))


def power_in_windows(
    transforms: list[Transform], widths: Widths, centres: Float[np.ndarray, " F"]
) -> Float[np.ndarray, "F p"]:
    """The mean power of `y` in the window around each centre."""
    _, _, y = _around(centres, list(zip(transforms, widths, strict=True)))
    return (np.abs(y) ** 2).mean(1)


def find_omitted_frequency(transforms: list[Transform], widths: Widths, estimate: Estimate) -> float | None:
    """The frequency of the strongest sine in the inputs that is far from all frequencies of the estimate, if any."""
    longest = max(transforms, key=lambda transform: len(transform.u))
    frequencies = longest.frequencies[1:-1]
    tapered = longest.u[1:-1] - (longest.u[:-2] + longest.u[2:]) / 2  # Hann's taper, which confines the leakage
    power = np.abs(tapered) ** 2
    shares = (power / power.sum(0).clip(1e-300)).max(1)

    spacing = longest.frequencies[0] * widths.max() / _CORRELATED
    below, above = (np.searchsorted(estimate.frequencies, frequencies + side * spacing) for side in (-1, 1))
    # Power within one window of the frequency zero is taken as drift.
    is_trend = frequencies < _CORRELATED * spacing
    omitted = np.where((below == above) & ~is_trend, shares, 0)
    return float(frequencies[omitted.argmax()]) if omitted.max() > _NOTABLE else None


def window_widths(transforms: list[Transform], transients: bool, narrow: bool = False) -> Widths | None:
    """None if the records are too short.

    A long record affords wide windows, which average more noise away. `narrow` ones separate closer sines.
    """
    lengths = np.array([len(transform.frequencies) for transform in transforms])
    inputs = transforms[0].u.shape[1]
    transient_terms = _TERMS * transients
    response_terms = _TERMS * (inputs + 1) - 1
    freedom = _LEAST_FREEDOM if narrow else max(_LEAST_FREEDOM, lengths.sum() ** 0.5 / 3)
    wanted = response_terms + freedom
    widths = lengths
    for width in range(1, lengths.max() + 1):
        widths = lengths * width // lengths.max()
        widths = np.where(widths > transient_terms, widths, 0)
        if (widths - transient_terms).clip(0).sum() >= wanted:
            return widths
    return widths if (widths - transient_terms).clip(0).sum() >= response_terms + 3 else None


def _around(centres: Float[np.ndarray, " F"], used: list[tuple[Transform, int]]) -> tuple[np.ndarray, ...]:
    """For each centre, the `width` nearest frequencies, inputs and outputs of each record, concatenated."""
    windows = []
    for transform, width in used:
        first = (np.searchsorted(transform.frequencies, centres) - width // 2).clip(0, len(transform.u) - width)
        windows.append([part[first[:, None] + np.arange(width)] for part in transform])
    return tuple(np.concatenate(parts, 1) for parts in zip(*windows, strict=True))


class _Windows:
    """The values around each of some `centres`, from all records, and the regressors of the polynomial model."""

    def __init__(self, centres: Float[np.ndarray, " F"], used: list[tuple[Transform, int]], transients: bool):
        """`used` holds each record's transform, and how many of its values a window takes."""
        frequencies, self.u, self.y = _around(centres, used)
        self.centres = centres
        self.distances = frequencies - centres[:, None]
        self.r = self.distances / np.abs(self.distances).max(1, keepdims=True)
        # Each record has a transient of its own. Without transients there are no columns.
        indicators = np.repeat(np.eye(len(used)), [width for _, width in used], axis=0)[:, : len(used) * transients]
        self.record_indicators = np.broadcast_to(indicators, (len(centres), *indicators.shape))
        self.regressors = self._times_powers(np.concatenate([self.u, self.record_indicators], 2), _TERMS)

        self.input_power = (np.abs(self.u) ** 2).mean(1)
        unit_variances = _regress(self.regressors, self.y[..., 0]).unit_variances[:, : self.u.shape[2]]
        # The variance of the estimate, divided by the ratio of the noise to the input's power
        self.relative_variance = (unit_variances * self.input_power).max(1)

    def _times_powers(self, columns: np.ndarray, terms: int) -> np.ndarray:
        powers = self.r[..., None] ** np.arange(terms)
        return (powers[..., None] * columns[:, :, None]).reshape(*self.r.shape, -1)

    def frequencies_of_sines(self) -> Float[np.ndarray, " F"]:
        """The frequency of the sine in each window, if it holds just one.

        A sine at the distance `r₀` has `U ≈ a / (r − r₀)`. So `r U` is `r₀ U` plus something smooth. A polynomial of
        high degree takes up the smooth part, and least squares then gives `r₀`.
        """
        basis = np.linalg.qr(self._times_powers(self.record_indicators, 2 * _TERMS))[0]

        def rough_part(x: np.ndarray) -> np.ndarray:
            return x - basis @ (basis.mT @ x)

        u = rough_part(self.u)
        distance_times_u = rough_part(self.distances[..., None] * self.u)
        return self.centres + (u.conj() * distance_times_u).real.sum((1, 2)) / (np.abs(u) ** 2).sum((1, 2))

    def estimate(self, mean_power: Float[np.ndarray, " m"]) -> Estimate:
        """At the centres where the inputs determine the response."""
        kept = (self.input_power >= _UNEXCITED * mean_power).all(1) & (self.relative_variance < _DROP_ABOVE)
        y = self.y[kept]
        inputs = self.u.shape[2]
        powers = self.r[kept, :, None] ** np.arange(1, _TERMS)
        fits = [_best_fit(self.regressors[kept], powers, column) for column in np.moveaxis(y, 2, 0)]
        value = np.stack([fit.coefficients[:, :inputs] for fit in fits], 1)
        noise = np.stack([fit.noise for fit in fits], 1)
        variance = np.stack([fit.unit_variances[:, :inputs] for fit in fits], 1) * noise[..., None]
        return Estimate(self.centres[kept], value, variance, noise, (np.abs(y) ** 2).mean(1))


class _LocalRegression(NamedTuple):
    """Of each window."""

    coefficients: Complex[np.ndarray, "F k"]
    unit_variances: Float[np.ndarray, "F k"]  # their variances, for noise of variance one
    noise: Float[np.ndarray, " F"]


def _regress(regressors: Complex[np.ndarray, "F rows k"], y: Complex[np.ndarray, "F rows"]) -> _LocalRegression:
    sizes = np.linalg.norm(regressors, axis=1).clip(1e-100)
    left, singular, right = np.linalg.svd(regressors / sizes[:, None], full_matrices=False)
    inverse = right.conj().mT / singular.clip(1e-13)[:, None] / sizes[..., None]
    coefficients = (inverse @ (left.conj().mT @ y[..., None]))[..., 0]
    errors = y - (regressors @ coefficients[..., None])[..., 0]
    return _LocalRegression(coefficients, (np.abs(inverse) ** 2).sum(2), _noise_of(errors, regressors.shape[2]))


def _noise_of(errors: Complex[np.ndarray, "F rows"], parameters: int) -> Float[np.ndarray, " F"]:
    """The sum of squares over `ν − 1` for `ν` degrees of freedom, so that an error over its stderr has variance one."""
    return (np.abs(errors) ** 2).sum(1) / (errors.shape[1] - parameters - 1)


def _best_fit(regressors: np.ndarray, powers: np.ndarray, y: np.ndarray) -> _LocalRegression:
    """The polynomial model, or the rational one where that is much better."""
    plain = _regress(regressors, y)
    _, rows, k = regressors.shape
    denominator = np.ones(y.shape)
    for _ in range(_ITERATIONS):  # Sanathanan and Koerner's iteration
        coefficients = _regress(
            np.concatenate([regressors, -powers * y[..., None]], 2) / denominator[..., None], y / denominator
        ).coefficients
        denominator = 1 + (powers @ coefficients[:, k:, None])[..., 0]
    fitted = (regressors @ coefficients[:, :k, None])[..., 0] / denominator
    jacobian = np.concatenate([regressors, -powers * fitted[..., None]], 2) / denominator[..., None]
    rational = _LocalRegression(
        coefficients[:, :k], _regress(jacobian, y).unit_variances[:, :k], _noise_of(y - fitted, k + _TERMS - 1)
    )
    by_chance = ((_TERMS - 1) * np.log(rows) + _BY_CHANCE) / (rows - k)
    better = rational.noise < plain.noise * np.exp(-by_chance)
    return _LocalRegression(*(np.where(better, a.T, b.T).T for a, b in zip(rational, plain, strict=True)))
