"""Prewhitening: fit an ARX model, and apply the local methods to its residuals.

A quadratic cannot follow the response exactly over a window. With a chirp or a few sines as the input, that error
biases the estimate without raising its standard error. So each output first gets an ARX model, `A y = B u + e`, and the
local methods find the small and smooth response `H` from `u` to `e`. Then

    G = (B + H) / A,

which holds whether or not the ARX model is a good one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jkf.identification.data.completion import Series, windows
from jkf.identification.frequency.local import Estimate, Transform, Widths, estimate_locally, power_in_windows
from jkf.identification.regression import qr_factor, solve_scaled, stride_for

_MOST_LAGS = 40
_FEWEST_LAGS = 2  # One lag cannot follow a resonance, and does more harm than none.
_SAMPLES_PER_LAG = 25  # in the average record, since each record loses as many residuals as there are lags
_ROWS_PER_COEFFICIENT = 12
_MOST_ROWS = 20_000
_CUTOFF = 1e-8  # of the largest singular value: a few sines leave most directions undetermined
_ROUNDING = 1e-20  # of an output's sum of squares


class _ARX(NamedTuple):
    """The ARX model of one output. Row `k` of `A` and of `B` belongs to the lag `k`."""

    A: Float[np.ndarray, " lags+1"]
    B: Float[np.ndarray, "lags+1 m"]
    constant: float

    @classmethod
    def fit(cls, series: Series) -> "_ARX":
        """By least squares, with the number of lags that BIC chooses. The output is the last column of each record."""
        columns = series[0].shape[1]
        most_lags = _most_lags(series)
        stride = stride_for(sum(map(len, series)), _MOST_ROWS)
        # Each row is u[k], y[k], u[k − 1], y[k − 1] and so on.
        rows = np.vstack([windows(part[::-1], most_lags + 1)[::stride] for part in series])
        y = rows[:, columns - 1]
        regressors = np.column_stack([np.ones(len(y)), np.delete(rows, columns - 1, axis=1)])
        R = qr_factor(np.column_stack([regressors, y]))

        coefficient_counts = columns * np.arange(1, most_lags + 2)
        unexplained = np.array([(R[count:, -1] ** 2).sum() for count in coefficient_counts]) + _ROUNDING * (y @ y)
        count = coefficient_counts[np.argmin(len(y) * np.log(unexplained) + coefficient_counts * np.log(len(y)))]
        constant, *coefficients = solve_scaled(R[:count, :count], R[:count, -1], _CUTOFF)
        by_lag = np.insert(coefficients, columns - 1, -1).reshape(-1, columns)  # y[k] has the coefficient −1.
        return cls(-by_lag[:, -1], by_lag[:, :-1], constant)

    def residuals(self, u: Float[np.ndarray, "T m"], y: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
        """Zero for the first samples, whose past is unknown."""
        driven = sum(np.convolve(column, B) for column, B in zip(u.T, self.B.T, strict=True))
        residuals = (np.convolve(y, self.A) - driven)[: len(y)] - self.constant
        residuals[: len(self.A) - 1] = 0
        return residuals


def _most_lags(series: Series) -> int:
    samples = sum(map(len, series))
    affordable = samples // max(_SAMPLES_PER_LAG * len(series), _ROWS_PER_COEFFICIENT * series[0].shape[1])
    return min(affordable, _MOST_LAGS) if affordable >= _FEWEST_LAGS else 0


def _evaluate_polynomial(
    frequencies: Float[np.ndarray, " F"], polynomial: Float[np.ndarray, "lags+1 *m"]
) -> Complex[np.ndarray, "F *m"]:
    return np.polynomial.polynomial.polyval(np.exp(-2j * np.pi * frequencies), polynomial).T


class Prewhitened:
    """The ARX models of some records, and the transforms of their residuals."""

    def __init__(self, series: Series, inputs: int):
        outputs = range(inputs, series[0].shape[1])
        self.models = [_ARX.fit([part[:, [*range(inputs), i]] for part in series]) for i in outputs]
        self.residuals = []
        for part in series:
            u = part[:, :inputs]
            residuals = [model.residuals(u, part[:, i]) for model, i in zip(self.models, outputs, strict=True)]
            self.residuals.append(Transform.of(np.column_stack([u, *residuals]), inputs))

    def _denominators(self, frequencies: Float[np.ndarray, " F"]) -> Complex[np.ndarray, "F p"]:
        return np.column_stack([_evaluate_polynomial(frequencies, model.A) for model in self.models])

    def estimate(self, transforms: list[Transform], widths: Widths) -> Estimate:
        """The frequency response. `transforms` are those of the records themselves."""
        found = estimate_locally(self.residuals, widths, transients=True)
        frequencies = found.frequencies
        A = self._denominators(frequencies)[..., None]
        B = np.stack([_evaluate_polynomial(frequencies, model.B) for model in self.models], 1)
        # The residuals' noise is the output's noise times |A|², on average over a window.
        denominator_spectra = [each._replace(y=self._denominators(each.frequencies)) for each in transforms]
        return Estimate(
            frequencies,
            value=(B + found.value) / A,
            variance=found.variance / np.abs(A) ** 2,
            noise=found.noise / power_in_windows(denominator_spectra, widths, frequencies),
            power=power_in_windows(transforms, widths, frequencies),
        )
