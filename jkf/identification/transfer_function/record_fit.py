"""The fit of a `TransferFunction` to records: a search for each output, and then one fit of all with the filter."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jkf.fitting.constraints import Fixed, Stable
from jkf.fitting.criterion import Criterion
from jkf.fitting.fit import Options
from jkf.fitting.result import Fit
from jkf.identification import checks
from jkf.identification.amendments import amended, with_remarks
from jkf.identification.data import rest
from jkf.identification.data.grid import GriddedRecord, grid_interval, on_even_grid
from jkf.identification.data.records import Data, without_first
from jkf.identification.final_fit import fit_plant
from jkf.identification.polynomial.screening import Screening
from jkf.identification.regression import stride_for
from jkf.identification.transfer_function.form import TransferFunctionForm
from jkf.identification.transfer_function.offsets import offset_params
from jkf.identification.transfer_function.parameters import (
    Guess,
    by_output,
    candidates_of,
    params_of_paths,
    positive_where,
)
from jkf.identification.transfer_function.paths import PathOrders
from jkf.identification.transfer_function.problem import Paths
from jkf.identification.transfer_function.search import Search, SearchResult
from jkf.identification.transfer_function.second_minimum import Rival, widen_covariance
from jkf.identification.transfer_function.time_domain import TimeDomainProblem
from jkf.likelihood.plain import SQUARED
from jkf.models.delayed import memory_for
from jkf.runtime.data.record import Record, elapsed
from jkf.runtime.progress import progress_bar

_LONG = 3000  # intervals in all records, beyond which the search looks at a part of them, and at a coarser grid
_LEAST_VARIANCE = 1e-9  # of an output's. Less noise would cost the filter its digits beside the initial state's.
_LEAST_DELAY = 0.05  # of an interval: the initial guess for a dead time that the search has put at zero
_WHITENING_LAGS = 8
_MIN_IMPROVEMENT = 1e-4  # of log-likelihood, which ten steps must gain
_OTHER_MODELS = "Try more poles or zeros, a fitted delay, integrator=True, or jkf.StateSpace()."


class _Output(NamedTuple):
    """What the search has found for one output."""

    guesses: list[Guess]
    constant: float  # as in a `Regression`, for inputs and an output without their means
    errors: list[np.ndarray]
    bics: dict[PathOrders, float]  # of the orders that were tried for the first input
    rivals: list[Rival]
    redundant: list[int]  # the inputs whose paths have a pole too many

    @property
    def variance(self) -> float:
        return np.mean(np.concatenate(self.errors) ** 2)


@dataclasses.dataclass
class RecordFit:
    """`choices` holds the orders to try, by output and input."""

    choices: list[list[list[PathOrders]]]
    noise: int
    before: np.ndarray | None
    data: Data

    def __post_init__(self) -> None:
        self.interval = grid_interval(self.data)
        self.at_rest = self.data.begins_at_rest(self.before)
        self.balance_is_known = self.data.balance_is_known(self.before)

    def fit(self, criterion: Criterion, options: Options) -> Fit:
        whiten = self.noise > 0 and criterion.kind != "simulation"
        with np.errstate(all="ignore"), progress_bar(options.progress, "identify", " guesses") as bar:
            outputs = [self._search(i, whiten, bar) for i in range(self.data.outputs)]
            noises = self._noises(outputs)
        fit = self._fit_from(outputs, noises, criterion._replace(weights=self.data.weights), options)
        rivals = [rival for output in outputs for rival in output.rivals]
        fit = amended(widen_covariance(fit, [output.guesses for output in outputs], rivals), self.data)
        if self.data.inputs * self.data.outputs == 1:
            fit = amended(fit, self.data, _candidates=candidates_of(outputs[0].bics))
        return with_remarks(fit, self.data, self._check_fit(fit, outputs))

    # The initial guess

    def _problem(self, output: int, interval: float) -> TimeDomainProblem:
        integrating = any(options[0].integrator for options in self.choices[output])
        return TimeDomainProblem.of(self.data, output, interval, self.before, integrating)

    def _search(self, output: int, whiten: bool, bar: Any) -> _Output:
        choices = self.choices[output]
        problem = self._problem(output, self.interval)
        result = self._best_paths(output, problem, None, bar)
        lags = min(_WHITENING_LAGS + self.noise, problem.observations // (10 * len(problem.records))) if whiten else 0
        if lags:
            # The first errors hold the faults of the first search too, which may be large under feedback.
            for _ in range(2):
                problem = problem.with_whitening_for(result.paths, lags)
                result = self._best_paths(output, problem, result.paths, bar)
        paths = result.paths
        search = Search(problem, bar)
        regression = problem.best_regression(paths)[1]
        rivals = [
            Rival(output, j, Guess(other, problem.numerator(paths | {j: other}, j)), excess)
            for j in paths
            for other, excess in search.rivals(result, j)
        ]
        return _Output(
            guesses=[Guess(paths[j], regression.numerators[j]) for j in range(len(choices))],
            constant=regression.constant,
            errors=problem.unwhitened_errors(paths) if lags else regression.errors,
            bics=search.bic_by_orders(result, 0, choices[0]),
            rivals=rivals,
            redundant=[j for j in paths if len(choices[j]) == 1 and search.has_redundant_pole(result, j)],
        )

    def _best_paths(self, output: int, problem: TimeDomainProblem, initial: Paths | None, bar: Any) -> SearchResult:
        choices = self.choices[output]
        length = sum(record.change.shape[1] for record in problem.records)
        if length <= _LONG:
            return Search(problem, bar).run(choices, initial)
        # A slow plant shows on a coarse grid, and a quick one in the first samples.
        coarse = self._problem(output, self.interval * stride_for(length, _LONG))
        parts = [dataclasses.replace(coarse, records=list(map(_one_for_each_interval, coarse.records)))]
        heads = _first_intervals(problem.records)
        if np.ptp(np.hstack([record.change for record in heads]), axis=1).all():
            parts.append(dataclasses.replace(problem, records=heads))
        return Search(problem, bar).adopt(choices, [Search(part, bar).run(choices, initial) for part in parts])

    def _noises(self, outputs: list[_Output]) -> dict[str, Any]:
        """The initial `variance`, and the ARMA noise's `c` and `d`. They are held for an output that has no noise."""
        exact = self._is_exact(outputs)
        variances = [output.variance for output in outputs]
        params: dict[str, Any] = {}
        if self.noise:
            guesses = [_guess_arma(output.errors, self.noise) for output in outputs]
            variances = [guess["variance"] for guess in guesses]
            for name in "cd":
                rows = [guess[name] for guess in guesses]
                constrained = [Fixed(row) if held else Stable(row) for row, held in zip(rows, exact, strict=True)]
                params[name] = constrained if len(outputs) > 1 else constrained[0]
        floored = np.maximum(variances, self._least_variances)
        return {"variance": positive_where(np.squeeze(~exact), by_output(floored))} | params

    @property
    def _least_variances(self) -> np.ndarray:
        return _LEAST_VARIANCE * self.data.scales[self.data.inputs :] ** 2

    def _is_exact(self, outputs: list[_Output]) -> np.ndarray:
        """For each output, whether the search explained it to rounding error."""
        return np.array([output.variance for output in outputs]) < self._least_variances

    # The fit

    def _form(self, outputs: list[_Output]) -> TransferFunctionForm:
        data = self.data
        delays = np.array([[guess.path.delay for guess in output.guesses] for output in outputs])
        fitted = np.array([[options[0].delay is None for options in row] for row in self.choices])
        # A fitted dead time may still grow a little.
        unknown_input_time = delays + fitted * self.interval / 2
        return TransferFunctionForm(
            shapes=tuple(tuple(guess.shape for guess in output.guesses) for output in outputs),
            before=self.before,
            balance=self._resting_inputs() if self.balance_is_known else data.means[: data.inputs],
            initial_std=data.input_ranges if self.before is None else np.zeros(data.inputs),
            unknown_input_time=unknown_input_time if self.before is None and unknown_input_time.any() else None,
            memory=memory_for(delays.max(), self.interval),
            timed=data.records[0].t is not None,
        )

    def _resting_inputs(self) -> np.ndarray:
        return self.data.initial_input if self.before is None else self.before

    def _fit_from(self, outputs: list[_Output], noises: dict[str, Any], criterion: Criterion, options: Options) -> Fit:
        data = self.data
        form = self._form(outputs)
        guesses = [output.guesses for output in outputs]
        params = params_of_paths(guesses, _LEAST_DELAY * self.interval)
        params |= offset_params(guesses, np.array([output.constant for output in outputs]), form, data) | noises
        if self.balance_is_known:
            params.pop("balance", None)
        if criterion.kind in SQUARED and not self._is_exact(outputs).all():
            held = noises if criterion.kind == "simulation" else {"variance": noises["variance"]}
            options = options._replace(second_fit=held)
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
        # A squared cost cannot treat the unknown earlier input as noise. So the samples within the first dead time are
        # dropped, and the state after them is found by least squares.
        dropped_time = 0.0 if form.unknown_input_time is None else form.unknown_input_time.max()
        records = [without_first(record, dropped_time) for record in data.records]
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
        symptoms = checks.missing_trend(fit.model, data, recorded, self.interval, self.before) or (
            *checks.against_baseline(data, on_even_grid(data, self.interval, self.before), percent, _OTHER_MODELS),
            *checks.slow_mode(slowest, duration, "pass integrator=True if the plant integrates"),
        )
        for i, output in enumerate(outputs):
            for j in output.redundant:
                name = f" from {data.name(j)} to {data.name(data.inputs + i)}" if data.inputs * data.outputs > 1 else ""
                symptoms += (_remark_on_redundant_pole(name, output.guesses[j].path.orders.poles),)
        exact = (checks.EXACT,) if self._is_exact(outputs).any() else ()
        return checks.feedback(data, noise_model=self.noise > 0 and fit.objective != "simulation") + symptoms + exact


def _guess_arma(errors: list[np.ndarray], order: int) -> dict[str, Any]:
    """`c`, `d` and the variance of an ARMA model of the errors in each record."""
    shortest = min(3 * order, max(map(len, errors)))
    data = Data([Record(part) for part in errors if len(part) >= shortest])
    na, nc, nd = [0], [order], [order]
    guess = Screening(data, [na, nc, nd], bar=None).best()
    _, _, c, d, _ = guess.polynomials
    return {"c": c, "d": d, "variance": guess.variance * data.scales[0] ** 2}


def _remark_on_redundant_pole(path: str, poles: int) -> str:
    return (
        f"the transfer function{path} has more poles than the data support: {poles - 1} explain them as well by BIC. "
        "Its single poles and zeros then mean little. Lower poles, or give a range."
    )


def _fixed(constraint: Any) -> Any:
    return list(map(_fixed, constraint)) if isinstance(constraint, list) else Fixed(constraint.value)


def _one_for_each_interval(record: GriddedRecord) -> GriddedRecord:
    """With the mean time and the mean output of the samples in each interval of the grid."""
    _, groups, counts = np.unique(record.times.astype(int), return_inverse=True, return_counts=True)
    return record._replace(times=np.bincount(groups, record.times) / counts, y=np.bincount(groups, record.y) / counts)


def _first_intervals(records: list[GriddedRecord]) -> list[GriddedRecord]:
    """The first records, of which the last is cut short, so that they hold `_LONG` intervals together."""
    heads = []
    left = _LONG
    for record in records:
        kept = record.times < left - 2
        if kept.sum() > 3:
            heads.append(record._replace(times=record.times[kept], y=record.y[kept], change=record.change[:, :left]))
        left = max(left - record.change.shape[1], 0)
    return heads or records
