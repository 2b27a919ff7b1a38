"""The local methods, applied to what a rough model leaves of the outputs.

A quadratic cannot follow the response exactly over a window. If the input's spectrum is as smooth as a transient's, as
with a chirp or a few lines, that misfit goes into the estimate, and the residuals do not show it. So each output first
gets an ARX model, `A y = B u + e`, and the local methods find the small and smooth response `H` from `u` to `e`. Then

    G = (B + H) / A,

which holds whether or not the ARX model is a good one.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jkf.identification.data.completion import Series, windows
from jkf.identification.frequency.local import Estimate, Transform, estimate_locally, power_in_windows
from jkf.identification.regression import qr_factor, solve_scaled, stride_for

_MOST_LAGS = 40
_SAMPLES_PER_LAG = 25  # in the shortest record, since each record loses as many residuals as there are lags
_ROWS_PER_COEFFICIENT = 12
_MOST_ROWS = 20_000
_CUTOFF = 1e-8  # of the largest singular value: a few sines leave most directions undetermined
_ROUNDING = 1e-20  # of an output's sum of squares


class _RoughModel(NamedTuple):
    """The ARX model of one output. Row `k` of `A` and of `B` belongs to the lag `k`."""

    A: Float[np.ndarray, " lags+1"]
    B: Float[np.ndarray, "lags+1 m"]
    constant: float

    @classmethod
    def fitted(cls, series: Series) -> "_RoughModel":
        """By least squares, with the number of lags that BIC chooses. The output is the last column of each record."""
        columns = series[0].shape[1]
        samples = sum(map(len, series))
        most_lags = min(
            _MOST_LAGS, min(map(len, series)) // _SAMPLES_PER_LAG, samples // (_ROWS_PER_COEFFICIENT * columns)
        )
        stride = stride_for(samples, _MOST_ROWS)
        newest_first = np.vstack([windows(part[::-1], most_lags + 1)[::stride] for part in series])
        y = newest_first[:, columns - 1]
        regressors = np.column_stack([np.ones(len(y)), np.delete(newest_first, columns - 1, axis=1)])
        R = qr_factor(np.column_stack([regressors, y]))

        counts = columns * np.arange(1, most_lags + 2)
        unexplained = np.array([(R[count:, -1] ** 2).sum() for count in counts]) + _ROUNDING * (y @ y)
        count = counts[np.argmin(len(y) * np.log(unexplained) + counts * np.log(len(y)))]
        constant, *coefficients = solve_scaled(R[:count, :count], R[:count, -1], _CUTOFF)
        by_lag = np.insert(coefficients, columns - 1, -1).reshape(-1, columns)
        return cls(-by_lag[:, -1], by_lag[:, :-1], constant)

    def residuals(self, u: Float[np.ndarray, "T m"], y: Float[np.ndarray, " T"]) -> Float[np.ndarray, " T"]:
        """Zero for the first samples, whose past is unknown."""
        driven = sum(np.convolve(column, B, "valid") for column, B in zip(u.T, self.B.T, strict=True))
        return np.pad(np.convolve(y, self.A, "valid") - driven - self.constant, (len(self.A) - 1, 0))


def _at(
    frequencies: Float[np.ndarray, " F"], polynomial: Float[np.ndarray, "lags+1 *m"]
) -> Complex[np.ndarray, "F *m"]:
    return np.polynomial.polynomial.polyval(np.exp(-2j * np.pi * frequencies), polynomial).T


def estimate_prewhitened(series: Series, inputs: int, narrow: bool) -> Estimate | None:
    """As `estimate_locally` gives it for records with transients."""
    outputs = range(inputs, series[0].shape[1])
    models = [_RoughModel.fitted([part[:, [*range(inputs), i]] for part in series]) for i in outputs]

    def with_residuals(part: np.ndarray) -> Transform:
        u = part[:, :inputs]
        residuals = [model.residuals(u, part[:, i]) for model, i in zip(models, outputs, strict=True)]
        return Transform.of(np.column_stack([u, *residuals]), inputs)

    def denominators(frequencies: np.ndarray) -> Complex[np.ndarray, "F p"]:
        return np.column_stack([_at(frequencies, model.A) for model in models])

    found = estimate_locally([with_residuals(part) for part in series], transients=True, narrow=narrow)
    if found is None:
        return None
    frequencies = found.frequencies
    A = denominators(frequencies)[..., None]
    B = np.stack([_at(frequencies, model.B) for model in models], 1)
    transforms = [Transform.of(part, inputs) for part in series]
    filters = [transform._replace(y=denominators(transform.frequencies)) for transform in transforms]
    return Estimate(
        frequencies,
        value=(B + found.value) / A,
        variance=found.variance / np.abs(A) ** 2,
        noise=found.noise / power_in_windows(filters, frequencies, narrow),
        power=power_in_windows(transforms, frequencies, narrow),
    )
