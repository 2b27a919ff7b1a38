"""`fit`: check the arguments, search from each start, and assemble the result."""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from jkf.core.algebra import diagonal, select
from jkf.filters.base import Filter
from jkf.filters.verbs import as_filter
from jkf.fitting.batches import as_records
from jkf.fitting.curvature import uncertainty
from jkf.fitting.loop import Stop
from jkf.fitting.objectives import Objective
from jkf.fitting.result import Fit
from jkf.fitting.solve import Solver
from jkf.fitting.space import Space
from jkf.models.base import Model, replaced
from jkf.runtime.arrays import Numbers, float_type, is_traced, whole
from jkf.runtime.packed import Packed
from jkf.runtime.progress import progress_bar
from jkf.runtime.record import Record

_LARGEST_HESSIAN = 100


class ConvergenceWarning(RuntimeWarning):
    """A fit stopped short of a minimum."""


def fit(
    build: Callable[[Any], Model | Filter],
    params: Any,
    y: Numbers | Sequence[Record],
    u: Numbers = None,
    t: Numbers = None,
    *,
    objective: str | Callable[..., Array] = "likelihood",
    optimizer: optax.GradientTransformation | None = None,
    prior: Callable[[Any], Array] | None = None,
    starts: int | Sequence[Any] = 1,
    max_steps: int = 3000,
    stderr: bool | None = None,
    progress: bool | None = None,
) -> Fit:
    """Find the `params` for which `build(params)`, a model or a filter, explains the data best.

    Args:
        params: a pytree of starting values. Plain numbers are free; `Positive`, `Bounded`, `Covariance` and
            `Fixed` constrain them.
        y: the outputs, or a list of `Record`s.
        objective: `"likelihood"`, `"innovations"`, or a function `(model, y, u, t)` to a cost for one record.
        optimizer: any optax transformation, instead of L-BFGS.
        prior: a function from `params` to their log-density, which is added once.
        starts: how many starts to scatter around `params`, or a list of further ones shaped like it.
        max_steps: the most evaluations of the objective from each start.
        stderr: whether to compute the Hessian, which also confirms convergence. By default, up to 100 parameters.
        progress: whether to show a bar. By default one appears after two seconds on a terminal or in a notebook.
    """
    if not callable(build):
        raise TypeError(f"build must be a function from params to a model, but is a {type(build).__name__}.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(f"optimizer must be an optax transformation, such as optax.adam(0.05), but is {optimizer!r}.")
    if float_type() is np.float32:
        _warn_of_float32()
    records, space = as_records(y, u, t), Space(params)
    built = build(space.start())
    _check_start(built, records)
    problem = Objective(build, objective, prior, records)
    spaces, offsets = _starts(space, starts)
    use_hessian = space.size <= _LARGEST_HESSIAN if stderr is None else bool(stderr)
    with progress_bar(progress, "fit", " evaluations", (problem, spaces, built)) as ticket:
        result = _fit(problem, spaces, offsets, ticket, whole("max_steps", max_steps, 1), optimizer, use_hessian)
        if not is_traced(result) and int(result._stop) != Stop.CONVERGED:
            warnings.warn(f"The fit has {result.message}.", ConvergenceWarning, stacklevel=2)
    result = replaced(result, _build=problem.build)
    if as_filter(built).integrates and not is_traced(result) and np.isfinite(result.cost):
        as_filter(result.model).run_record(max(records, key=len))  # to warn of steps that are too coarse
    return result


@functools.cache
def _warn_of_float32() -> None:
    warnings.warn(
        "This fit runs in float32, which is often too coarse for a likelihood. For float64, first run:\n"
        '    jax.config.update("jax_enable_x64", True)',
        stacklevel=3,
    )


def _check_start(built: Any, records: list[Record]) -> None:
    """Raise here, while the starting values are concrete, what would be a NaN inside the search."""
    if not isinstance(built, Model | Filter):
        raise TypeError(f"build must return a model or a filter, but returned a {type(built).__name__}.")
    for record in records:
        as_filter(built, record)
    if not is_traced(records) and all(np.isnan(record.y).all() for record in records):
        raise ValueError("y holds only NaN, so there is nothing to fit. Check how the data were read.")


def _starts(space: Space, starts: int | Sequence[Any]) -> tuple[list[Space], np.ndarray]:
    """The parameter spaces to search, and for each start an offset from its space's origin."""
    if isinstance(starts, list | tuple):
        return [space, *map(space.restarted, starts)], np.zeros((1 + len(starts), space.size))
    offsets = np.random.default_rng(0).normal(size=(whole("starts", starts, 1), space.size))
    offsets[0] = 0
    return [space], offsets * np.where(space.logarithmic, 2, 1)


@functools.partial(jax.jit, static_argnames=("optimizer", "use_hessian"))
def _fit(
    problem: Objective,
    spaces: list[Space],
    offsets: Array,
    ticket: Any,
    max_steps: Any,
    optimizer: Any,
    use_hessian: bool,
) -> Fit:
    def pick(i: Array) -> Space:
        return spaces[0] if len(spaces) == 1 else jax.tree.map(lambda *leaves: jnp.stack(leaves)[i], *spaces)

    def search(i: Array) -> Any:
        space = pick(i)
        solver = Solver(
            lambda theta: problem(space.at(theta)),
            problem.unit,
            space.logarithmic,
            optimizer,
            max_steps,
            use_hessian,
            ticket,
        )
        return solver.solve(space.origin() + offsets[i])

    solutions = jax.lax.map(search, jnp.arange(len(offsets)))
    best = jnp.argmin(solutions.value)
    space, solution = pick(best), jax.tree.map(lambda leaf: leaf[best], solutions)
    theta, params = solution.theta, space.at(solution.theta)

    spread, errors = None, jnp.full(len(space.labels()), jnp.nan, theta.dtype)
    if use_hessian:
        spread = uncertainty(solution.curvature, jax.jacfwd(space.entries)(theta), problem.scores(space.at, theta))
        # Away from a minimum the Hessian measures no uncertainty, and tells nothing of bounds.
        void = jax.tree.map(lambda leaf: jnp.full_like(leaf, False if leaf.dtype == bool else jnp.nan), spread)
        spread = select(solution.stop == int(Stop.CONVERGED), spread, void)
        errors = jnp.sqrt(diagonal(spread.cov))
    is_likelihood = problem.kind == "likelihood" and problem.prior is None
    return Fit(
        _params=Packed(params),
        _stderr=Packed(space.tree(space.split(jnp.where(np.array(space.fixed()), 0, errors)))),
        _build=None,
        _uncertainty=spread,
        estimates=space.entries(theta),
        log_likelihood=-solution.value if is_likelihood else problem.log_likelihood(params),
        cost=solution.value,
        start_costs=solutions.value,
        observations=problem.batches.observed(),
        steps=solutions.steps.sum(),
        _stop=solution.stop,
        names=space.labels(),
        _fixed=space.fixed(),
        free_parameters=space.size,
        objective=problem.kind,
    )
