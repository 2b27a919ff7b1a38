"""The fit of a `TransferFunction` to a frequency response, in which each path is searched on its own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jkf.fitting.constraints import Fixed
from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.identification.frequency.data import FrequencyData
from jkf.identification.frequency.fit import Refinement, Solved, Weights, check_enough, fit_with_best_weights
from jkf.identification.frequency.vector_fitting import Axis, common_poles
from jkf.identification.regression import as_real, solve_scaled
from jkf.identification.transfer_function.doubts import Rival, widened
from jkf.identification.transfer_function.form import TransferFunctionForm
from jkf.identification.transfer_function.parameters import Guess, by_output, candidates_of, constraints_of, offsets_of
from jkf.identification.transfer_function.paths import Path, PathOrders, step_response_of_modes
from jkf.identification.transfer_function.search import Paths, Problem, Scan, Search, highest_peaks
from jkf.models.delayed import memory_for
from jkf.runtime.progress import progress_bar

_DELAYS_PER_TURN = 8  # of the phase at the highest frequency
_MOST_DELAYS = 1500
_MOST_SCANNED = 600  # frequencies
_DIFFERENCE = 1e-6  # of a coefficient


def columns_of(path: Path, s: Complex[np.ndarray, " F"], interval: float | None) -> Complex[np.ndarray, "F z+1"]:
    """The responses of `sᵏ exp(−s delay) / A(s)`. With an `interval`, those from a held input to the samples."""
    if interval is None:
        denominator = (s[:, None] - path.poles).prod(1) * s**path.orders.integrator
        return s[:, None] ** np.arange(path.orders.zeros, -1, -1) * (np.exp(-s * path.delay) / denominator)[:, None]
    # The dead time is so many whole samples, less a part of one, for which the modes move on.
    whole = np.ceil(path.delay / interval - 1e-9) * interval
    poles, residues, direct = path.fractions()
    step, part = step_response_of_modes(poles, np.array([interval, whole - path.delay]))
    modes = step / (np.expm1(s * interval)[:, None] - poles * step)
    return ((modes * (1 + poles * part) + part) @ residues + direct) * np.exp(-s * whole)[:, None]


class InFrequency(Problem):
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
        self.scanned = slice(None, None, -(-len(self.s) // _MOST_SCANNED))
        self.turns = np.exp(self.delays[:, None] * self.s[self.scanned])

    def regress(self, path: Path) -> tuple[Float[np.ndarray, " z+1"], Complex[np.ndarray, " F"]]:
        """The best numerator, and its errors."""
        columns = columns_of(path, self.s, self.interval)
        weights = self.weights.values
        numerator = solve_scaled(as_real(columns * weights[:, None]), as_real(self.value * weights))
        return numerator, self.value - columns @ numerator

    def errors(self, paths: Paths, near: Paths) -> Float[np.ndarray, " rows"]:
        return as_real(self.regress(paths[0])[1] * self.weights.values)

    def deviance(self, paths: Paths) -> float:
        try:
            return 2 * self.weights.cost(self.regress(paths[0])[1])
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


class _Response(NamedTuple):
    """The `Response` of all paths. `guesses` give their orders."""

    guesses: list[list[Guess]]
    s: Complex[np.ndarray, " F"]
    interval: float | None

    def _of_path(self, params: dict[str, np.ndarray], i: int, j: int) -> Complex[np.ndarray, " F"]:
        orders = self.guesses[i][j].path.orders
        numerator, denominator, delay = (
            params[name].reshape(len(self.guesses), len(self.guesses[0]), -1)[i, j]
            for name in ("numerator", "denominator", "delay")
        )
        if not np.isfinite(denominator).all():
            return np.full(len(self.s), np.inf)
        poles = np.roots(denominator[: len(denominator) - orders.integrator]).astype(complex)
        if (poles.real >= 0).any():
            return np.full(len(self.s), np.inf)
        return columns_of(Path(orders, poles, delay[0]), self.s, self.interval) @ numerator[-orders.zeros - 1 :]

    def value(self, params: dict[str, np.ndarray]) -> Complex[np.ndarray, "F p m"]:
        rows = [[self._of_path(params, i, j) for j in range(len(row))] for i, row in enumerate(self.guesses)]
        return np.moveaxis(np.array(rows), -1, 0)

    def derivatives(
        self, params: dict[str, np.ndarray], name: str, entries: np.ndarray
    ) -> Complex[np.ndarray, "F p m k"]:
        """By central differences."""
        p, m = len(self.guesses), len(self.guesses[0])
        found = np.zeros((len(self.s), p, m, len(entries)), complex)
        for k, entry in enumerate(entries):
            i, j = divmod(entry * p * m // params[name].size, m)
            step = np.zeros(params[name].shape)
            step.flat[entry] = 1 if name == "numerator" else _DIFFERENCE * params[name].flat[entry]
            if name == "numerator":  # The response is linear in it.
                found[:, i, j, k] = self._of_path(params | {name: step}, i, j)
            else:
                ahead, behind = (self._of_path(params | {name: params[name] + side * step}, i, j) for side in (1, -1))
                found[:, i, j, k] = (ahead - behind) / (2 * step.flat[entry])
        return found


def fit_response(choices: list[list[list[PathOrders]]], response: FrequencyData, options: Options) -> Fit:
    """`choices` holds the orders to try, by output and input."""
    smallest = [each[0] for row in choices for each in row]
    check_enough(response, max(orders.parameters for orders in smallest))
    if response.frequencies[0] == 0 and any(orders.integrator for orders in smallest):
        raise ValueError("frequencies holds zero, where an integrator's response is infinite. Leave that one out.")

    def solve(weights: Weights) -> Solved:
        guesses: list[list[Guess]] = [[] for _ in choices]
        rivals = []
        for i, j in np.ndindex(response.value.shape[1:]):
            problem = InFrequency(response, weights, i, j)
            search = Search(problem, bar)
            path = search.best([[orders for orders in choices[i][j] if orders.parameters <= problem.observations]])[0]
            guesses[i].append(Guess(path, problem.regress(path)[0]))
            for other, excess in search.rivals({0: path}, 0):
                rivals.append(Rival(i, j, Guess(other, problem.regress(other)[0]), excess))
        constraints = constraints_of(guesses, 1e-3 / response.frequencies[-1]) | _offset_and_noise(guesses, response)
        model = _Response(guesses, 2j * np.pi * response.frequencies, response.interval)
        refinement = Refinement(model, constraints, response.value, weights)
        candidates = candidates_of(search.tried) if len(smallest) == 1 else ()
        descent = refinement.run(options.max_steps, bar)
        return Solved(
            refinement, descent, _form(guesses, response), candidates, lambda fit: widened(fit, guesses, rivals)
        )

    with progress_bar(options.progress, "identify", " guesses") as bar:
        return fit_with_best_weights(response, solve, options)


def _offset_and_noise(guesses: list[list[Guess]], response: FrequencyData) -> dict[str, Fixed]:
    """These are not fitted. They come from the records behind the response."""
    source = response._source
    offsets = offsets_of(guesses, *np.split(source.means, [len(guesses[0])]))
    return {"offset": Fixed(by_output(offsets)), "variance": Fixed(by_output(source.noise))}


def _form(guesses: list[list[Guess]], response: FrequencyData) -> TransferFunctionForm:
    source = response._source
    delays = np.array([[guess.path.delay for guess in row] for row in guesses])
    interval = response.interval or 0.5 / response.frequencies[-1]
    return TransferFunctionForm(
        shapes=tuple(tuple(guess.shape for guess in row) for row in guesses),
        before=None,
        balance=source.means[: delays.shape[1]],
        initial_std=source.input_ranges,
        unknown_input_time=delays if source.input_ranges is not None and delays.any() else None,
        memory=memory_for(delays.max(), interval),
        timed=source.labels.timed,
    )
