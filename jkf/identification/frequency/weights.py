"""The weights of the errors in a fit to a frequency response.

The errors are taken as independent, complex and Gaussian. Their standard errors are the given ones, times a common
factor if the errors turn out larger. Without given ones they are all equal, or else in proportion to the magnitudes:
whichever is the likelier.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jkf.identification.frequency.data import FrequencyData

_EXACT = 1e-8  # of the largest magnitude: errors below this count as rounding


class Weights(NamedTuple):
    """The errors times `values` have one variance, which is at least `least_variance`."""

    values: Float[np.ndarray, "F p m"]
    least_variance: float
    note: str | None = None

    def error_variance(self, errors: Complex[np.ndarray, "F p m"]) -> float:
        """The most likely variance of the weighted errors."""
        return max(float(np.mean(np.abs(self.values * errors) ** 2)), self.least_variance)

    def negative_log_likelihood(self, errors: Complex[np.ndarray, "F p m"]) -> float:
        variance = self.error_variance(errors)
        squares = (np.abs(self.values * errors) ** 2).sum() / variance
        return float(squares + errors.size * np.log(np.pi * variance) - 2 * np.log(self.values).sum())


def weights_for(response: FrequencyData) -> list[Weights]:
    """The weights to try: those of the standard errors, or else both equal and relative ones."""
    peaks = response.magnitude.max(0)
    if not peaks.any():
        raise ValueError("value is zero at every frequency, so there is nothing to fit. Check how it was read.")
    peaks = np.where(peaks > 0, peaks, peaks.max())
    if response.stderr is not None:
        # An analyser gives zero where its coherence rounds to one. That point is no better than the best other one.
        least = np.where(response.stderr > 0, response.stderr, np.inf).min(0)
        floor = np.maximum(np.where(np.isfinite(least), least, 0), _EXACT * peaks)
        return [Weights(1 / np.maximum(response.stderr, floor), 1.0)]
    assumed = "The response has no stderr, so its errors are taken to be"
    equal = np.ones(response.value.shape) / peaks
    relative = 1 / np.maximum(response.magnitude, _EXACT * peaks)
    return [
        Weights(equal, _EXACT**2, f"{assumed} equal at all frequencies."),
        Weights(relative, _EXACT**2, f"{assumed} proportional to its magnitude."),
    ]
