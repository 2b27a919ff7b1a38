"""`StateSpace`: a black-box model with any number of inputs and outputs."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jkf.fitting.constraints import Covariance
from jkf.fitting.criterion import Criterion, unit_of
from jkf.fitting.fit import Options, check_initial_model, finish_fit
from jkf.fitting.result import Fit, assemble_fit
from jkf.fitting.space import Space
from jkf.identification import checks
from jkf.identification.amendments import amended, as_fit_of, plant_form, with_form, with_remarks
from jkf.identification.data.records import Data
from jkf.identification.final_fit import fit_linear
from jkf.identification.frequency.data import FrequencyData
from jkf.identification.linear_systems import time_constants
from jkf.identification.nonlinear.model import LearnedForm
from jkf.identification.nonlinear.nonlinearities import check_nonlinearity
from jkf.identification.nonlinear.regularisation_path import fit_nonlinear
from jkf.identification.state_space.delays import remarks_on_long_delays, search_delays, shifted
from jkf.identification.state_space.in_frequency import fit_response
from jkf.identification.state_space.order_selection import ACTIVE_BARRIER, FINE, Search
from jkf.identification.state_space.prediction_error import LEAST_VARIANCE, Errors, PredictionError
from jkf.identification.state_space.realisation import Realisation
from jkf.identification.state_space.sensitivities import expanded
from jkf.identification.state_space.subspace import Subspace
from jkf.identification.structure import BuiltInStructure, Orders, choices, choices_by_input, ranked
from jkf.likelihood.plain import SQUARED
from jkf.optimize.levenberg_marquardt import Descent
from jkf.optimize.minimize import GAUSS_NEWTON
from jkf.runtime.data.arrays import on_device
from jkf.runtime.data.limits import DELAY, PARAMETERS
from jkf.runtime.jit.modules import replaced
from jkf.runtime.progress import progress_bar

_USUAL_ORDERS = range(1, 11)
_USUAL_NONLINEAR_ORDERS = range(1, 5)
_WIDER = 10  # times the states' covariance: the Gaussian prior that replaces a diffuse one if there are gaps
_NO_SET_POINT = (
    " Under feedback with a constant set point, that happens because the fit is the inverse of the controller. "
    "Then move the set point during the test."
)
_OTHER_MODELS = "Try a higher order, objective='simulation', or for a long dead time a range as delay."
_NO_FEEDTHROUGH = (
    "The record shows feedback, so D is held at zero: a fit would take the controller for a direct effect of u on y. "
    "If the plant has one, pass feedthrough=True."
)


class _Selection(NamedTuple):
    search: Search
    found: Descent  # at the chosen order
    order: int
    supported: int  # the best order by BIC, which may be lower than those that were asked for
    candidates: list[dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class StateSpace(BuiltInStructure):
    """`x⁺ = A x + B u + K e` and `y = C x + D u + e` around an operating point, from a subspace method's guess.

    Args:
        order: the number of states, or a range to choose from by BIC. By default, up to 10, or with a
            nonlinearity up to 4. It is chosen for the linear model.
        feedthrough: whether to fit `D`. By default it is fitted, unless the record shows feedback, which a fit would
            mistake for it.
        delay: of the inputs, in samples: a number, a `range` to search, or a list with either for each input.
        stable: whether the poles are kept inside the unit circle. Under `objective="simulation"` they always are.
        nonlinearity: a `PolynomialBasis`, a `Network` or a module `g`, to add `E g(z)` to the state's equation and
            `F g(z)` to the output's, where `z` holds learned combinations of `x` and `u`.
    """

    order: Orders | None = None
    _: dataclasses.KW_ONLY
    feedthrough: bool | None = None
    delay: Orders | Sequence[Orders] = 0
    stable: bool = True
    nonlinearity: Any = None

    def __post_init__(self) -> None:
        self._orders()
        delays = self._delays(len(self.delay) if isinstance(self.delay, list | tuple) else 1)
        if self.nonlinearity is not None:
            check_nonlinearity(self.nonlinearity)
            if any(map(any, delays)):
                raise ValueError(
                    "delay is given beside a nonlinearity. Shift u in the record, or use HammersteinWiener."
                )

    def _delays(self, inputs: int) -> list[list[int]]:
        if self.delay is True:
            raise ValueError(
                "delay must be a number of samples, not True. To search for it, give a range, as in range(20)."
            )
        if isinstance(self.delay, float):
            raise ValueError(f"delay is {self.delay}, but counts whole samples. For a time, use jkf.TransferFunction.")
        return choices_by_input("delay", self.delay, inputs, DELAY)

    def _orders(self) -> list[int]:
        usual = _USUAL_ORDERS if self.nonlinearity is None else _USUAL_NONLINEAR_ORDERS
        return choices("order", usual if self.order is None else self.order, 1)

    def _search(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        data.check_excitation()
        data.check_rate()
        data.check_objective(criterion.kind)
        if self.nonlinearity is not None and (argument := data.nuisance.named()):
            raise ValueError(f"{argument} is given, but only a linear structure takes it. Leave out one of the two.")
        if any(map(any, self._delays(max(data.inputs, 1)))):
            return self._search_with_delays(data, criterion, options)
        if self.feedthrough is None:
            fit = dataclasses.replace(self, feedthrough=not data.feedback)._search(data, criterion, options)
            return amended(fit, data, _notes=(*fit._notes, _NO_FEEDTHROUGH)) if data.feedback else fit

        orders = self._feasible_orders(data)
        criterion = criterion._replace(weights=data.weights)
        if data.nuisance.drift and data.inputs and len(orders) > 1 and not data.feedback:
            selection = self._select_order_of_response(orders, data, criterion, options)
        else:
            selection = self._select_order(orders, data, criterion, options)
        candidates = ranked(selection.candidates)
        if self.nonlinearity is not None:
            fit = fit_nonlinear(selection.found.point, self.nonlinearity, data, criterion, options)
            fit = amended(fit, data, _candidates=candidates)
            return with_remarks(fit, data, self._check_record(selection, len(orders), data))
        fit = _finish(selection.search.problem, selection.found, data, criterion, options)
        fit = amended(fit, data, _candidates=candidates, _notes=fit._notes + checks.inverse_response(fit))
        return with_remarks(fit, data, self._check_fit(fit, selection, len(orders), data))

    def _search_with_delays(self, data: Data, criterion: Criterion, options: Options) -> Fit:
        """Fit the shifted inputs, and then give the model the states that delay them."""
        if not data.inputs:
            raise ValueError("delay is given, but there is no u to delay. Pass u, or leave delay out.")
        undelayed = dataclasses.replace(self, delay=0)
        if self.feedthrough is None and data.feedback and not min(map(min, self._delays(data.inputs))):
            undelayed = dataclasses.replace(undelayed, feedthrough=False)

        searched = dataclasses.replace(undelayed, feedthrough=undelayed.feedthrough is not False)
        orders = searched._feasible_orders(data)
        most = 0

        def bic_of(candidate: Data) -> float:
            """Better delays need no more states than the first ones did, so higher orders are tried only once."""
            nonlocal most
            search = searched._order_search(candidate, criterion, options, bar)
            order = search.best_order(orders[: most or None], self.order is None)
            most = most or orders.index(order) + 1
            return search.bic(order)

        axes = self._delays(data.inputs)
        with np.errstate(all="ignore"), progress_bar(options.progress, "identify", " steps") as bar:
            delays, note = (
                search_delays(data, axes, bic_of) if max(map(len, axes)) > 1 else (tuple(map(min, axes)), None)
            )
        remarks = remarks_on_long_delays(data, delays)
        moved = shifted(data, delays, max(delays))
        if remarks:  # A response that comes before its shifted input would pass for feedback.
            moved.feedback = data.feedback
        fit = with_form(undelayed._search(moved, criterion, options), data, delays=delays)
        remarks += tuple(
            f"the best delay of {data.name(j)}, {delay}, is the longest that was tried. Widen its range."
            for j, (delay, axis) in enumerate(zip(delays, axes, strict=True))
            if delay == axis[-1] > axis[0]
        )
        fit = amended(fit, data, _notes=(*fit._notes, note)) if note else fit
        form: Any = fit._form
        return with_remarks(as_fit_of(form, fit, data), data, remarks)

    def _fit_response(self, response: FrequencyData, options: Options) -> Fit:
        if self.nonlinearity is not None:
            raise ValueError("nonlinearity is given, but a frequency response is linear. Leave it out.")
        axes = self._delays(response.value.shape[2])
        if max(map(len, axes)) > 1 or (response.interval is None and any(map(any, axes))):
            raise ValueError(
                "delay must be known, and needs a response that has an interval. To fit a dead time to a frequency "
                "response, use jkf.TransferFunction."
            )
        feedthrough = self.feedthrough is not False
        delays = tuple(map(min, axes))
        return fit_response(response, self._orders(), self.order is None, feedthrough, self.stable, delays, options)

    def _restore_offsets(self, fit: Fit, data: Data, u: np.ndarray, y: np.ndarray) -> Fit:
        form = plant_form(fit)
        moved = {"reach": form.reach + np.r_[u, y]} if isinstance(form, LearnedForm) else {}
        return with_form(fit, data, means=form.means + np.r_[u, y], **moved)

    def _feasible_orders(self, data: Data) -> list[int]:
        m, p = data.inputs, data.outputs
        orders = self._orders()

        def parameters(order: int) -> int:
            return order * (m + 2 * p) + p * (m * bool(self.feedthrough) + 1) + p * (p + 1) // 2

        PARAMETERS.check(f"the number of parameters of order {orders[0]}", parameters(orders[0]))
        orders = [n for n in orders if parameters(n) <= PARAMETERS.most]
        data.check_length(parameters(orders[0]), orders[0], f"order {orders[0]}")
        lengths = list(map(len, data.series))
        orders[1:] = [n for n in orders[1:] if data.is_long_enough(parameters(n), n) and n < max(lengths) / 2]
        if min(lengths) * p < orders[-1]:
            raise ValueError(
                f"record {np.argmin(lengths)} is too short: its {min(lengths)} sample(s) cannot even fix an initial "
                f"state of order {orders[-1]}. Leave it out, or pass an order of at most {min(lengths) * p}."
            )
        return orders

    def _order_search(self, data: Data, criterion: Criterion, options: Options, bar: Any) -> Search:
        problem = PredictionError(data.complete, data.inputs, self.stable, noise=criterion.kind != "simulation")
        subspace = Subspace(data.complete, data.inputs, bool(self.feedthrough))
        search = Search(problem, subspace, data.observed_share, options.max_steps, bar)
        # The limit counts only real samples, and not those that `with_lead_in` puts before a step.
        search.longest_time_constant *= data.samples / problem.samples
        return search

    def _select_order(self, orders: list[int], data: Data, criterion: Criterion, options: Options) -> _Selection:
        with np.errstate(all="ignore"), progress_bar(options.progress, "identify", " steps") as bar:
            search = self._order_search(data, criterion, options, bar)
            order = search.best_order(orders, open_ended=self.order is None)
            candidates = [_in_units(search.candidate(n), data) for n in orders if n in search.found]
            supported = min(search.found, key=search.bic)
            search = search.without_slow_modes(order)
            found = search.refine(search.found[order], options.max_steps, FINE)
        return _Selection(search, found, order, supported, candidates)

    def _select_order_of_response(
        self, orders: list[int], data: Data, criterion: Criterion, options: Options
    ) -> _Selection:
        """Choose the order by simulation. A predictor would spend states on the random walk that the drift has."""
        by_simulation = self._select_order(orders, data, criterion._replace(kind="simulation"), options)
        if criterion.kind == "simulation":
            return by_simulation
        selection = self._select_order([by_simulation.order], data, criterion, options)
        return selection._replace(supported=selection.order, candidates=by_simulation.candidates)

    def _check_record(self, selection: _Selection, orders: int, data: Data) -> tuple[str, ...]:
        """The remarks that hold with a nonlinearity too."""
        no_feedthrough = "feedthrough=False" if self.feedthrough else None
        remarks = checks.missing_outputs(data, orders)
        return remarks + checks.feedback(data, selection.search.problem.noise, no_feedthrough)

    def _check_fit(self, fit: Fit, selection: _Selection, orders: int, data: Data) -> tuple[str, ...]:
        errors = selection.found.point
        remarks = self._remarks_on_order(selection.order, selection.supported)
        remarks += self._check_record(selection, orders, data)
        remarks += checks.missing_trend(fit.model, data, data.filled) or (
            *_remarks_on_modes(fit, selection.search, errors, data),
            *checks.against_arx(fit.model, data, _OTHER_MODELS),
        )
        if np.linalg.eigvalsh(errors.R)[0] < 100 * LEAST_VARIANCE:
            remarks += (checks.EXACT + _NO_SET_POINT if self.feedthrough and data.inputs else checks.EXACT,)
        if errors.barrier > ACTIVE_BARRIER:  # The remark on the pole at its limit already explains an uncertain gain.
            return remarks
        return remarks + checks.static_gains(fit, data)

    def _remarks_on_order(self, order: int, supported: int) -> tuple[str, ...]:
        if supported < order:
            return (
                f"order {order} is more than the data support: order {supported} explains them as well by BIC, so some "
                "poles only fit the noise. Lower the order, or let StateSpace() choose it.",
            )
        if self.order is None and order == _USUAL_ORDERS[-1]:
            return (
                f"the best order, {order}, is the highest that was tried. Pass order=range({order}, {2 * order + 1}).",
            )
        return ()


def _remarks_on_modes(fit: Fit, search: Search, errors: Errors, data: Data) -> tuple[str, ...]:
    held = errors.barrier > ACTIVE_BARRIER
    slowest = search.time_constants(errors).max()
    if held and search.problem.largest_pole < 1:
        return (
            f"the slowest time constant is at its upper limit of {slowest:.3g} samples: the record cannot show a "
            "slower one. The gain is uncertain. If the record drifts, pass drift=True. If the plant has a dead time, "
            "give a range as delay. If it integrates or is unstable, fit the likelihood with stable=False.",
        )
    if held:
        return (
            "a pole is held just inside the unit circle, since the data drift or grow. If the output drifts, pass "
            "drift=True. If the plant integrates or is unstable, fit the likelihood with stable=False.",
        )
    if not data.inputs or not search.problem.stable:
        return ()
    slowest = time_constants(np.nan_to_num(fit.params["A"])).max()  # The last fit may have moved it.
    return checks.slow_mode(slowest, data.samples, "fit the likelihood with stable=False if the plant integrates")


def _in_units(candidate: dict[str, Any], data: Data) -> dict[str, Any]:
    shift = data.log_scale
    return candidate | {"log_likelihood": candidate["log_likelihood"] - shift, "bic": candidate["bic"] + 2 * shift}


def _finish(problem: PredictionError, found: Descent, data: Data, criterion: Criterion, options: Options) -> Fit:
    """The search's result as a `Fit`, if it minimised the user's objective on the real data. Else a fit from there."""
    errors = found.point
    with_noise = errors if problem.noise else dataclasses.replace(problem, noise=True).errors(errors.predictor)
    realisation = Realisation(errors.predictor, with_noise.R, data, problem.unit(len(errors.predictor.F)))
    default_search = options.optimizer in (None, GAUSS_NEWTON) and options.starts == 1 and not options.anneal
    same_data = not data.gaps and data.rows_at_rest is None and not any(data.nuisance)
    same_objective = criterion.prior is None and criterion.kind in ("likelihood", "simulation")
    if options.fast_path and default_search and same_data and same_objective:
        return _as_fit(realisation, found, with_noise.log_likelihood - data.log_scale, criterion, options)
    return _fit_with_filter(realisation, problem, errors, criterion, options)


def _squared_cost(errors: Errors, data: Data) -> Any:
    return np.trace(errors.R) * data.samples * np.exp(2 * data.log_output_scale)


def _unit(errors: Errors, data: Data, criterion: Criterion) -> float:
    """The change in the objective that weighs as much as one unit of log-likelihood."""
    if criterion.kind not in SQUARED:
        return 1.0
    return float(unit_of(criterion.kind, _squared_cost(errors, data), data.observations))


def _as_fit(
    realisation: Realisation, found: Descent, log_likelihood: float, criterion: Criterion, options: Options
) -> Fit:
    """The search's result as a `Fit`, with standard errors from its Gauss-Newton matrix. Nothing is compiled."""
    data, form = realisation.data, realisation.form
    likelihood = criterion.kind == "likelihood"
    space = Space(realisation.params(likelihood))
    cost = -log_likelihood if likelihood else _squared_cost(found.point, data)
    at = expanded(found.point, scatter=not likelihood)._replace(value=np.float64(cost))
    solution, jacobian = realisation.solution(found._replace(at=at), _unit(found.point, data, criterion), likelihood)
    leaves = [kind.value for kind in space.constraints]
    hessian = np.diag(solution.hessian.curvatures)
    fit = assemble_fit(space, leaves, solution, hessian, jacobian, options.stderr is not False)  # type: ignore[arg-type]
    fit = replaced(
        fit,
        log_likelihood=np.float64(log_likelihood),
        observations=np.array(data.observations),
        objective=criterion.kind,
        path="prediction error",
    )
    return finish_fit(on_device(fit), form, check_initial_model(form(space.start()), data.records), data.records)


def _fit_with_filter(
    realisation: Realisation, problem: PredictionError, errors: Errors, criterion: Criterion, options: Options
) -> Fit:
    """An ordinary fit from the end of the search, with the search's barriers as a prior."""
    data, form = realisation.data, realisation.form
    squared = criterion.kind in SQUARED
    unit = _unit(errors, data, criterion)
    if data.gaps and not squared:  # Gaps can hide a state, and a diffuse likelihood grows without bound as they do.
        form = realisation.form_with_prior(_WIDER * errors.prior())

    def prior(params: Any) -> Any:
        given = 0 if criterion.prior is None else criterion.prior(params)
        return given - unit * form.barrier(params, data.samples, problem.stable, problem.largest_pole)

    options = options._replace(stderr=options.stderr is not False)
    if squared:
        options = options._replace(second_fit={"R": Covariance(realisation.R)}).by_scoring(criterion)
    return fit_linear(data, form, realisation.params(not squared), criterion._replace(prior=prior), options)
