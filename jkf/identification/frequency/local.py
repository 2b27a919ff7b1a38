"""A frequency response from any input, by the local polynomial method and the local rational method.

The Fourier transforms of a finite record obey `Y = G U + T + noise` exactly, where the transient `T` comes from the
states at the two ends. `G` and `T` are smooth and `U` is rough, so a regression over a few neighbouring frequencies
tells them apart, and needs no taper. With `r` the distance from the centre, it takes

    Y = (B(r) U + T(r)) / A(r),

where all three are quadratics. The polynomial method has `A = 1`. The rational method is used where its `A` explains
much more than chance would, as it does at a resonance.

References: Pintelon and Schoukens (2012); McKelvey and Guérin (2012).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

_TERMS = 3  # of each polynomial
_LEAST_FREEDOM = 12  # complex values that a regression leaves for the variance of the noise
_CORRELATED = 2.25  # the width of a window, over the distance at which the estimates' errors are about independent
_UNEXCITED = 1e-9  # of an input's mean power
_ITERATIONS = 8
_BY_CHANCE = 10  # of log-likelihood, beyond what a pole gains by taking up the noise at a single frequency
_AT_ONCE = 2**22  # entries of the regressors, which bounds the memory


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


def estimate_locally(transforms: list[Transform], transients: bool) -> Estimate | None:
    """At the frequencies that the inputs excite. None if the records are too short."""
    inputs = transforms[0].u.shape[1]
    lengths = np.array([len(transform.frequencies) for transform in transforms])
    widths = _window_widths(lengths, inputs, transients)
    if widths is None:
        return None
    longest = lengths.argmax()
    count = int(lengths[longest] * _CORRELATED / widths[longest]) + 1
    centres = transforms[longest].frequencies[np.linspace(0, lengths[longest] - 1, count).round().astype(int)]
    mean_power = (np.abs(np.vstack([transform.u for transform in transforms])) ** 2).mean(0)
    used = [(transform, width) for transform, width in zip(transforms, widths, strict=True) if width]
    entries = len(centres) * widths.sum() * _TERMS * (inputs + len(used))
    parts = [
        _at_centres(chunk, used, transients, mean_power) for chunk in np.array_split(centres, entries // _AT_ONCE + 1)
    ]
    return Estimate(*map(np.concatenate, zip(*parts, strict=True)))


def _window_widths(lengths: np.ndarray, inputs: int, transients: bool) -> np.ndarray | None:
    """How many neighbouring values each record gives to a window. A long record affords more of them."""
    own = _TERMS * transients
    shared = _TERMS * (inputs + 1) - 1
    wanted = shared + max(_LEAST_FREEDOM, lengths.sum() ** 0.5 / 3)
    for width in range(1, lengths.max() + 1):
        widths = lengths * width // lengths.max()
        widths = np.where(widths > own, widths, 0)
        if (widths - own).clip(0).sum() >= wanted:
            return widths
    return widths if (widths - own).clip(0).sum() >= shared + 3 else None


def _at_centres(
    centres: np.ndarray, used: list[tuple[Transform, int]], transients: bool, mean_power: np.ndarray
) -> Estimate:
    windows = []
    for transform, width in used:
        first = (np.searchsorted(transform.frequencies, centres) - width // 2).clip(0, len(transform.u) - width)
        windows.append([part[first[:, None] + np.arange(width)] for part in transform])
    frequencies, u, y = (np.concatenate(parts, 1) for parts in zip(*windows, strict=True))
    distances = frequencies - centres[:, None]
    powers = (distances / np.abs(distances).max(1, keepdims=True))[..., None] ** np.arange(_TERMS)
    owners = np.repeat(np.eye(len(used)), [width for _, width in used], axis=0)[:, : len(used) * transients]
    drivers = np.concatenate([u, np.broadcast_to(owners, (len(centres), *owners.shape))], 2)
    regressors = (powers[..., None] * drivers[:, :, None]).reshape(*distances.shape, -1)

    inputs = u.shape[2]
    unit_variances = _regress(regressors, y[..., 0]).unit_variances[:, :inputs]
    unexcited = (np.abs(u) ** 2).mean(1) < _UNEXCITED * mean_power
    excited = ~(unexcited | (unit_variances * mean_power > 1 / _UNEXCITED)).any(1)
    fits = [_best_fit(regressors[excited], powers[excited, :, 1:], column) for column in np.moveaxis(y[excited], 2, 0)]
    value = np.stack([fit.coefficients[:, :inputs] for fit in fits], 1)
    noise = np.stack([fit.noise for fit in fits], 1)
    variance = np.stack([fit.unit_variances[:, :inputs] for fit in fits], 1) * noise[..., None]
    return Estimate(centres[excited], value, variance, noise, (np.abs(y[excited]) ** 2).mean(1))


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
