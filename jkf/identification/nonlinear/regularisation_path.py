"""From a linear model to a nonlinear one, with a regularisation whose weight, the penalty, held-out samples choose.

The nonlinear terms start at zero and the penalty falls in stages. Those stages run the predictor alone, with an
initial state for each record, which costs far less than the extended filter. That takes over at the end.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from jkf.filters.simulator import Simulator
from jkf.fitting.constraints import Covariance, Fixed, Free, PerRecord
from jkf.fitting.criterion import Criterion, unit_of
from jkf.fitting.fit import Options, check_initial_model, finish_fit, run_fit, run_search
from jkf.fitting.objective import Objective
from jkf.fitting.result import Fit
from jkf.fitting.space import Space
from jkf.identification.amendments import amended
from jkf.identification.data.records import Data
from jkf.identification.linear_systems import time_constants
from jkf.identification.nonlinear.model import LearnedForm, features
from jkf.identification.nonlinear.nonlinearities import Network, PolynomialBasis, weights
from jkf.identification.state_space.prediction_error import Errors
from jkf.identification.state_space.realisation import Realisation
from jkf.likelihood.batches import Batches
from jkf.likelihood.functions import log_likelihood
from jkf.likelihood.plain import SQUARED
from jkf.optimize.minimize import GAUSS_NEWTON
from jkf.runtime.data.arrays import device, on_device
from jkf.runtime.data.limits import PARAMETERS
from jkf.runtime.data.record import Record
from jkf.runtime.jit.modules import replaced
from jkf.runtime.warn import warn

_HELD_OUT = 0.25  # of each record, at its end
_ENOUGH = 16_000  # observations, from the beginning of each record, to choose the penalty on
_PENALTIES = (1e4, 1e2, 1.0, 1e-2, 1e-4, 1e-6)  # on a term of the signals' size, in the linear model's cost
_INNER = 0.1  # of log-likelihood: the price of a squared weight inside the nonlinearity, where others cost 1 or more
_BY_CHANCE = 2.0  # of log-likelihood on the held-out samples: a gain for which the penalty is not lowered
_TRIAL_STEPS = 8
_STAGE_STEPS = 25
_FINAL_STEPS = 300
_MIN_IMPROVEMENT = 2e-4  # of log-likelihood in each observation, which ten steps must gain
_INTEGRATING = 0.2  # of the records: a longer time constant is as good as an integrator
_STEPS_IF_INTEGRATING = 12  # in each stage, which would otherwise creep on for minutes
_INTEGRATES = (
    "the plant seems to integrate, so a simulation adds up every error, and the search for a nonlinearity is cut "
    "short. Fit the differences of y instead, such as the speed in place of the position, or use "
    "jkf.HammersteinWiener(jkf.TransferFunction(poles, integrator=True), ...)."
)
_ROOM = 1.5  # times the largest argument that was fitted


def fit_nonlinear(errors: Errors, nonlinearity: Any, data: Data, criterion: Criterion, options: Options) -> Fit:
    """`errors` are those of the best linear model."""
    if criterion.kind not in ("likelihood", "simulation"):
        raise ValueError("objective must be 'likelihood' or 'simulation' for a model with a nonlinearity.")
    linear = _Linear(errors, data)
    if linear.integrates:
        warn(f"In this fit, {_INTEGRATES}")
        options = options._replace(max_steps=min(options.max_steps, _STEPS_IF_INTEGRATING))
    form, spaces = _initial_guesses(linear, nonlinearity, criterion)
    path = _Path(form, linear, spaces[0].start().get("basis"), criterion, options)
    fit = path.choose_penalty(spaces)
    criterion = path.criterion(path.form.penalty, criterion.prior)
    if options.optimizer in (None, GAUSS_NEWTON):
        min_improvement = path.options.min_improvement
        options = options._replace(optimizer=GAUSS_NEWTON, by_information=True, min_improvement=min_improvement)
    finish = path.finish_likelihood if criterion.kind == "likelihood" else path.finish_simulation
    fit = finish(fit, criterion, options)
    steps = on_device(np.asarray(fit.steps) + np.int32(path.steps))
    return amended(fit, data, steps=steps, _remarks=fit._remarks + (_INTEGRATES,) * linear.integrates)


class _Linear:
    """The linear model, in a basis in which its states have the variance one."""

    def __init__(self, errors: Errors, data: Data):
        sizes, axes = np.linalg.eigh(errors.state_cov())
        roots = np.sqrt(sizes.clip(1e-12 * sizes[-1]))
        forth = (axes / roots).T
        self.data = data
        self.R = errors.R
        slowest = time_constants(errors.predictor.innovations_form(data.inputs)[0]).max()
        self.integrates = bool(data.inputs and slowest > _INTEGRATING * data.samples)
        self.predictor = errors.predictor.in_basis(forth, axes * roots)
        self.initial_states = np.zeros((len(data.records), len(forth)))
        rows = []
        for part in errors.parts:
            stack = part.stack
            x = errors.states(part)
            self.initial_states[stack.members] = x[:, 0] @ forth.T
            rows.append(np.concatenate([x @ forth.T, stack.signals[..., : data.inputs]], 2)[stack.real[..., 0]])
        self.arguments = np.concatenate(rows)  # [x, u] at each sample

    def params(self, criterion: Criterion) -> dict[str, Any]:
        realisation = Realisation(self.predictor, self.R, self.data, None)
        if criterion.kind == "simulation":
            p, n = self.predictor.C.shape
            return realisation.params(noise=False) | {"drift": Fixed(np.zeros(n)), "K": Fixed(np.zeros((n, p)))}
        drift = realisation.entries["K"] @ realisation.entries["offset"]
        return realisation.params(noise=True) | {"drift": Fixed(drift)}

    def directions(self, count: int) -> list[np.ndarray]:
        """Guesses for `W`: the outputs and their next values, with the inputs after, among or before them."""
        m = self.data.inputs
        A, _, C, *_ = self.predictor.innovations_form(m)
        n = len(A)
        outputs = np.pad(np.vstack([C @ np.linalg.matrix_power(A, k) for k in range(n)]), [(0, 0), (0, m)])
        inputs = np.eye(n + m)[n:]
        orderings = [[outputs[:n], inputs]]
        if m:
            orderings += [[outputs[:1], inputs, outputs[1:]], [inputs, outputs]]
        found: list[np.ndarray] = []
        for rows in orderings:
            basis = np.linalg.qr(np.vstack(rows).T)[0].T
            extra = np.random.default_rng(0).normal(size=(max(count - len(basis), 0), len(basis))) / len(basis) ** 0.5
            W = np.vstack([basis[:count], extra])
            if not any(np.allclose(W.T @ W, other.T @ other) for other in found):
                found.append(W)
        return found

    def limits(self, params: dict[str, Any]) -> np.ndarray:
        W = np.asarray(params.get("W", np.eye(self.arguments.shape[1])))
        return _ROOM * np.abs(self.arguments @ W.T).max(0) / np.linalg.norm(W, axis=1)


def _count_arguments(nonlinearity: Any, available: int) -> int | None:
    """How many combinations of the states and inputs it takes. None if it takes those themselves."""
    if isinstance(nonlinearity, PolynomialBasis):
        return nonlinearity.inputs if nonlinearity.inputs < available else None
    # A user's module has no base class. It may declare its size, as equinox's layers do.
    count = getattr(nonlinearity, "inputs", None) or getattr(nonlinearity, "in_size", None)
    return 1 if count == "scalar" else count


def _initial_guesses(linear: _Linear, nonlinearity: Any, criterion: Criterion) -> tuple[LearnedForm, list[Space]]:
    """The form, and guesses that differ in what the nonlinearity looks at."""
    p, n = linear.predictor.C.shape
    count = _count_arguments(nonlinearity, linear.arguments.shape[1])
    size = count or linear.arguments.shape[1]
    form = _initial_form(linear, nonlinearity, size)
    params = linear.params(criterion)
    if form.network:
        params["basis"] = nonlinearity.hidden(size)
    elif not form.degree:  # Unlike jkf's, the user's module may be unable to shift its own arguments.
        params |= {"basis": nonlinearity, "shift": Free(np.zeros(size), False)}
    try:
        width = jax.eval_shape(lambda z: features({"basis": params.get("basis")}, form, z), device(form.limits)).size
    except (TypeError, ValueError) as error:
        error.add_note(f"nonlinearity was called with shape {(size,)}. For another size, give it the field in_size.")
        raise
    params |= {"E": Free(np.zeros((n, width)), False), "F": Free(np.zeros((p, width)), False)}
    states = linear.initial_states
    params["start"] = PerRecord(Free(states[0], False)).for_records(len(states), "start").restarted(states)
    if count is None:
        spaces = [Space(params)]
    else:
        spaces = [Space(params | {"W": Free(W, False)}) for W in linear.directions(count)]
    PARAMETERS.check("the number of parameters with this nonlinearity", spaces[0].size - states.size)
    linear.data.check_length(spaces[0].size - states.size, n, "this nonlinearity")
    return form, spaces


def _initial_form(linear: _Linear, nonlinearity: Any, arguments: int) -> LearnedForm:
    whole = np.concatenate(linear.data.raw)
    return LearnedForm(
        means=linear.data.means,
        scales=linear.data.scales,
        reach=np.array([np.nanmin(whole, 0), np.nanmax(whole, 0)]),
        spread=1 + (linear.initial_states**2).mean(0),
        limits=np.full(arguments, _ROOM * np.linalg.norm(linear.arguments, axis=1).max()),
        degree=nonlinearity.degree if isinstance(nonlinearity, PolynomialBasis) else 0,
        network=isinstance(nonlinearity, Network),
        noise={},
        penalty=np.zeros(()),
    )


def _shortened(batches: Batches, share: float) -> Batches:
    """The first share of each record, in arrays of the same shapes, so that nothing more is compiled."""

    def cut(record: Record) -> Record:
        length = np.ceil(share * np.asarray(len(record) if record.length is None else record.length)).astype(np.int32)
        kept = np.arange(record.y.shape[-2]) < length[..., None]
        return replaced(record, y=device(np.where(kept[..., None], record.y, np.nan)), length=length)

    return replaced(batches, singles=list(map(cut, batches.singles)), stacks=list(map(cut, batches.stacks)))


def _resumed(fit: Fit) -> dict[str, Any]:
    """The constraints of a fit, with its estimates as their values."""
    space: Any = fit._space
    return space.tree(space.restarted(fit.params).constraints)


class _Stage(NamedTuple):
    held_out_cost: float
    penalty: float
    fit: Fit


class _Path:
    """The fits under a falling penalty. `steps` counts their evaluations."""

    def __init__(self, form: LearnedForm, linear: _Linear, basis: Any, criterion: Criterion, options: Options):
        data = linear.data
        self.form = form
        self.linear = linear
        self.steps = 0
        self.drawn = weights(basis)  # Pulled towards zero instead, the units would die while the penalty is strong.
        self.plain = criterion._replace(prior=None)
        self.whole = Batches(data.records, True)
        share = min(_ENOUGH / data.observations, 1)
        self.used = _shortened(self.whole, share)
        self.training = _shortened(self.whole, share * (1 - _HELD_OUT))
        variance = np.trace(linear.R) / data.outputs
        self.information = data.observations / variance  # on a term of the signals' size
        self.unit = 2 * variance * np.exp(2 * data.log_output_scale) if criterion.kind in SQUARED else 1.0
        self.options = Options(
            GAUSS_NEWTON,
            stderr=False,
            progress=options.progress,
            fast_path=options.fast_path,
            by_information=True,
            min_improvement=_MIN_IMPROVEMENT * data.observations + 0.1,
        )

    def criterion(self, penalty: Any, user_prior: Any = None) -> Criterion:
        def prior(params: dict[str, Any]) -> Any:
            inner = _INNER * min(float(penalty), 1.0) * ((weights(params.get("basis")) - self.drawn) ** 2).sum()
            value = -self.unit * (float(penalty) * (weights((params["E"], params["F"])) ** 2).sum() + inner) / 2
            return value if user_prior is None else value + user_prior(params)

        return self.plain._replace(prior=prior)

    def choose_penalty(self, spaces: list[Space]) -> Fit:
        """Return the fit under the penalty that does best on the held-out samples, and put that penalty in `form`."""
        penalties = [self.information * share for share in _PENALTIES]
        space = spaces[0]
        if len(spaces) > 1:
            costs = [self._run(each, each.origin(), self.training, penalties[3], _TRIAL_STEPS).cost for each in spaces]
            space = spaces[int(np.argmin(np.nan_to_num(costs, nan=np.inf)))]
        stages = self._lower(space, penalties)
        least = min(stage.held_out_cost for stage in stages)
        held_out = int(self.used.observed() - self.training.observed())
        unit = unit_of(self.plain.kind, np.float64(least), held_out)  # type: ignore[arg-type]
        _, penalty, fit = next(stage for stage in stages if stage.held_out_cost <= least + _BY_CHANCE * unit)
        self.form = self.form._replace(limits=self.linear.limits(fit.params), penalty=np.array(penalty))
        # A search ends no worse than it begins, so it must begin no worse than the linear model.
        cost, linear = (self._cost(space, x, self.whole, self.criterion(penalty)) for x in (fit._theta, space.origin()))
        return fit if cost <= linear else self._run(space, space.origin(), self.whole, penalty, 1)

    def _lower(self, space: Space, penalties: list[float]) -> list[_Stage]:
        """Each stage goes on from the last, until two in a row are worse than an earlier one."""
        theta: Any = space.origin()
        stages = []
        for penalty in penalties:
            fit = self._run(space, theta, self.training, penalty, _STAGE_STEPS)
            theta = fit._theta
            used, training = (self._cost(space, theta, batches, self.plain) for batches in (self.used, self.training))
            stages.append(_Stage(used - training if np.isfinite(used) else np.inf, penalty, fit))
            costs = [stage.held_out_cost for stage in stages]
            if len(costs) > 3 and min(costs[-2:]) > min(costs):
                break
        return stages

    def finish_likelihood(self, fit: Fit, criterion: Criterion, options: Options) -> Fit:
        """Fit the predictor to the whole records, and from there the extended filter."""
        params = _resumed(self._run(fit._space, fit._theta, self.whole, self.form.penalty, _FINAL_STEPS))
        del params["start"]
        return run_fit(self.form, params, self.linear.data.records, criterion, options)

    def finish_simulation(self, fit: Fit, criterion: Criterion, options: Options) -> Fit:
        """Fit the equations to the whole records, and then their noise."""
        records = self.linear.data.records
        params = _resumed(fit)
        self.form = self.form._replace(noise={name: np.asarray(params.pop(name).value) for name in "KR"})
        space = Space(params)
        fit = run_search(self._predictor, [space], space.origin()[None], self.whole, criterion, options)
        form = self.form._replace(noise=self._fit_noise(fit))
        model = form(fit.params)
        fit = replaced(fit, log_likelihood=on_device(log_likelihood(model, records)))
        return finish_fit(fit, form, check_initial_model(model, records), records)

    def _fit_noise(self, fit: Fit) -> dict[str, np.ndarray]:
        """The most likely `K` and `R` for the equations of a fit."""
        held = self.form.noise | {name: value for name, value in fit.params.items() if name != "start"}
        R = np.asarray(held["R"]) * float(fit.cost) / self.unit * 2 / int(fit.observations)
        params = {"K": Free(held["K"], False), "R": Covariance(R), "start": PerRecord(Fixed(fit.params["start"]))}
        space = Space(params, len(fit.params["start"]))
        options = self.options._replace(max_steps=2 * _STAGE_STEPS)
        found = run_search(
            lambda noise: self._predictor(held | noise), [space], space.origin()[None], self.used, Criterion(), options
        )
        return {name: np.asarray(found.params[name]) for name in "KR"}

    def _run(self, space: Any, theta: Any, batches: Batches, penalty: Any, steps: int) -> Fit:
        options = self.options._replace(
            max_steps=min(steps, _STEPS_IF_INTEGRATING) if self.linear.integrates else steps
        )
        fit = run_search(self._predictor, [space], np.asarray(theta)[None], batches, self.criterion(penalty), options)
        self.steps += int(fit.steps)
        return fit

    def _predictor(self, params: dict[str, Any]) -> Simulator:
        return Simulator(self.form(params), feedback=True)

    def _cost(self, space: Space, theta: Any, batches: Batches, criterion: Criterion) -> float:
        return float(np.nan_to_num(Objective(criterion, self._predictor, space, batches)(theta), nan=np.inf))
