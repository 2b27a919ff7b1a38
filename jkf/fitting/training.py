"""A fit by mini-batches of records, or one that keeps the step which does best on other records.

The step that is returned need not be a minimum, so there is no convergence test and no Hessian. Each record's cost is
evaluated alone, by code that all records of one layout share.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jkf.filters import driver
from jkf.filters.base import Filter
from jkf.filters.matching import match_record
from jkf.fitting.criterion import Criterion, as_scalar, unit_of
from jkf.fitting.optimizers import on_coordinates
from jkf.fitting.result import Fit, fit_at
from jkf.fitting.space import Space
from jkf.likelihood import dispatch
from jkf.likelihood.truth import AGAINST_TRUTH, check_truth, count_known_errors
from jkf.optimize.convergence import LONGEST_LOG_STEP, NEGLIGIBLE
from jkf.optimize.lbfgs import lbfgs
from jkf.optimize.loop import Recorder, Stop, first_stop, run_optimizer
from jkf.optimize.minimize import GAUSS_NEWTON, lbfgs_memory_size
from jkf.runtime.data.arrays import on_device, whole
from jkf.runtime.data.record import Record, capacity
from jkf.runtime.interrupts import raise_if_interrupted
from jkf.runtime.jit.modules import replaced
from jkf.runtime.jit.tracing import is_traced, tracing
from jkf.runtime.progress import progress_bar

if TYPE_CHECKING:
    from jkf.fitting.fit import Options

_LEARNING_RATE = 0.03  # Adam's first, where the user gives no optimiser

Theta = Float[np.ndarray, " size"]


def run_training(
    build: Any,
    space: Space,
    origin: Array,
    initial: Filter,
    records: list[Record],
    criterion: Criterion,
    options: "Options",
) -> Fit:
    """The search with `batch` or `validation`, or of a random filter with another objective than the likelihood."""
    _check_training(options, space, len(records), traced=is_traced((initial, origin, records)) or tracing())
    validation = [match_record(initial.find_model(), record) for record in options.validation]
    for record in validation:
        driver.check_data(initial, None, record.y, record.t)
    if validation and criterion.kind in AGAINST_TRUTH:
        check_truth("validation", criterion.kind, initial, validation)

    history = options.history or Recorder()
    with dispatch.allow_fast_path(options.fast_path), progress_bar(options.progress, "fit", " steps") as history.bar:
        costs = Costs(criterion, build, space, initial, [*records, *validation], options.fast_path)
        training = Training(costs, len(records), options.batch, history)
        theta, cost, step, steps = training.run(
            space, np.asarray(origin), options.optimizer, options.max_steps, criterion.kind
        )

    stop = first_stop((np.isfinite(cost), Stop.UNTESTED), (step > 0, Stop.NON_FINITE), (True, Stop.BAD_GUESS))
    result = fit_at(space, space.leaves(theta), theta, np.asarray(cost, theta.dtype), np.int32(steps), stop)  # type: ignore[arg-type]
    notes = (f"The estimates are those of step {step}, which had the least validation cost.",) if validation else ()
    return on_device(replaced(result, objective=criterion.kind, _notes=notes))


def _check_training(options: "Options", space: Space, records: int, traced: bool) -> None:
    if traced:
        raise TypeError("batch or validation is given under jit, vmap or grad. Call such a fit from plain Python.")
    if options.batch is not None and whole("batch", options.batch, 1) > records:
        raise ValueError(f"batch is {options.batch}, but y has {records} record(s). Lower it, or cut y into more.")
    if options.validation and space.records:
        raise ValueError(
            "validation is given, but its records have no values for the PerRecord parameters. Share those "
            "parameters, or give each record its prior by jkf.Record(..., initial=...)."
        )
    refuse_search_options(options, "a fit with batch or validation")


def refuse_search_options(options: "Options", caller: str) -> None:
    unusable = {
        "optimizer='gauss-newton'": options.optimizer is GAUSS_NEWTON,
        "starts": options.starts != 1,
        "anneal": options.anneal,
        "stderr": options.stderr,
    }
    for name, given in unusable.items():
        if given:
            raise ValueError(f"{name} is given, which {caller} cannot use. Leave it out.")


class Trained(NamedTuple):
    theta: Theta
    cost: float  # over all records
    step: int  # of the history, at which `theta` was evaluated
    steps: int


class Costs:
    """The objective on any choice of records, which are known by their indexes."""

    def __init__(
        self,
        criterion: Criterion,
        build: Callable[[Any], Any],
        space: Space,
        initial: Filter,
        records: Sequence[Record],
        fast_path: bool,
    ):
        """`initial` is the filter at the initial guess."""
        steps = capacity(max(map(len, records)))
        padded = criterion.kind != "custom" and not initial.varying()
        self.records = [record.padded(steps) if padded else record for record in records]
        self.is_random = initial.is_random
        self.is_mean = criterion.kind == "state_error"
        self.weights = np.array([int(count_known_errors(initial, record)) if self.is_mean else 1 for record in records])

        self.draws = 0  # of random numbers so far: a random filter gets new ones for each gradient

        def of_record(theta: Array, index: Array, record: Record, draw: Array) -> Float[Array, ""]:
            built = build(space.of_record(space.at(theta), index))
            if initial.is_random:
                built = built.with_key_folded(draw).with_key_folded(index)
            if criterion.kind == "custom":
                return criterion.custom_cost(built, record)
            return dispatch.record_cost(criterion.filter(built), record, criterion.kind, fast_path).value

        def of_prior(theta: Array) -> Float[Array, ""]:
            return jnp.zeros(()) if criterion.prior is None else -as_scalar("prior", criterion.prior(space.at(theta)))

        self._value = jax.jit(of_record)
        self._value_and_grad = jax.jit(jax.value_and_grad(of_record))
        self._prior = jax.jit(jax.value_and_grad(of_prior))

    def value(self, theta: Theta, indexes: np.ndarray, draw: int = 0) -> float:
        """Without the prior."""
        values = [self._value(theta, index, self.records[index], draw) for index in indexes]
        return float(np.sum(values) * self._scale(indexes, len(indexes)))

    def prior(self, theta: Theta) -> float:
        return float(self._prior(theta)[0])

    def value_and_grad(self, theta: Theta, indexes: np.ndarray, total_records: int) -> tuple[Any, Theta]:
        """The estimate that the records with these `indexes` give of the objective on `total_records`."""
        self.draws += 1
        parts = [self._value_and_grad(theta, index, self.records[index], self.draws) for index in indexes]
        scale = self._scale(indexes, total_records)

        def total(of_prior: Array, *of_records: Array) -> Any:
            return (np.asarray(of_prior) + scale * np.sum(of_records, 0)).astype(theta.dtype)

        return jax.tree.map(total, self._prior(theta), *parts)

    def _scale(self, indexes: np.ndarray, total_records: int) -> float:
        return 1 / max(self.weights[indexes].sum(), 1) if self.is_mean else total_records / len(indexes)


@dataclasses.dataclass
class Training:
    """The first `count` records of `costs` are fitted to, and the others are for validation."""

    costs: Costs
    count: int
    batch: int | None
    history: Recorder
    chosen: tuple[Theta, int] | None = None  # the coordinates to return, and their step
    best_validation_cost: float = np.inf

    def run(self, space: Space, theta: Theta, optimizer: Any, max_steps: int, kind: str) -> Trained:
        evaluate = functools.partial(self._evaluate, self._draw_batches())
        if optimizer is None and self.batch is None and not self.costs.is_random:
            self._run_lbfgs(evaluate, space, theta, max_steps, kind)
        else:
            optimizer = optimizer or optax.adam(optax.cosine_decay_schedule(_LEARNING_RATE, max_steps))
            _run_optax(evaluate, on_coordinates(optimizer, space), theta, max_steps)
        steps = len(self.history.costs)
        if self.chosen is None and np.isfinite(self.history.costs[0]) and self._is_validated_nowhere():
            raise ValueError(
                "the validation cost was not finite at any step, although the cost on y was. Run jkf.filter on each "
                "record of validation, to see where it turns non-finite."
            )
        if self.chosen is None:
            return Trained(theta, np.nan, 0, steps)
        theta, step = self.chosen
        return Trained(theta, self.costs.value(theta, np.arange(self.count)) + self.costs.prior(theta), step, steps)

    def _is_validated_nowhere(self) -> bool:
        return len(self.costs.records) > self.count and not np.isfinite(self.history.validation_costs).any()

    def _draw_batches(self) -> Iterator[np.ndarray]:
        """Each pass takes the records in a new order, and leaves out a last batch that is not full."""
        generator = np.random.default_rng(0)
        size = self.batch or self.count
        while True:
            order = generator.permutation(self.count)
            yield from np.sort(order[: self.count - self.count % size].reshape(-1, size))

    def _evaluate(self, batches: Iterator[np.ndarray], theta: Theta) -> tuple[Any, Theta]:
        """One step's cost and gradient. It also goes into the history, and may become the chosen one."""
        raise_if_interrupted()
        theta = np.asarray(theta)
        value, grad = self.costs.value_and_grad(theta, next(batches), self.count)
        held_out = np.arange(self.count, len(self.costs.records))
        validation = self.costs.value(theta, held_out) if len(held_out) else np.nan
        is_finite = np.isfinite(value) and np.isfinite(grad).all()
        if is_finite and (validation < self.best_validation_cost or not len(held_out)):
            self.chosen = theta, len(self.history.costs)
            self.best_validation_cost = validation
        self.history.record(value, validation)
        return value, grad

    def _run_lbfgs(self, evaluate: Any, space: Space, theta: Theta, max_steps: int, kind: str) -> None:
        def tolerance(value: Array) -> Array:
            return NEGLIGIBLE() * unit_of(kind, value, 1)

        def relative_length(step: Array) -> Any:
            return np.abs(space.logarithmic * step).max() / LONGEST_LOG_STEP

        optimizer = lbfgs(tolerance, relative_length, False, lbfgs_memory_size(theta), traced=False)  # type: ignore[arg-type]
        run_optimizer(evaluate, theta, optimizer, max_steps, traced=False)  # type: ignore[arg-type]


def _run_optax(evaluate: Any, optimizer: optax.GradientTransformationExtraArgs, theta: Theta, max_steps: int) -> None:
    """A step that lands where the cost or its gradient is not finite is halved."""

    def no_line_search(_: Any) -> Any:
        raise TypeError("optimizer evaluates the objective itself, which batch and validation do not allow. Use Adam.")

    @jax.jit
    def update(theta: Array, state: Any, value: Array, grad: Array) -> tuple[Array, Any]:
        move, state = optimizer.update(grad, state, theta, value=value, value_fn=no_line_search)
        return theta + move, state

    state = optimizer.init(jnp.asarray(theta))
    last_finite = None
    for _ in range(max_steps):
        value, grad = evaluate(theta)
        if np.isfinite(value) and np.isfinite(grad).all():
            last_finite = theta
            theta, state = update(theta, state, value, grad)
        elif last_finite is None:
            return
        else:
            theta = (theta + last_finite) / 2
