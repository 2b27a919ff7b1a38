"""The loop that drives an optax transformation, and the reasons for which a search stops."""

import dataclasses
import enum
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int

from jkf.core.algebra import all_finite
from jkf.runtime.jit.tracing import namespace, repeat, select

Negligible = Callable[[Float[Array, ""]], Float[Array, ""]]
"""The decrease that is too small to go after, given the objective's value."""

_PATIENCE = 200  # steps without an improvement, after which a user's optimiser is stopped


class Stop(enum.IntEnum):
    """Why a search ended."""

    RUNNING = 0
    CONVERGED = 1
    STEP_LIMIT = 2
    STALLED = 3
    NON_FINITE = 4
    BAD_GUESS = 5  # The objective is not finite at the initial guess.
    INVALID = 6  # The caller rejects the result.
    SMALL_GAINS = 7  # Stopped by `min_improvement`; counts as converged.
    UNTESTED = 8  # A fit by mini-batches or with validation, which seeks no minimum.
    WITHIN_NOISE = 9  # A random objective, whose minimum is known as well as matters; counts as converged.


def has_converged(stop: Int[Array | np.ndarray, "*batch"]) -> Bool[Array, "*batch"]:
    return (stop == int(Stop.CONVERGED)) | (stop == int(Stop.SMALL_GAINS)) | (stop == int(Stop.WITHIN_NOISE))


def first_stop(*cases: tuple[Bool[Array, ""] | bool, Any]) -> Int[Array, ""]:
    """The reason of the first case that holds, or `RUNNING`."""
    xp = namespace(cases)
    stop = np.zeros((), np.int32)
    for holds, reason in reversed(cases):
        stop = xp.where(holds, np.int32(reason) if isinstance(reason, Stop) else reason, stop)
    return stop  # type: ignore[return-value]


class Point(NamedTuple):
    x: Float[Array, " size"]
    value: Float[Array, ""]
    grad: Float[Array, " size"]


class SearchState(NamedTuple):
    """The state of a transformation that `run_optimizer` can drive: it keeps its best point and says when to stop."""

    best: Point
    stop: Int[Array, ""]
    inner: Any

    @classmethod
    def before(cls, x: Float[Array, " size"], inner: Any) -> "SearchState":
        """The value is infinite until `x` has been evaluated."""
        xp = namespace(x)
        return cls(Point(x, xp.full((), np.inf, x.dtype), xp.zeros_like(x)), first_stop(), inner)


@dataclasses.dataclass
class Recorder:
    """It stands in for a progress bar: it keeps each step's costs, and passes them on to the real bar."""

    bar: Any = None
    costs: list[float] = dataclasses.field(default_factory=list)
    validation_costs: list[float] = dataclasses.field(default_factory=list)

    def record(self, cost: Any, validation_cost: float = np.nan) -> None:
        self.costs.append(float(cost))
        self.validation_costs.append(validation_cost)
        show_progress(self.bar, cost)


def show_progress(bar: Any, value: Array) -> None:
    if isinstance(bar, Recorder):
        bar.record(value)
    elif bar is not None:
        bar.set_postfix(objective=f"{value:.8g}", refresh=False)
        bar.update()


def run_optimizer(
    value_and_grad: Callable[[Array], tuple[Array, Array]],
    x: Float[Array, " size"],
    optimizer: optax.GradientTransformationExtraArgs,
    max_steps: int | Int[Array, ""],
    traced: bool = True,
    bar: Any = None,
    target: Any = -np.inf,
    pull_back: Callable[[Array], Array] = lambda grad: grad,
) -> tuple[Point, Any, Any]:
    """The best finite point, the reason for stopping and the number of evaluations. A value below `target` ends it.

    A step is one evaluation, trial points included, so the objective is compiled once and its cost is bounded.
    `pull_back` turns a gradient into one with respect to `x`. The returned point has the gradient as it came.
    """
    xp: Any = jnp if traced else np

    def take_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        x, search, _, steps, best_grad = carry
        value, grad = value_and_grad(x)
        move, search = optimizer.update(pull_back(grad), search, x, value=value)
        best = xp.asarray(search.best.value)
        stop = xp.asarray(search.stop)
        if not traced:
            show_progress(bar, best)
        stop = first_stop(
            (xp.isinf(best), Stop.BAD_GUESS),
            (stop != int(Stop.RUNNING), stop),
            ((steps + 1 >= max_steps) | (best < target), Stop.STEP_LIMIT),
        )
        return x + xp.asarray(move), search, stop, steps + 1, xp.where(value == best, grad, best_grad)

    def is_running(carry: tuple[Any, ...]) -> Any:
        _, _, stop, steps, _ = carry
        return (stop == int(Stop.RUNNING)) & (steps < xp.maximum(max_steps, 1))  # Exported C needs the limit here.

    first = (x, optimizer.init(x), first_stop(), np.int32(0), 0 * x)
    _, search, stop, steps, grad = repeat(traced, is_running, take_step, first)
    return Point(xp.asarray(search.best.x), xp.asarray(search.best.value), grad), stop, steps


class _Guard(NamedTuple):
    state: Any
    last_finite: Float[Array, " size"]
    idle: Int[Array, ""]  # steps since the last improvement
    blocked: Bool[Array, ""]  # whether one of those met a non-finite value


def guard_optimizer(
    optimizer: optax.GradientTransformation, objective: Callable[[Array], Array], tolerance: Negligible
) -> optax.GradientTransformationExtraArgs:
    """Make any optax optimiser halve a step that lands on a non-finite point, and stop when it improves no more."""
    inner = optax.with_extra_args_support(optimizer)

    def init(x: Any) -> Any:
        return SearchState.before(x, _Guard(inner.init(x), x, jnp.zeros((), int), jnp.zeros((), bool)))

    def update(grad: Any, search: Any, x: Any = None, *, value: Any = None, **_: Any) -> tuple[Any, Any]:
        guard = search.inner
        trial = Point(x, value, grad)
        finite = all_finite(trial)
        move, state = inner.update(grad, guard.state, x, value=value, grad=grad, value_fn=objective)
        improved = finite & (value < search.best.value - tolerance(value))
        guard = _Guard(
            state=select(finite, state, guard.state),
            last_finite=jnp.where(finite, x, guard.last_finite),
            idle=jnp.where(improved, 0, guard.idle + 1),
            blocked=~improved & (guard.blocked | ~finite),
        )
        stalled = guard.idle >= _PATIENCE
        stop = first_stop((stalled & guard.blocked, Stop.NON_FINITE), (stalled, Stop.STALLED))
        best = select(finite & (value < search.best.value), trial, search.best)
        return select(finite, move, (guard.last_finite - x) / 2), SearchState(best, stop, guard)

    return optax.GradientTransformationExtraArgs(init, update)
