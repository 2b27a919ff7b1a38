"""`fit`, and its stages in the order in which they run.

1. The arguments are checked: `fit`.
2. The parameters become coordinates, with initial guesses: `run_fit`.
3. The objective is built, the optimiser minimises it, and the Hessian gives the covariance: `run_search`.
   With mini-batches or validation, `run_training` takes its place, and for a particle filter `run_stochastic`.
4. The result is checked, and remembers its records: `finish_fit`.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.stages import Lowered
from jaxtyping import Array

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.default import as_filter
from jkf.filters.matching import match_record
from jkf.filters.times import check_spacing
from jkf.fitting.annealing import STAGES, with_added_noise
from jkf.fitting.checks import check_fit, lower_checks
from jkf.fitting.confidence import check_smoothness, check_standard_errors
from jkf.fitting.constraints import Constraint, Fixed, Free
from jkf.fitting.criterion import Criterion
from jkf.fitting.objective import Objective
from jkf.fitting.optimizers import on_coordinates
from jkf.fitting.result import Context, Fit, assemble_fit
from jkf.fitting.space import Space
from jkf.fitting.stochastic import run_stochastic
from jkf.fitting.training import run_training
from jkf.likelihood.batches import Batches, as_records
from jkf.likelihood.dispatch import Plain, allow_fast_path
from jkf.likelihood.fisher import scatters
from jkf.likelihood.plain import SQUARED
from jkf.likelihood.truth import AGAINST_TRUTH, check_truth
from jkf.models.base import Model
from jkf.models.initial import Diffuse
from jkf.models.matrices import MatrixModel
from jkf.models.regression import RegressionModel
from jkf.models.wrapping import Wrapper
from jkf.optimize import lbfgs
from jkf.optimize.hessian import differences
from jkf.optimize.implicit import minimum
from jkf.optimize.loop import Recorder, Stop, first_stop
from jkf.optimize.minimize import GAUSS_NEWTON, Settings, Solution, Solver, lbfgs_memory_size
from jkf.runtime.data.arrays import Numbers, choice, float_type, on_device, whole
from jkf.runtime.data.labels import Labels, attach, attached
from jkf.runtime.data.limits import STARTS
from jkf.runtime.data.record import Record, holds_records, spacing
from jkf.runtime.interrupts import interruptible
from jkf.runtime.jit.background import compile_in_background
from jkf.runtime.jit.compiling import user_code
from jkf.runtime.jit.mapping import uncommitted
from jkf.runtime.jit.modules import Packed, replaced
from jkf.runtime.jit.programs import Program, call_unoptimised, jit_unoptimised
from jkf.runtime.jit.tracing import is_traced, namespace, stacked, tracing
from jkf.runtime.progress import progress_bar
from jkf.runtime.warn import warn

_LARGEST_HESSIAN = 100  # parameters
_ANNEALING_STEPS = 200  # in each stage


class Options(NamedTuple):
    """How to search: the options of `fit`, then three for the structures of `identify`."""

    optimizer: Any = None
    starts: int | Sequence[Any] = 1
    anneal: bool = False
    max_steps: int = 3000
    stderr: bool | None = None
    progress: bool | None = None
    fast_path: bool = True
    batch: int | None = None
    validation: Sequence[Record] = ()
    history: Recorder | None = None  # which the search fills
    by_information: bool = False  # whether the Gauss-Newton matrix stands for the Hessian in the convergence test
    min_improvement: float = 0.0  # the log-likelihood that Gauss-Newton must gain in ten steps to go on
    second_fit: Any = None  # the parameters that a squared cost does not determine, for a second fit by likelihood

    def by_scoring(self, criterion: Criterion, min_improvement: float = 0.0) -> "Options":
        """With Gauss-Newton, whose matrix also gives the standard errors, unless the user has chosen otherwise."""
        if self.optimizer is not None or criterion.kind == "custom":
            return self
        return self._replace(optimizer=GAUSS_NEWTON, by_information=True, min_improvement=min_improvement)


@interruptible()
def fit(
    build: Callable[[Any], Model | Filter],
    params: Any,
    y: Numbers | Sequence[Record],
    u: Numbers = None,
    t: Numbers = None,
    *,
    objective: str | Callable[..., Array] = "likelihood",
    horizon: int = 1,
    optimizer: optax.GradientTransformation | optax.MultiSteps | str | None = None,
    prior: Callable[[Any], Array] | None = None,
    starts: int | Sequence[Any] = 1,
    anneal: bool = False,
    max_steps: int = 3000,
    stderr: bool | None = None,
    progress: bool | None = None,
    fast_path: bool = True,
    batch: int | None = None,
    validation: Record | Sequence[Record] | None = None,
) -> Fit:
    """Find the `params` for which `build(params)` explains the data best.

    Args:
        build: a function from `params` to a model or a filter.
        params: a pytree of initial guesses. Plain numbers are free; `Positive`, `Bounded`, `Covariance`, `Stable`
            and `Fixed` constrain them, and `PerRecord` gives each record its own. Or an earlier `Fit`, to go on
            from it with its constraints.
        y: the outputs, or a list of `Record`s.
        u: the inputs.
        t: the times of the samples.
        objective: `"likelihood"`, `"innovations"`, `"simulation"`, or a function `(model, y, u, t)` to a cost for
            one record. For records with true states `x`, also `"state_error"`, the mean square of the estimates'
            errors, and `"state_likelihood"`, the negative log-density of `x` under their mean and covariance.
        horizon: how many samples ahead the predictions of `"innovations"` look.
        optimizer: `"gauss-newton"` for Levenberg-Marquardt, or an optax transformation, instead of L-BFGS.
        prior: a function from `params` to their log-density, which is added once.
        starts: how many initial guesses to scatter around `params`, or a list of further ones shaped like it.
        anneal: whether to add an initial guess that is found with extra process noise, lowered in stages. It escapes
            the local minima of a model that has little noise of its own.
        max_steps: the most evaluations of the objective from each initial guess.
        stderr: whether to give standard errors. By default, up to 100 parameters, and always for Gauss-Newton.
            An objective on true states gives none.
        progress: whether to show a bar. By default one appears after two seconds on a terminal or in a notebook.
        fast_path: False makes every stage differentiate the filter itself, also where your own objective calls
            `log_likelihood`. That is slower, and gives the same fit up to rounding.
        batch: how many records each step uses. The search then takes `max_steps` steps, by default of Adam.
        validation: records that are not fitted to. The result is the step that does best on them.

    Returns:
        The estimates, their standard errors, the fitted model, and in `path` how the objective was computed.
    """
    if not callable(build):
        raise TypeError(f"build must be a function from params to a model, but is a {type(build).__name__}.")
    criterion = Criterion.of(objective, horizon, prior)
    earlier = (attached(params) if isinstance(params, Fit) else None) or Labels()
    records = as_records(y, u, t, earlier)
    history = Recorder()
    options = Options(optimizer, starts, anneal, max_steps, stderr, progress, fast_path, batch, (), history)
    if validation is not None:
        options = options._replace(validation=_validation_records(validation, records[0].labels))
    result = run_fit(build, params, records, criterion, check_options(options, criterion))
    if history.costs and not is_traced(result):
        columns = {"cost": history.costs}
        if validation is not None:
            columns["validation_cost"] = history.validation_costs
        result._keep_history({name: np.array(costs) for name, costs in columns.items()})
    if earlier.identified and not is_traced(result):
        attach(result, (attached(result) or Labels())._replace(identified=True))
    return result


def _validation_records(validation: Any, labels: Labels) -> list[Record]:
    if not isinstance(validation, Record) and not holds_records(validation):
        raise TypeError(f"validation must be a jkf.Record or a list of them, but is a {type(validation).__name__}.")
    return as_records(validation, None, None, labels)


def check_options(options: Options, criterion: Criterion) -> Options:
    optimizer = options.optimizer
    if isinstance(optimizer, str):
        choice("optimizer, unless it is an optax transformation,", optimizer, GAUSS_NEWTON)
        if criterion.kind == "custom":
            raise ValueError("optimizer is 'gauss-newton', which cannot see into a custom objective. Leave it out.")
        if criterion.kind in AGAINST_TRUTH:
            raise ValueError(f"optimizer is 'gauss-newton', which cannot minimise {criterion.kind!r}. Leave it out.")
        optimizer = GAUSS_NEWTON
    elif isinstance(optimizer, optax.MultiSteps):
        optimizer = optax.GradientTransformationExtraArgs(optimizer.init, optimizer.update)  # type: ignore[arg-type]
    elif optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax transformation, such as optax.adam(0.05), but is {optimizer!r}.")
    if options.stderr and criterion.kind in AGAINST_TRUTH:
        raise ValueError(
            f"stderr is True, but the errors of a filter are correlated in time, so {criterion.kind!r} gives no "
            "standard errors. Leave it out, and compare fits to separate records."
        )
    if not isinstance(options.fast_path, bool | np.bool_):
        raise TypeError(f"fast_path must be True, or False for the plain path, but is {options.fast_path!r}.")
    if float_type() is np.float32:
        _warn_of_float32()
    return options._replace(optimizer=optimizer, max_steps=whole("max_steps", options.max_steps, 1))


@functools.cache
def _warn_of_float32() -> None:
    warn(
        "This fit runs in float32, which is often too coarse for a likelihood. For float64, first run:\n"
        '    jax.config.update("jax_enable_x64", True)'
    )


def run_fit(build: Any, params: Any, records: list[Record], criterion: Criterion, options: Options) -> Fit:
    """`fit` for arguments that have been checked."""
    space, origin = _to_coordinates(params, len(records))
    initial = check_initial_model(build(space.of_record(space.start(), 0)), records)
    records = [match_record(initial.find_model(), record) for record in records]
    if criterion.kind in AGAINST_TRUTH:
        check_truth("y", criterion.kind, initial, records)
    pad = criterion.kind != "custom" and not initial.varying() and not is_traced((initial, records))
    batches = Batches(records, pad)
    is_training = options.batch is not None or bool(options.validation)
    is_stochastic = initial.is_random and criterion.kind == "likelihood" and not is_training
    if is_training or initial.is_random:
        search = run_stochastic if is_stochastic else run_training
        result = search(build, space, origin, initial, records, criterion, options)
        result = replaced(result, observations=jax.device_put(batches.observed()))
    else:
        result = _search_from_guesses(build, space, origin, batches, criterion, options, lower_checks(initial, records))

    if options.second_fit and int(result._stop) != Stop.BAD_GUESS:
        result = _run_second_fit(result, build, batches, options)
    elif criterion.kind != "likelihood" or (criterion.prior is not None and not is_stochastic):
        result = replaced(result, log_likelihood=_log_likelihood(result, build, batches, criterion, options))
    return finish_fit(result, build, initial, records)


def _search_from_guesses(
    build: Any, space: Space, origin: Array, batches: Batches, criterion: Criterion, options: Options, later: Any
) -> Fit:
    """`run_search` from `origin` and the further guesses that the options ask for."""
    spaces, guesses = _initial_guesses(space, origin, options.starts)
    if options.anneal:
        annealed = _anneal(build, space, origin, batches, criterion, options)
        guesses = namespace(guesses, annealed).vstack([guesses, annealed])
        if len(spaces) > 1:
            spaces.append(space)
    return run_search(build, spaces, guesses, batches, criterion, options, later)


def _to_coordinates(params: Any, records: int) -> tuple[Space, Array]:
    """The space to search, and the coordinates of the initial guess."""
    if isinstance(params, Space):  # A structure may give each record its own initial guess.
        return params, params.origin()
    if isinstance(params, Fit):
        if params._space is None or params._theta is None:
            raise ValueError("params is a fit that was saved without its constraints. Wrap its params in them again.")
        if params.cost.ndim:
            raise ValueError("params holds several fits. Pick one, or vmap over them.")
        if params._space.records not in (None, records):
            raise ValueError(
                f"params is a fit with values for {params._space.records} records, but y has {records}. "
                "Pass the same records, or start anew."
            )
        return params._space, params._theta
    if any(attached(leaf) for leaf in jax.tree.leaves(params, lambda node: isinstance(node, Constraint))):
        warn(
            "params holds the plain estimates of an earlier fit, so all are now free. "
            "To keep its constraints, pass the fit."
        )
    space = Space(params, records)
    return space, space.origin()


def check_initial_model(built: Any, records: list[Record]) -> Filter:
    """Raise here, while the initial guess is concrete, what would be a NaN inside the search."""
    if not isinstance(built, Model | Filter):
        raise TypeError(f"build must return a model or a filter, but returned a {type(built).__name__}.")
    filter = as_filter(built)
    for record in records:
        driver.check_data(filter, None, record.y, record.t)
    check_spacing(filter, records)
    if not is_traced(records) and all(np.isnan(record.y).all() for record in records):
        raise ValueError("y holds only NaN, so there is nothing to fit. Check how the data were read.")
    return filter


def _initial_guesses(space: Space, origin: Array, starts: int | Sequence[Any]) -> tuple[list[Space], Array]:
    """The spaces to search, one for all guesses or one for each, and the coordinates of the guesses."""
    if isinstance(starts, list | tuple):
        others = [space.restarted(guess.params if isinstance(guess, Fit) else guess) for guess in starts]
        guesses = [origin, *(other.origin() for other in others)]
        return [space, *others], namespace(guesses).stack(guesses)
    offsets = np.random.default_rng(0).normal(size=(STARTS.whole("starts", starts, 1), space.size))
    offsets[0] = 0
    offsets *= np.where(space.logarithmic, 2, 1)
    return [space], namespace(origin).asarray(origin) + offsets.astype(origin.dtype)


def _anneal(build: Any, space: Space, theta: Any, batches: Batches, criterion: Criterion, options: Options) -> Array:
    """A further initial guess, from fits with less and less added process noise."""
    options = options._replace(stderr=False, history=None, max_steps=min(options.max_steps, _ANNEALING_STEPS))
    if criterion.kind != "likelihood":
        criterion = Criterion("innovations", weights=criterion.weights)
    for share in STAGES:
        theta = run_search(with_added_noise(build, share), [space], theta[None], batches, criterion, options)._theta
    return theta


def run_search(
    build: Any,
    spaces: list[Space],
    guesses: Any,
    batches: Batches,
    criterion: Criterion,
    options: Options,
    later: Iterable[Lowered] = (),
) -> Fit:
    """The best minimum from the initial guesses, with its covariance.

    `spaces` holds one `Space` for each guess, or one for all. `later` are lowered functions that the caller will need
    next, which are compiled in the background meanwhile.
    """
    settings, stderr = _choose_settings(spaces[0], criterion, options)
    gauss_newton = settings.optimizer is GAUSS_NEWTON
    derivatives = 1 if gauss_newton or settings.optimizer is None else 2  # optax may estimate the Hessian.
    objectives = uncommitted(
        [Objective(criterion, build, space, batches, gauss_newton, derivatives, options.fast_path) for space in spaces]
    )
    traced = is_traced((objectives, guesses)) or tracing()
    if not traced:
        objectives = on_device(objectives)  # once, and not at each evaluation
        guesses = np.asarray(guesses)

    with progress_bar(False if traced else options.progress, "fit", " evaluations") as bar:
        watcher = bar
        if options.history is not None and not traced:
            watcher = options.history
            watcher.bar = bar
        kernels = () if traced else _lower_search(objectives[0], settings, later)
        with compile_in_background(kernels):
            if not traced and not settings.by_information:
                _compile_small_kernels(objectives[0], spaces[0], guesses[0], settings)
            solutions, hessians = _minimize_each(objectives, guesses, settings._replace(bar=watcher))

    xp = namespace(solutions, hessians)
    best = 0 if len(guesses) == 1 else xp.argmin(xp.where(xp.isnan(solutions.value), np.inf, solutions.value))
    solution, hessian = jax.tree.map(lambda leaf: xp.asarray(leaf)[best], (solutions, hessians))
    solution = solution._replace(steps=solutions.steps.sum())
    objective = _pick_objective(objectives, best)
    result = _summarise(objective, _pick(spaces, best), solution, hessian, settings, stderr, traced)
    return on_device(replaced(result, start_costs=solutions.value))


def _choose_settings(space: Space, criterion: Criterion, options: Options) -> tuple[Settings, bool]:
    """The optimiser's settings, and whether to give standard errors."""
    optimizer = options.optimizer
    large = space.size > _LARGEST_HESSIAN
    if optimizer is None and large and space.records and criterion.kind in ("likelihood", *SQUARED):
        optimizer = GAUSS_NEWTON  # whose work grows only in proportion to the records
    elif optimizer is not None and optimizer is not GAUSS_NEWTON:
        optimizer = on_coordinates(optimizer, space)
    by_information = optimizer is GAUSS_NEWTON and (large or options.by_information)
    by_default = (by_information or not large) and criterion.kind not in AGAINST_TRUTH
    stderr = by_default if options.stderr is None else bool(options.stderr)
    measured = np.arange(space.size)
    if large and not stderr and not by_information:
        # The convergence test then measures only the coordinates that may lie on a plateau.
        measured = np.union1d(np.flatnonzero(space.logarithmic)[:_LARGEST_HESSIAN], [0])
    settings = Settings(
        space.logarithmic, measured, optimizer, options.max_steps, None, by_information, options.min_improvement
    )
    return settings, stderr


def _lower_search(objective: Objective, settings: Settings, later: Iterable[Lowered]) -> Iterator[Lowered]:
    if not settings.by_information:
        yield from objective.lower()
    yield from later


def _compile_small_kernels(objective: Objective, space: Space, theta: Array, settings: Settings) -> None:
    """Compile the optimiser's small functions in this thread, while other threads compile the filter."""
    lbfgs.precompile(lbfgs_memory_size(theta), theta)
    objective.compile_pullback(theta)
    _entries(True)(space, theta, _measured_directions(settings, theta))


def _minimize_each(objectives: list[Objective], guesses: Array, settings: Settings) -> tuple[Solution, Array]:
    def search(i: Any) -> Any:
        return minimum(settings, _pick_objective(objectives, i), _pick(list(guesses), i))

    # Under `grad` alone the values are concrete, and the searches can still run from Python.
    return stacked(tracing() and len(guesses) > 1, search, np.arange(len(guesses)))


def _pick_objective(objectives: list[Objective], i: Any) -> Objective:
    build, expansion = _pick([(objective.build, objective.expansion) for objective in objectives], i)
    return replaced(objectives[0], build=build, expansion=expansion)


def _pick(items: list[Any], i: Any) -> Any:
    """`items[i]`, also for a traced `i`. The items differ only in their arrays.

    The first gives the pytree's structure, since their programs cannot always be shown to be equal.
    """
    if len(items) == 1:
        return items[0]
    if not is_traced(i):
        return items[i]
    columns = zip(*map(jax.tree.leaves, items), strict=True)
    return jax.tree.unflatten(jax.tree.structure(items[0]), [jnp.stack(column)[i] for column in columns])


def _summarise(
    objective: Objective, space: Space, solution: Solution, hessian: Any, settings: Settings, stderr: bool, traced: bool
) -> Fit:
    """From a minimum to the estimates, their covariance, and remarks on how far that can be trusted."""
    theta = solution.theta
    valid = objective.has_valid_covariances(theta, not traced)
    solution = solution._replace(stop=first_stop((~valid, Stop.INVALID), (True, solution.stop)))
    if stderr and objective.kind in SQUARED and not solution.scatter:
        axes = solution.hessian.axes
        ahead, behind = differences(traced, lambda x: objective.evaluate(x, not traced)[2], theta, axes)
        solution = solution._replace(scatter=scatters((ahead - behind).T / 2, objective.window))
    leaves, jacobian = _entries(not traced)(space, theta, _measured_directions(settings, theta))
    result = assemble_fit(space, leaves, solution, hessian, namespace(jacobian).asarray(jacobian).T, stderr)

    remarks = () if is_traced(solution) else check_smoothness(solution.hessian)
    if stderr and not traced and not settings.by_information and solution.stop == int(Stop.CONVERGED):
        with np.errstate(all="ignore"):
            remarks += check_standard_errors(Solver(objective, settings, traced=False), solution)
    path = Plain.name if settings.by_information else objective.find_path(theta)
    observations = objective.batches.observed()
    return replaced(result, observations=observations, objective=objective.kind, path=path, _remarks=remarks)


def _measured_directions(settings: Settings, theta: Array) -> np.ndarray:
    return (settings.measured[:, None] == np.arange(len(theta))).astype(theta.dtype)


@jit_unoptimised
def _entries(space: Space, theta: Array, directions: Array) -> tuple[list[Array], Array]:
    """The parameters, and the derivatives of their entries along the directions."""
    return space.leaves(theta), jax.vmap(lambda v: jax.jvp(space.entries, (theta,), (v,))[1])(directions)


def _run_second_fit(result: Fit, build: Any, batches: Batches, options: Options) -> Fit:
    """Hold what a squared cost has found, and fit the other parameters, such as the noise, by likelihood."""
    held = result.params
    space = Space(options.second_fit)
    options = Options(stderr=False, fast_path=options.fast_path)
    second = run_search(lambda free: build(held | free), [space], space.origin()[None], batches, Criterion(), options)
    params = held | second.params
    old: Any = result._space
    constraints = old.tree(old.constraints) | {name: Fixed(value) for name, value in second.params.items()}
    return replaced(
        result,
        _params=Packed(params),
        _space=Space(constraints),
        estimates=on_device(np.concatenate([np.ravel(part) for part in old.parts(params)])),
        log_likelihood=second.log_likelihood,
        free_parameters=result.free_parameters + second.free_parameters,
    )


def _log_likelihood(result: Fit, build: Any, batches: Batches, criterion: Criterion, options: Options) -> Array:
    """The log-likelihood at the estimate of a fit that has minimised something else."""
    space: Any = result._space
    theta: Any = result._theta
    prior: Any = criterion.prior
    if criterion.kind == "likelihood" and not is_traced(result) and not tracing():
        # Taking the prior off again spares compiling the filter once more.
        with allow_fast_path(options.fast_path):
            log_prior = Program(lambda theta: prior(space.at(theta)), theta)
        cost = np.asarray(result.cost) + np.asarray(call_unoptimised(True)(log_prior, theta)).astype(theta.dtype)
    else:
        cost = Objective(Criterion(), build, space, batches, fast_path=options.fast_path)(theta)
    return on_device(-namespace(cost).asarray(cost))


def finish_fit(result: Fit, build: Any, initial: Filter, records: list[Record]) -> Fit:
    """Check a fit, and let it remember its `build` and its records. `initial` is the filter at the initial guess."""
    diffuse = sum(_count_diffuse_states(initial, record) for record in records)
    result = replaced(result, _build=Packed(build), _diffuse=diffuse)
    if is_traced(result):
        return result
    has_model = int(result._stop) not in (Stop.INVALID, Stop.BAD_GUESS) and not result._records
    model = result.model if has_model else None
    result = replaced(result, _remarks=check_fit(result, model, initial, records))

    space: Any = result._space
    for constraint, leaf in zip(space.constraints, space.parts(result.params), strict=True):
        if not isinstance(constraint, Free):
            attach(leaf, True)  # so that a fit which is given this estimate can say that its constraint is gone
    # A model of arrays alone is kept, so that it stays this fit's when what `build` reads has changed.
    object.__setattr__(result, "_context", Context(records, None if user_code(model) else model, {}))
    first = records[0]
    labels = Labels(first.labels.y, first.labels.u, interval=spacing(first), identified=result._form is not None)
    if any(labels):
        attach(result, labels)
    return result


def _count_diffuse_states(filter: Filter, record: Record) -> int:
    model = next(iter(filter.list_models()), None)
    if not isinstance(model, MatrixModel | RegressionModel | Wrapper):
        return 0
    if model.initial is None and record.u is not None:  # A regression learns their number from its regressors.
        return record.u.shape[-1]
    return len(model.initial.states) if isinstance(model.initial, Diffuse) else 0
