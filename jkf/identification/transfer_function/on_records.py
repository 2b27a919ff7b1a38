"""The fit of a `TransferFunction` to records: a search for each output, and then one fit of all with the filter."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jkf.fitting.constraints import Fixed, Positive, Stable
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.identification import checks
from jkf.identification.amendments import amended, with_remarks
from jkf.identification.data import rest
from jkf.identification.data.grid import GriddedRecord, grid_interval, on_even_grid, tests_of
from jkf.identification.data.records import Data, without_first
from jkf.identification.final_fit import fit_plant
from jkf.identification.polynomial.screening import Screening
from jkf.identification.transfer_function.doubts import Rival, remark_on_spare_pole, widened
from jkf.identification.transfer_function.form import TransferFunctionForm
from jkf.identification.transfer_function.in_time import InTime
from jkf.identification.transfer_function.parameters import (
    Guess,
    by_output,
    candidates_of,
    constraints_of,
    free_where,
    gains_of,
    offsets_of,
)
from jkf.identification.transfer_function.paths import PathOrders
from jkf.identification.transfer_function.search import Paths, Search
from jkf.likelihood.plain import SQUARED
from jkf.models.delayed import memory_for
from jkf.runtime.data.record import Record, elapsed
from jkf.runtime.progress import progress_bar

_LONG = 3000  # intervals in all records, beyond which the search looks at a part of them, and at a coarser grid
_LEAST_VARIANCE = 1e-9  # of an output's. Less noise would cost the filter its digits beside the initial state's.
_STEPS_ON_ALL = 30  # after such a search
_WHITENING_LAGS = 8
_MIN_IMPROVEMENT = 1e-4  # of log-likelihood, which ten steps must gain
_OTHER_MODELS = "Try more poles or zeros, a fitted delay, integrator=True, or jkf.StateSpace()."


class _Output(NamedTuple):
    """What the search has found for one output."""

    guesses: list[Guess]
    constant: float  # as in a `Regression`, for inputs and an output without their means
    errors: list[np.ndarray]
    tried: dict[PathOrders, float]
    rivals: list[Rival]
    spare: list[int]  # the inputs whose paths have a pole too many

    @property
    def variance(self) -> float:
        return np.mean(np.concatenate(self.errors) ** 2)


@dataclasses.dataclass
class OnRecords:
    """`choices` holds the orders to try, by output and input."""

    choices: list[list[list[PathOrders]]]
    noise: int
    before: np.ndarray | None
    data: Data

    def __post_init__(self) -> None:
        self.interval = grid_interval(self.data)
        self.at_rest = self.data.begins_at_rest(self.before)
        self.balanced = not self.data.shows_balance(self.before)

    def fit(self, criterion: Criterion, options: Options) -> Fit:
        whiten = self.noise > 0 and criterion.kind != "simulation"
        with np.errstate(all="ignore"), progress_bar(options.progress, "identify", " guesses") as bar:
            outputs = [self._search(i, whiten, bar) for i in range(self.data.outputs)]
            noises = self._noises(outputs)
        fit = self._fit_from(outputs, noises, criterion._replace(weights=self.data.weights), options)
        rivals = [rival for output in outputs for rival in output.rivals]
        fit = amended(widened(fit, [output.guesses for output in outputs], rivals), self.data)
        if self.data.inputs * self.data.outputs == 1:
            fit = amended(fit, self.data, _candidates=candidates_of(outputs[0].tried))
        return with_remarks(fit, self.data, self._check_fit(fit, outputs))

    # The initial guess

    def _problem(self, output: int, interval: float) -> InTime:
        """For the inputs and the output without their means."""
        data = self.data
        u, y = data.means[: data.inputs], data.means[data.inputs + output]
        tests = tests_of(data, output, interval, self.before)
        tests = [test._replace(y=test.y - y, first=test.first - u) for test in tests]
        integrating = any(options[0].integrator for options in self.choices[output])
        trends = data.trends._replace(integrated=integrating)
        return InTime(tests, interval, self.at_rest, self.balanced, integrating, trends)

    def _search(self, output: int, whiten: bool, bar: Any) -> _Output:
        choices = self.choices[output]
        plain = problem = self._problem(output, self.interval)
        paths, search = self._best_paths(output, problem, None, bar)
        lags = min(_WHITENING_LAGS + self.noise, problem.observations // (10 * len(problem.tests)))
        if whiten and lags:
            # The first errors hold the faults of the first search too, which may be large under feedback.
            for _ in range(2):
                problem = problem.with_whitening_for(paths, lags)
                paths, search = self._best_paths(output, problem, paths, bar)
        regression = problem.best_regression(paths)[1]
        errors = regression.errors if problem is plain else plain.errors_with(problem, paths)
        guesses = [Guess(paths[j], regression.numerators[j]) for j in range(len(choices))]
        rivals = [
            Rival(output, j, Guess(other, problem.numerator(paths | {j: other}, j)), excess)
            for j in paths
            for other, excess in search.rivals(paths, j)
        ]
        spare = [j for j in paths if len(choices[j]) == 1 and search.has_spare_pole(paths, j)]
        return _Output(guesses, regression.constant, errors, search.tried, rivals, spare)

    def _best_paths(self, output: int, problem: InTime, paths: Paths | None, bar: Any) -> tuple[Paths, Search]:
        """The paths, and the search, which knows what else was tried."""
        choices = self.choices[output]
        search = Search(problem, bar)
        length = sum(test.change.shape[1] for test in problem.tests)
        if length <= _LONG:
            return search.best(choices, paths), search
        # A quick plant shows in the first samples, and a slow one on a coarse grid.
        smaller = [self._problem(output, self.interval * -(-length // _LONG))]
        smaller[0] = dataclasses.replace(smaller[0], tests=list(map(_one_for_each_interval, smaller[0].tests)))
        heads = _first_intervals(problem.tests)
        if np.ptp(np.hstack([test.change for test in heads]), axis=1).all():
            smaller.append(dataclasses.replace(problem, tests=heads))
        found = []
        for each in smaller:
            quick = Search(each, bar)
            rough = quick.best(choices, paths)
            quick.problem = problem
            found.append((quick.refine(rough, list(rough), _STEPS_ON_ALL), quick))
        return min(found, key=lambda pair: search.bic(pair[0]))

    def _noises(self, outputs: list[_Output]) -> dict[str, Any]:
        """The constraints of `variance`, and of the ARMA noise's `c` and `d`."""
        floors = _LEAST_VARIANCE * self.data.scales[self.data.inputs :] ** 2
        if not self.noise:
            return {"variance": Positive(by_output(np.maximum([output.variance for output in outputs], floors)))}
        c, d, variances = [], [], []
        for output in outputs:
            shortest = min(3 * self.noise, max(map(len, output.errors)))
            errors = Data([Record(part) for part in output.errors if len(part) >= shortest])
            guess = Screening(errors, [[0], [self.noise], [self.noise]], None).best()
            c.append(Stable(guess.polynomials[2]))
            d.append(Stable(guess.polynomials[3]))
            variances.append(guess.variance * errors.scales[0] ** 2)
        several = len(outputs) > 1
        variance = Positive(by_output(np.maximum(variances, floors)))
        return {"variance": variance, "c": c if several else c[0], "d": d if several else d[0]}

    def _is_exact(self, outputs: list[_Output]) -> bool:
        variances = np.array([output.variance for output in outputs])
        return bool((variances < _LEAST_VARIANCE * self.data.scales[self.data.inputs :] ** 2).all())

    # The fit

    def _form(self, outputs: list[_Output]) -> TransferFunctionForm:
        data = self.data
        delays = np.array([[guess.path.delay for guess in output.guesses] for output in outputs])
        fitted = np.array([[options[0].delay is None for options in row] for row in self.choices])
        lead = delays + fitted * self.interval / 2
        return TransferFunctionForm(
            shapes=tuple(tuple(guess.shape for guess in output.guesses) for output in outputs),
            before=self.before,
            balance=self._resting_inputs() if self.balanced else data.means[: data.inputs],
            initial_std=data.input_ranges if self.before is None else np.zeros(data.inputs),
            unknown_input_time=lead if self.before is None and lead.any() else None,
            memory=memory_for(delays.max(), self.interval),
            timed=data.records[0].t is not None,
        )

    def _resting_inputs(self) -> np.ndarray:
        return self.data.initial_input if self.before is None else self.before

    def _levels(self, outputs: list[_Output], form: TransferFunctionForm) -> dict[str, Any]:
        """The constraint of `offset` for outputs without an integrator, and that of `balance` for those with one."""
        u, y = np.split(self.data.means, [self.data.inputs])
        u_scales, y_scales = np.split(self.data.scales, [self.data.inputs])
        guesses = [output.guesses for output in outputs]
        constants = np.array([output.constant for output in outputs])
        integrates = form.integrating.any(1)
        params = {}
        if not integrates.all():
            params["offset"] = free_where(~integrates, offsets_of(guesses, u, y + constants), y_scales)
        if integrates.any() and not self.balanced:
            gains = np.where(integrates, (form.first_integrators * gains_of(guesses)).sum(1), np.inf)
            balances = form.first_integrators @ u - constants / gains
            params["balance"] = free_where(integrates, balances, form.first_integrators @ u_scales)
        return params

    def _fit_from(self, outputs: list[_Output], noises: dict[str, Any], criterion: Criterion, options: Options) -> Fit:
        data = self.data
        form = self._form(outputs)
        params = constraints_of([output.guesses for output in outputs], self.interval / 20)
        params |= self._levels(outputs, form) | noises
        if self._is_exact(outputs):
            params |= {name: _fixed(constraint) for name, constraint in noises.items()}
        elif criterion.kind in SQUARED:
            held = noises if criterion.kind == "simulation" else {"variance": noises["variance"]}
            options = options._replace(noise=held)
            params |= {name: _fixed(constraint) for name, constraint in held.items()}
        # The cost has a kink wherever a dead time spans whole samples, which would mislead a Hessian.
        options = options.by_scoring(criterion, _MIN_IMPROVEMENT)
        integrating = form.integrating.any(1)
        if self.before is None and self.at_rest:
            resting = form._replace(initial_std=np.zeros(data.inputs), unknown_input_time=None)
            fit = fit_plant(data, form, params, criterion, options, resting, integrating=integrating)
            return amended(fit, data, _notes=(*fit._notes, rest.NOTE))
        if criterion.kind not in SQUARED or self.before is not None:
            return fit_plant(data, form, params, criterion, options, integrating=integrating)
        # A squared cost sees no variances. So it skips the dead time, and then finds the state by least squares.
        unknown = 0.0 if form.unknown_input_time is None else form.unknown_input_time.max()
        records = [without_first(record, unknown) for record in data.records]
        diffuse = form._replace(initial_std=None, unknown_input_time=None)
        return fit_plant(data, form, params, criterion, options, diffuse, records, integrating)

    def _check_fit(self, fit: Fit, outputs: list[_Output]) -> tuple[str, ...]:
        data = self.data
        sizes = np.sqrt([output.variance for output in outputs]) / data.scales[data.inputs :]
        percent = 100 * (1 - sizes.mean())
        poles = np.concatenate([guess.path.poles for output in outputs for guess in output.guesses])
        slowest = np.max(-1 / poles.real, initial=0)
        duration = sum(elapsed(record)[-1] for record in data.records)
        recorded = on_even_grid(data, self.interval, self.before, lead_in=False)
        symptoms = checks.trends(fit.model, data, recorded, self.interval, self.before) or (
            *checks.against_baseline(data, on_even_grid(data, self.interval, self.before), percent, _OTHER_MODELS),
            *checks.slow_mode(slowest, duration, "pass integrator=True if the plant integrates"),
        )
        for i, output in enumerate(outputs):
            for j in output.spare:
                name = f" from {data.name(j)} to {data.name(data.inputs + i)}" if data.inputs * data.outputs > 1 else ""
                symptoms += (remark_on_spare_pole(name, output.guesses[j].path.orders.poles),)
        exact = (checks.EXACT,) if self._is_exact(outputs) else ()
        return checks.feedback(data, noise_model=self.noise > 0 and fit.objective != "simulation") + symptoms + exact


def _fixed(constraint: Any) -> Any:
    return list(map(_fixed, constraint)) if isinstance(constraint, list) else Fixed(constraint.value)


def _one_for_each_interval(test: GriddedRecord) -> GriddedRecord:
    """With the mean time and the mean output of the samples in each interval of the grid."""
    _, groups, counts = np.unique(test.times.astype(int), return_inverse=True, return_counts=True)
    return test._replace(times=np.bincount(groups, test.times) / counts, y=np.bincount(groups, test.y) / counts)


def _first_intervals(tests: list[GriddedRecord]) -> list[GriddedRecord]:
    """The first tests, of which the last is cut short, so that they hold `_LONG` intervals together."""
    heads = []
    left = _LONG
    for test in tests:
        kept = test.times < left - 2
        if kept.sum() > 3:
            heads.append(test._replace(times=test.times[kept], y=test.y[kept], change=test.change[:, :left]))
        left = max(left - test.change.shape[1], 0)
    return heads or tests
