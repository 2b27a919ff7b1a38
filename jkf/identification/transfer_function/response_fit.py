"""The fit of a `TransferFunction` to a frequency response, in which each path is searched on its own."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex

from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.identification.data.grid import grid_interval
from jkf.identification.frequency.data import FrequencyData
from jkf.identification.frequency.fit import Solved, check_enough, fit_with_best_weights
from jkf.identification.frequency.refinement import Refinement
from jkf.identification.frequency.weights import Weights
from jkf.identification.transfer_function.form import TransferFunctionForm
from jkf.identification.transfer_function.frequency_domain import FrequencyDomainProblem, columns_of
from jkf.identification.transfer_function.offsets import offset_params
from jkf.identification.transfer_function.parameters import Guess, by_output, candidates_of, params_of_paths
from jkf.identification.transfer_function.paths import Path, PathOrders
from jkf.identification.transfer_function.search import Search
from jkf.identification.transfer_function.second_minimum import Rival, widen_covariance
from jkf.identification.transfer_function.time_domain import TimeDomainProblem
from jkf.models.delayed import memory_for
from jkf.runtime.progress import progress_bar

_DIFFERENCE = 1e-6  # of a coefficient: the step of a central difference
_LEAST_DELAY = 1e-3  # of the shortest period: the initial guess for a dead time that the search has put at zero


class _PathResponses(NamedTuple):
    """The `ModelResponse` of all paths. `guesses` give their orders."""

    guesses: list[list[Guess]]
    s: Complex[np.ndarray, " F"]
    interval: float | None

    def _guess_at(self, params: dict[str, np.ndarray], i: int, j: int) -> Guess:
        orders = self.guesses[i][j].path.orders
        numerator, denominator, delay = (
            params[name].reshape(len(self.guesses), len(self.guesses[0]), -1)[i, j]
            for name in ("numerator", "denominator", "delay")
        )
        poles = np.roots(denominator[: len(denominator) - orders.integrator]).astype(complex)
        return Guess(Path(orders, poles, delay[0]), numerator[-orders.zeros - 1 :])

    def guesses_at(self, params: dict[str, np.ndarray]) -> list[list[Guess]]:
        return [[self._guess_at(params, i, j) for j in range(len(row))] for i, row in enumerate(self.guesses)]

    def _of_path(self, params: dict[str, np.ndarray], i: int, j: int) -> Complex[np.ndarray, " F"]:
        if not np.isfinite(params["denominator"]).all():
            return np.full(len(self.s), np.inf)
        path, numerator = self._guess_at(params, i, j)
        if (path.poles.real >= 0).any():
            return np.full(len(self.s), np.inf)
        return columns_of(path, self.s, self.interval) @ numerator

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
            problem = FrequencyDomainProblem(response, weights, i, j)
            search = Search(problem, bar)
            feasible = [orders for orders in choices[i][j] if orders.parameters <= problem.observations]
            result = search.run([feasible])
            path = result.paths[0]
            guesses[i].append(Guess(path, problem.regress(path)[0]))
            for other, excess in search.rivals(result, 0):
                rivals.append(Rival(i, j, Guess(other, problem.regress(other)[0]), excess))
        constraints = params_of_paths(guesses, _LEAST_DELAY / response.frequencies[-1])
        model = _PathResponses(guesses, 2j * np.pi * response.frequencies, response.interval)
        refinement = Refinement(model, constraints, response.value, weights)
        candidates = candidates_of(search.bic_by_orders(result, 0, feasible)) if len(smallest) == 1 else ()
        descent = refinement.run(options.max_steps, bar)
        form = _form(guesses, response)
        fixed = _offsets_and_noise(model.guesses_at(descent.point), form, response)
        return Solved(refinement, descent, form, fixed, candidates, lambda fit: widen_covariance(fit, guesses, rivals))

    with progress_bar(options.progress, "identify", " guesses") as bar:
        return fit_with_best_weights(response, solve, options)


def _offsets_and_noise(
    guesses: list[list[Guess]], form: TransferFunctionForm, response: FrequencyData
) -> dict[str, np.ndarray]:
    """What a frequency response does not determine. The offsets minimise the error of simulating its records."""
    data = response._source.data
    noise = {"variance": by_output(response._source.noise)}
    if data is None:
        return noise | {"offset": by_output(np.zeros(len(guesses)))}
    constants = []
    for i, row in enumerate(guesses):
        problem = TimeDomainProblem.of(data, i, grid_interval(data), None, bool(form.integrating[i].any()))
        paths = {j: guess.path for j, guess in enumerate(row)}
        numerators = {j: guess.numerator for j, guess in enumerate(row)}
        constants.append(problem.regress_constant(paths, numerators).constant)
    offsets = offset_params(guesses, np.array(constants), form, data)
    return noise | {name: np.asarray(constraint.value) for name, constraint in offsets.items()}


def _form(guesses: list[list[Guess]], response: FrequencyData) -> TransferFunctionForm:
    source = response._source
    delays = np.array([[guess.path.delay for guess in row] for row in guesses])
    inputs = delays.shape[1]
    interval = response.interval or 0.5 / response.frequencies[-1]
    return TransferFunctionForm(
        shapes=tuple(tuple(guess.shape for guess in row) for row in guesses),
        before=None,
        balance=np.zeros(inputs) if source.data is None else source.data.means[:inputs],
        initial_std=source.input_ranges,
        unknown_input_time=delays if source.input_ranges is not None and delays.any() else None,
        memory=memory_for(delays.max(), interval),
        timed=source.labels.timed,
    )
