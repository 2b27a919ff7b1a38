"""The search's problem for one path of a frequency response: the weighted errors of the complex values."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Complex, Float

from jkf.identification.frequency.data import FrequencyData
from jkf.identification.frequency.vector_fitting import Axis, common_poles
from jkf.identification.frequency.weights import Weights
from jkf.identification.regression import as_real, solve_scaled, stride_for
from jkf.identification.transfer_function.paths import Path, PathOrders, step_response_of_modes
from jkf.identification.transfer_function.problem import Paths, Problem, Scan, highest_peaks
from jkf.models.shifted import split_delay

_DELAYS_PER_TURN = 8  # of the phase at the highest frequency
_MOST_DELAYS = 1500
_MOST_SCANNED = 600  # frequencies


def columns_of(path: Path, s: Complex[np.ndarray, " F"], interval: float | None) -> Complex[np.ndarray, "F z+1"]:
    """The responses of `sᵏ exp(−s delay) / A(s)`. With an `interval`, those from a held input to the samples."""
    if interval is None:
        denominator = (s[:, None] - path.poles).prod(1) * s**path.orders.integrator
        return s[:, None] ** np.arange(path.orders.zeros, -1, -1) * (np.exp(-s * path.delay) / denominator)[:, None]
    whole, advance = split_delay(path.delay, interval)
    poles, residues, direct = path.fractions()
    step, part = step_response_of_modes(poles, np.array([interval, advance]))
    modes = step / (np.expm1(s * interval)[:, None] - poles * step)
    return ((modes * (1 + poles * part) + part) @ residues + direct) * np.exp(-s * whole * interval)[:, None]


class FrequencyDomainProblem(Problem):
    """The path from input `j` to output `i`, which the search knows as its only one."""

    def __init__(self, response: FrequencyData, weights: Weights, i: int, j: int):
        self.s = 2j * np.pi * response.frequencies
        self.interval = response.interval
        self.weights = weights._replace(values=weights.values[:, i, j])
        self.value = response.value[:, i, j]
        self.observations = 2 * len(self.s)
        frequencies = np.unique(self.s.imag[self.s.imag > 0])
        self.slowest = frequencies[0] / 2
        self.fastest = frequencies[-1] * (1 if self.interval else 2)
        step = self.interval or 2 * np.pi / frequencies[-1] / _DELAYS_PER_TURN
        # A longer dead time would turn the phase by more than half a circle between most frequencies.
        longest = np.pi / np.median(np.diff(frequencies, prepend=0))
        self.delays = step * np.arange(np.clip(longest / step, 3, _MOST_DELAYS))
        self.scanned = slice(None, None, stride_for(len(self.s), _MOST_SCANNED))
        self.turns = np.exp(self.delays[:, None] * self.s[self.scanned])

    def regress(self, path: Path) -> tuple[Float[np.ndarray, " z+1"], Complex[np.ndarray, " F"]]:
        """The best numerator, and its errors."""
        columns = columns_of(path, self.s, self.interval)
        weights = self.weights.values
        numerator = solve_scaled(as_real(columns * weights[:, None]), as_real(self.value * weights))
        return numerator, self.value - columns @ numerator

    def errors(self, paths: Paths, initial: Paths) -> Float[np.ndarray, " rows"]:
        return as_real(self.regress(paths[0])[1] * self.weights.values)

    def deviance(self, paths: Paths) -> float:
        try:
            return 2 * self.weights.negative_log_likelihood(self.regress(paths[0])[1])
        except np.linalg.LinAlgError:
            return np.inf

    def numerator(self, paths: Paths, j: int) -> Float[np.ndarray, " z+1"]:
        return self.regress(paths[0])[0]

    def scanner(self, paths: Paths, j: int) -> Scan:
        s, value, weights = (part[self.scanned] for part in (self.s, self.value, self.weights.values))

        def scan(path: Path) -> Float[np.ndarray, " delays"]:
            columns = columns_of(path._replace(delay=0.0), s, self.interval) * weights[:, None]
            stacked = np.linalg.qr(as_real(columns))[0]
            basis = stacked[: len(s)] + 1j * stacked[len(s) :]
            return ((self.turns @ (basis.conj() * (value * weights)[:, None])).real ** 2).sum(1)

        return scan

    def resonances(self, paths: Paths) -> Float[np.ndarray, " k"]:
        path = paths[0]
        errors = self.regress(path)[1] if path.orders.poles or path.orders.integrator else self.value
        return self.s.imag[highest_peaks(np.abs(errors) * self.weights.values, 3)].clip(self.slowest)

    def proposals(self, orders: PathOrders, delay: float) -> Iterator[Complex[np.ndarray, " n"]]:
        if len(self.s) <= orders.poles:
            return
        axis = Axis.of(self.s.imag / self.fastest, None)
        factor = np.exp(self.s * (delay + (self.interval or 0) / 2)) * axis.x**orders.integrator
        weights = self.weights.values / np.abs(factor)
        value = (self.value * factor)[:, None]
        yield self.fastest * common_poles(axis, value, weights[:, None], orders.poles, direct=True, stable=True)
